"""Watching a run: callbacks and progress."""

import datetime
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import check_function
from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import Metrics

Callback: TypeAlias = Callable[[int, dict[str, np.ndarray]], object]
"""Gets an epoch's number, from 1, and its record."""

OnEpoch: TypeAlias = Callable[[Any], object]
"""Gets the result so far, of whatever class the call returns."""

_BAR_WIDTH = 30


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

    @property
    def need_every_epoch(self) -> bool:
        return self.on_epoch is not None or self.callback is not None


class Reporter:
    """Hands each epoch's record to the callback and the progress bar."""

    def __init__(self, hooks: Hooks, epochs: int) -> None:
        self._hooks = hooks
        self._epochs = epochs
        self.is_watched = hooks.callback is not None or hooks.progress
        self._clock: tuple[float, int] | None = None

    def announce(self) -> None:
        if self._hooks.progress:
            end = "" if sys.stderr.isatty() else "\n"
            print("compiling...", end=end, file=sys.stderr, flush=True)

    def start_clock(self, done: int) -> None:
        self._clock = time.perf_counter(), done

    def report(
        self,
        number: int,
        record: Metrics,
        *,
        goes_on: ArrayLike,
        first_epoch: ArrayLike = 0,
        ran: ArrayLike = True,
    ) -> None:
        """Of the call's epoch `number`. The keywords may have an entry for each member."""
        if not np.any(ran):
            return
        done = int(number) + 1
        if self._hooks.progress:
            self._draw_bar(done, np.asarray(record["loss"]), bool(np.any(goes_on)))
        if self._hooks.callback is not None:
            epoch = min(int(np.max(first_epoch)) + done, INT32_MAX)
            self._hooks.callback(epoch, jax.tree.map(np.asarray, record))

    def _draw_bar(self, done: int, losses: np.ndarray, goes_on: bool) -> None:
        epochs = self._epochs
        lowest = np.fmin.reduce(losses, axis=None)
        finished = done == epochs or not goes_on
        begins_a_tenth = 10 * done // epochs > 10 * (done - 1) // epochs
        filled = _BAR_WIDTH * done // epochs
        line = f"[{'#' * filled:<{_BAR_WIDTH}}] epoch {done}/{epochs}, loss {lowest:.6g}"
        if self._clock is None or done <= self._clock[1]:
            self.start_clock(done)
        elif not finished:
            pace = (time.perf_counter() - self._clock[0]) / (done - self._clock[1])
            line += f", {datetime.timedelta(seconds=round(pace * (epochs - done)))} left"
        if sys.stderr.isatty():
            print(f"\r{line:79}", end="\n" if finished else "", file=sys.stderr, flush=True)
        elif finished or done == 1 or begins_a_tenth:
            print(line, file=sys.stderr, flush=True)
