"""Keeps an exception from holding on to the traces of the call that raised it."""

import contextlib
import functools
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def releases_traces(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Clears the variables of our own frames in the traceback of an exception.

    A notebook keeps the last traceback, as after Ctrl-C. The traces in its frames would make JAX
    read stale values in the next call; see `programs`.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if frame.f_globals.get("__name__", "").startswith("smg_jax."):
                    with contextlib.suppress(RuntimeError):  # This frame is still running.
                        frame.clear()
            raise

    return call
