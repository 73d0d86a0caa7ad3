"""Ctrl-C at a moment when it would lose work."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def held_back(*, deliver: bool = True) -> Iterator[None]:
    """Holds Ctrl-C back until the block has ended, and then delivers or drops it."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received and deliver:
        handler(*received[0])
