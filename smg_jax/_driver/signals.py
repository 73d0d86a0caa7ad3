"""Ctrl-C, or a signal such as SIGTERM, at a moment when it would lose work."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def held_back(*, drop_ctrl_c: bool = False) -> Iterator[None]:
    """Python's signal handlers, any of which may raise, run only once the block has ended."""
    is_main = threading.current_thread() is threading.main_thread()
    current = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    handlers = {n: handler for n, handler in current.items() if is_main and callable(handler)}
    received: dict[int, FrameType | None] = {}
    with contextlib.ExitStack() as restoring:
        for number, handler in handlers.items():
            restoring.callback(signal.signal, number, handler)
            signal.signal(number, received.__setitem__)
        yield
    for number, frame in received.items():
        if not (drop_ctrl_c and number == signal.SIGINT):
            handlers[number](number, frame)
