"""Watching a run: its callbacks, and what they get."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import check_function
from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import Metrics
from smg_jax._driver.progress import ProgressBar

Callback: TypeAlias = Callable[[int, dict[str, np.ndarray]], object]
"""Gets an epoch's number, from 1, and its record."""

OnEpoch: TypeAlias = Callable[[Any], object]
"""Gets the result so far, of whatever class the call returns."""


class Hooks(NamedTuple):
    on_epoch: OnEpoch | None = None
    callback: Callback | None = None
    progress: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Hooks":
        return cls(*(options[name] for name in cls._fields)).checked()

    def checked(self) -> "Hooks":
        for name in ("on_epoch", "callback"):
            if getattr(self, name) is not None:
                check_function(name, getattr(self, name))
        return self


class Reporter:
    """Hands each of a job's records to the callback and the progress bar."""

    def __init__(self, hooks: Hooks, epochs: int, bar: ProgressBar, job: int = 0) -> None:
        self._callback = hooks.callback
        self._epochs = epochs
        self._job = job
        self.bar = bar
        self.is_watched = hooks.callback is not None or hooks.progress
        self.needs_every_epoch = hooks.callback is not None or hooks.on_epoch is not None

    def report(
        self,
        number: int,
        record: Metrics,
        *,
        goes_on: ArrayLike,
        first_epoch: ArrayLike = 0,
    ) -> None:
        """Of the call's epoch `number`. The keywords may have an entry for each member."""
        done = int(number) + 1
        self.bar.note(
            self._job, done, record["loss"], bool(np.any(goes_on)) and done < self._epochs
        )
        if self._callback is not None:
            epoch = min(int(np.max(first_epoch)) + done, INT32_MAX)
            self._callback(epoch, jax.tree.map(np.asarray, record))
