"""Every workaround gives way to the plain program, if it is switched off or fails."""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any

from smg_jax._xla.forms import known_form

# All the others are for XLA's CPU backend alone.
_FOR_ACCELERATORS_TOO = "staging", "record", "writing_out"


def is_on(name: str) -> bool:
    """SMG_JAX_PLAIN lists those that are off, with commas between them, or is "all"."""
    if name not in _FOR_ACCELERATORS_TOO and known_form() == "accelerator":
        return False
    return {name, "all"}.isdisjoint(os.environ.get("SMG_JAX_PLAIN", "").split(","))


def workaround(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    """Decorates a function that computes the same as `plain`, sooner."""

    def call(quick: Callable[..., Any], *args: Any) -> Any:
        if not is_on(name):
            return plain(*args)
        try:
            return quick(*args)
        except Exception as error:
            result = plain(*args)  # If this fails too, the workaround was not the cause.
            logging.getLogger("smg_jax").warning("Going on without %s: %r", name, error)
            return result

    return lambda quick: functools.wraps(quick)(functools.partial(call, quick))
