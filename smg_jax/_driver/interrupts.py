"""Ctrl-C, another signal or an exception ends a call without losing the work so far."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType, TracebackType
from typing import Self

_OWN_NAME = "smg_jax_result"


class Rescue:
    """A context around a whole call. An exception leaves it with the work so far as `result`.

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


@contextlib.contextmanager
def held_back(*, drop_ctrl_c: bool = False) -> Iterator[None]:
    """Python's signal handlers, any of which may raise, run only once the block has ended."""
    handlers = _python_handlers()
    received: dict[int, FrameType | None] = {}

    def note(number: int, frame: FrameType | None) -> None:
        received[number] = frame

    with contextlib.ExitStack() as restoring:
        for number, handler in handlers.items():
            restoring.callback(signal.signal, number, handler)
            signal.signal(number, note)
        yield
    for number, frame in received.items():
        if not (drop_ctrl_c and number == signal.SIGINT):
            handlers[number](number, frame)


def _python_handlers() -> dict[int, Callable[[int, FrameType | None], object]]:
    """Those that can interrupt this thread. They all run in the main one."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    return {number: handler for number, handler in handlers.items() if callable(handler)}
