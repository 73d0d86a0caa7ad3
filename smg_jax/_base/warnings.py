"""Warnings, which point at the user's own line."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

_LIBRARIES = ("smg_jax", "jax", "optax", "contextlib", "sklearn")
_said: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)


class ConvergenceWarning(UserWarning):
    """A run diverged, ended far above where it began, or did not reach its tolerance."""


class StabilityWarning(UserWarning):
    """β is so large for this `anchor_decay` that SMG is unstable at practical rates."""


def warn(message: str, category: type[Warning] = UserWarning, *, topic: str | None = None) -> None:
    """Within `each_topic_once`, only the first warning on a topic is given."""
    said = _said.get()
    if said is not None and topic is not None:
        if topic in said:
            return
        said.add(topic)
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def each_topic_once() -> Iterator[None]:
    """For a call that builds or traces an optimizer several times."""
    token = _said.set(set() if _said.get() is None else _said.get())
    try:
        yield
    finally:
        _said.reset(token)
