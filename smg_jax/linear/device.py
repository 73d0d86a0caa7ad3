"""Linear models train on one CPU device, since their scalar loops would crawl on any other."""

import contextlib
from collections.abc import Iterator

import jax

from smg_jax._base.checks import is_transformed
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.warnings import warn
from smg_jax._xla.forms import building, cpu_devices, default_device, platforms


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """Sets aside the caller's mesh and default device. A caller's jit decides for itself."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(in_place_of_ambient(None))
        if not cpu_devices():
            warn(
                f"JAX has no CPU backend, so this linear model trains on {jax.default_backend()}, "
                f"where its scalar loops are slow. Set JAX_PLATFORMS={platforms()},cpu."
            )
        elif default_device().platform != "cpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        if not is_transformed(()):
            stack.enter_context(building("cpu" if cpu_devices() else "accelerator"))
        yield
