"""One progress bar for all jobs of a call."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from jax.typing import ArrayLike
from tqdm.auto import tqdm

_FORMAT = "{l_bar}{bar}| epoch {n:.0f}/{total} [{elapsed}, {remaining} left{postfix}]"


class ProgressBar:
    """It shows the jobs' mean epoch. One that has ended counts as far as the foremost."""

    def __init__(self, is_shown: bool, epochs: int) -> None:
        self._is_shown = is_shown
        self._epochs = epochs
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
        if end == self._epochs:
            self._close()

    def note(self, job: int, done: int, losses: ArrayLike, goes_on: bool) -> None:
        if not self._is_shown:
            return
        bar = self._opened()
        self._done[job], self._goes_on[job] = done, goes_on
        bar.set_postfix_str(f"loss {np.fmin.reduce(losses, axis=None):.6g}", refresh=False)
        bar.update(np.where(self._goes_on, self._done, self._done.max()).mean() - bar.n)

    def close_if_ended(self) -> None:
        """Under jit no Python follows the last epoch, and the program may run again."""
        if not self._goes_on.any():
            self._close()
            self._done[:], self._goes_on[:] = 0, True

    def _opened(self) -> tqdm:
        if self._bar is None:
            self._bar = tqdm(total=self._epochs, bar_format=_FORMAT, postfix="compiling")
        return self._bar

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
