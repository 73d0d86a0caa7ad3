"""The command's progress bar."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

from smg_jax._base.warnings import ConvergenceWarning
from smg_jax._driver.hooks import epoch_bar


@contextlib.contextmanager
def progress(description: str, epochs: int | None) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each epoch. On a terminal, it moves a bar."""
    with warnings.catch_warnings():
        # The command reports divergence itself, in terms of its own options.
        warnings.filterwarnings("ignore", ".* diverged", ConvergenceWarning)
        with epoch_bar(epochs, desc=description, leave=False, disable=None) as bar:
            yield lambda *_: bar.update()
