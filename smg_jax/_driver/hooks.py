"""Watching a run: its callbacks, and one progress bar for all its jobs."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from smg_jax._base.checks import check_function
from smg_jax._base.choices import INT32_MAX
from smg_jax._base.types import Metrics

_FORMAT = "{l_bar}{bar}| epoch {n:.0f}/{total} [{elapsed}, {remaining} left{postfix}]"

Callback: TypeAlias = Callable[[int, dict[str, np.ndarray]], object]
"""Gets an epoch's number, from 1, and its record."""

OnEpoch: TypeAlias = Callable[[Any], object]
"""Gets the result so far, of whatever class the call returns."""


def epoch_bar(epochs: int | None, **options: Any) -> tqdm:
    """Without a number of `epochs`, it only counts."""
    return tqdm(total=epochs, unit="epoch", bar_format=_FORMAT if epochs else None, **options)


class ProgressBar:
    """It shows the jobs' mean epoch. One that has ended counts as far as the foremost.

    Attributes:
        offset: The epochs that earlier jobs of the same call have run.
    """

    def __init__(self, is_shown: bool, epochs: int) -> None:
        self._is_shown = is_shown
        self._epochs = epochs
        self.offset = 0
        self._bar: tqdm | None = None
        self.expect([0], [True])

    def expect(self, done: Sequence[int], goes_on: Sequence[bool]) -> None:
        """Each job's epochs so far, and whether it has more to run."""
        self._done, self._goes_on = np.array(done), np.array(goes_on)

    @contextlib.contextmanager
    def showing(self, end: int) -> Iterator[None]:
        """For jobs that run up to epoch `end`. If that is not the last, it stays for more."""
        if self._is_shown:
            self._opened()
        try:
            yield
        except BaseException:
            self._close()
            raise
        if self.offset + end >= self._epochs:
            self._close()

    def note(self, job: int, done: int, losses: ArrayLike, goes_on: bool) -> None:
        if not self._is_shown:
            return
        bar = self._opened()
        self._done[job], self._goes_on[job] = done, goes_on
        bar.set_postfix_str(f"loss {np.fmin.reduce(losses, axis=None):.6g}", refresh=False)
        reached = np.where(self._goes_on, self._done, self._done.max()).mean()
        bar.update(self.offset + reached - bar.n)

    def close_if_ended(self) -> None:
        """Under jit no Python follows the last epoch, and the program may run again."""
        if not self._goes_on.any():
            self._close()
            self._done[:], self._goes_on[:] = 0, True

    def _opened(self) -> tqdm:
        if self._bar is None:
            self._bar = epoch_bar(self._epochs, postfix="compiling")
        return self._bar

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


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
