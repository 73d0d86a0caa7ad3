"""A program has a form for a CPU and one for an accelerator. Its own platform picks between them.

A direct call knows where it runs, and traces one form. A caller's `jit` may be lowered for any
platform, so under it both are traced, and the lowering keeps one.
"""

import functools
import os
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax

from smg_jax._base.checks import check_choice, is_transformed, setting
from smg_jax._base.types import PyTree, Tree

Form: TypeAlias = Literal["cpu", "accelerator"] | None
"""None while the platform is unknown."""

# SMG_JAX_FORM=accelerator lets a CPU run an accelerator's programs.
_FORCED = os.environ.get("SMG_JAX_FORM") or None
if _FORCED is not None:
    check_choice("SMG_JAX_FORM", _FORCED, ("cpu", "accelerator"))

building = jax.make_user_context(_FORCED)
"""`with building(form)` settles the form. JAX's caches of traces tell the forms apart."""


def known_form() -> Form:
    return building.value


def form_at(place: jax.sharding.Mesh | jax.Device | None, inputs: PyTree) -> Form:
    """That of a run on these inputs. Without a `place`, it is on the default device."""
    if form := known_form():
        return form
    if isinstance(place, jax.sharding.Mesh):
        place = place.devices.flat[0]
    elif is_transformed(inputs):
        return None
    return "cpu" if (place or default_device()).platform == "cpu" else "accelerator"


def by_form(cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """The result of whichever suits the program."""
    if form := known_form():
        return cpu() if form == "cpu" else accelerator()
    return jax.lax.platform_dependent(
        cpu=functools.partial(in_form, "cpu", cpu),
        default=functools.partial(in_form, "accelerator", accelerator),
    )


def in_form(form: Form, function: Callable[[], Tree]) -> Tree:
    """Calls `function` so that it knows its form: for an unknown one, once for each."""
    if form is None:
        return by_form(function, function)
    with building(form):
        return function()


def default_device() -> jax.Device:
    chosen = setting("jax_default_device")  # A device, a platform's name or None.
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platforms() -> str:
    """Those that JAX was told to use, for a message."""
    return setting("jax_platforms") or jax.default_backend()


def cpu_devices() -> list[jax.Device]:
    """Those of all hosts. JAX_PLATFORMS may have left none."""
    try:
        return jax.devices("cpu")
    except RuntimeError:
        return []
