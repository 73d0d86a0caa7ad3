"""Watching a run: callbacks and progress."""

import datetime
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import check_function
from smg_jax._base.choices import INT32_MAX

Callback = Callable[[int, dict[str, np.ndarray]], Any]

_BAR_WIDTH = 30


class Hooks(NamedTuple):
    on_epoch: Callable[[Any], Any] | None = None
    callback: Callback | None = None
    progress: bool = False

    @classmethod
    def of(cls, options: Any) -> "Hooks":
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
        self._hooks, self._epochs = hooks, epochs
        self.is_watched = hooks.callback is not None or hooks.progress
        self._clock: tuple[float, int] | None = None

    def announce(self) -> None:
        if self._hooks.progress:
            end = "" if sys.stderr.isatty() else "\n"
            print("compiling...", end=end, file=sys.stderr, flush=True)

    def start_clock(self, done: int) -> None:
        self._clock = time.perf_counter(), done

    def report(self, first_epoch: Any, number: Any, record: Any, ran: Any, goes_on: Any) -> None:
        if not np.any(ran):
            return
        done = int(number) + 1
        if self._hooks.progress:
            self._draw_bar(done, np.asarray(record["loss"]), bool(np.any(goes_on)))
        if self._hooks.callback is not None:
            epoch = min(int(np.max(first_epoch)) + done, INT32_MAX)
            self._hooks.callback(epoch, jax.tree.map(np.asarray, record))

    def _draw_bar(self, done: int, losses: np.ndarray, goes_on: bool) -> None:
        epochs, lowest = self._epochs, np.fmin.reduce(losses, axis=None)
        finished, filled = done == epochs or not goes_on, _BAR_WIDTH * done // epochs
        line = f"[{'#' * filled:<{_BAR_WIDTH}}] epoch {done}/{epochs}, loss {lowest:.6g}"
        if self._clock is None or done <= self._clock[1]:
            self.start_clock(done)
        elif not finished:
            pace = (time.perf_counter() - self._clock[0]) / (done - self._clock[1])
            line += f", {datetime.timedelta(seconds=round(pace * (epochs - done)))} left"
        if sys.stderr.isatty():
            print(f"\r{line:79}", end="\n" if finished else "", file=sys.stderr, flush=True)
        elif finished or done == 1 or 10 * done // epochs > 10 * (done - 1) // epochs:
            print(line, file=sys.stderr, flush=True)
