"""The `smg-jax` command: arguments in, exit status out."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from smg_jax._base.extras import MissingExtraError
from smg_jax.cli.parser import UsageError, parse_arguments
from smg_jax.cli.terminal import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 for an error, 2 for wrong arguments, or 130 after Ctrl-C."""
    if argv is None:
        _spare_the_collector()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A file's name need not fit the locale.
    try:
        with warnings.catch_warnings(), _exiting_on_sigterm():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            args = parse_arguments(sys.argv[1:] if argv is None else argv)
            # Only now, so that help and usage errors needn't wait for JAX.
            from smg_jax.cli import commands

            commands.run(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("interrupted; earlier results are unchanged.", 130)
    except BrokenPipeError:
        # The reader left, as head does. Keep Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except (ValueError, MissingExtraError) as error:
        return _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        return _fail("out of memory. Use less data, or fewer seeds or rates.", 1)
    return 0


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """By default it would end the process at once, and so leave partial files behind."""
    with contextlib.ExitStack() as restoring:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restoring.callback(signal.signal, signal.SIGTERM, before)
        yield


def _spare_the_collector() -> None:
    """In a process of our own. Searching the libraries' objects takes a seventh of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _fail(message: str, status: int) -> int:
    print(f"smg-jax: error: {printable(message)}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"smg-jax: warning: {printable(str(message))}", file=sys.stderr)
