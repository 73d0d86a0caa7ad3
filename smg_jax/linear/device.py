"""Linear models train on one CPU device, since their scalar loops would crawl on any other."""

import contextlib
from collections.abc import Iterator

import jax

from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.settings import cpu_is_default, setting
from smg_jax._base.warnings import warn


def has_cpu() -> bool:
    """JAX_PLATFORMS may have left it out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """Sets aside the caller's mesh and default device."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(in_place_of_ambient(None))
        if not has_cpu():
            platforms = setting("jax_platforms") or jax.default_backend()
            warn(
                f"JAX has no CPU backend, so this linear model trains on {jax.default_backend()}, "
                f"where its scalar loops are slow. Set JAX_PLATFORMS={platforms},cpu."
            )
        elif not cpu_is_default():
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
