"""What an update tells the code that traces it. Inside a chain, nothing else would show it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Literal, TypeAlias

Fact: TypeAlias = Literal["applies a prox", "has no epochs"]

_noted: contextvars.ContextVar[set[Fact]] = contextvars.ContextVar("noted")


def note(fact: Fact) -> None:
    _noted.get(set()).add(fact)


@contextlib.contextmanager
def noted_facts() -> Iterator[set[Fact]]:
    token = _noted.set(set())
    try:
        yield _noted.get()
    finally:
        _noted.reset(token)
