"""The command's progress bar."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

from tqdm import tqdm

from smg_jax._base.warnings import ConvergenceWarning


@contextlib.contextmanager
def progress(description: str, epochs: int | None) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each epoch. On a terminal, it moves a bar."""
    with warnings.catch_warnings():
        # The command reports divergence itself, in terms of its own options.
        warnings.filterwarnings("ignore", ".* diverged", ConvergenceWarning)
        with tqdm(desc=description, total=epochs, unit="epoch", leave=False, disable=None) as bar:
            yield lambda *_: bar.update()
