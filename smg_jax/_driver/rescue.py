"""Hands the work so far to any exception that ends a call, such as Ctrl-C."""

import contextlib
from collections.abc import Callable
from types import TracebackType
from typing import Self

_OWN_NAME = "smg_jax_result"


class Rescue:
    """A context around a whole call. An exception leaves it with a `result`.

    That is None if training had not begun. An exception that has a `result` of its own keeps it,
    so ours is always there as `smg_jax_result` too.
    """

    def __init__(self) -> None:
        self._sources: list[Callable[[], object]] = []

    def offer(self, source: Callable[[], object]) -> None:
        """`source()` gives the work so far. If it fails, an earlier offer stands in for it."""
        self._sources.append(source)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        # With nothing to offer, it leaves what a context inside it has attached.
        if error is not None and (self._sources or _OWN_NAME not in vars(error)):
            _attach(error, self._work_so_far())
        self._sources.clear()  # They hold traces, which must not outlive the call.

    def _work_so_far(self) -> object:
        for source in reversed(self._sources):
            with contextlib.suppress(Exception):  # The error in flight matters more.
                return source()
        return None


def _attach(error: BaseException, work: object) -> None:
    attributes = vars(error)
    is_from_an_inner_call = _OWN_NAME in attributes and (
        attributes[_OWN_NAME] is attributes.get("result", NotImplemented)
    )
    if is_from_an_inner_call or not hasattr(error, "result"):
        attributes["result"] = work
    attributes[_OWN_NAME] = work
