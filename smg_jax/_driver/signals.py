"""Ctrl-C, or a signal such as SIGTERM, at a moment when it would lose work."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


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
