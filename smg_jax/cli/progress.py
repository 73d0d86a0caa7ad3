"""What the command shows while it trains."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from smg_jax._base.warnings import ConvergenceWarning


@contextlib.contextmanager
def progress(description: str, epochs: int | None) -> Iterator[Callable[..., None]]:
    """Yields a function to call after each epoch. On a terminal, it moves a bar."""
    with warnings.catch_warnings():
        # The command reports divergence itself, in terms of its own options.
        warnings.filterwarnings("ignore", ".* diverged", ConvergenceWarning)
        if not sys.stderr.isatty():
            yield lambda *_: None
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(f"{description:6}", total=epochs)
            yield lambda *_: bar.advance(task)
