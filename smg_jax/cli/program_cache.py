"""Keeps compiled programs from one run of the command to the next."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from smg_jax._base.settings import setting
from smg_jax.datasets.cache import cache_folder

_MOST_BYTES = 64 << 20
_CACHE_ERROR = r"Error (reading|writing) persistent compilation cache entry for '(\w*)"


@contextlib.contextmanager
def cached_programs() -> Iterator[None]:
    """A cache that the user gave JAX comes first. One that doesn't work only costs time."""
    folder = None if setting("jax_compilation_cache_dir") else _own_folder()
    own = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    settings = {} if folder is None else own
    before, show = {name: setting(name) for name in settings}, warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        """JAX warns of a damaged entry and compiles, but writes only an entry that is missing."""
        if (error := re.match(_CACHE_ERROR, str(message))) is None:
            show(message, *details, **more)
        elif folder is not None:
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{error[2]}-*"):
                    entry.unlink()

    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _CACHE_ERROR)
            warnings.showwarning = drop_or_show
            yield
    finally:
        _apply(before)
        if folder is not None:
            _trim(folder)


def _own_folder() -> Path | None:
    folder = cache_folder() / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Its files are code that runs.
    except OSError:
        return None
    return folder


def _trim(folder: Path) -> None:
    """Keeps the most recently used entries. JAX's own limit needs another package."""
    with contextlib.suppress(OSError):  # Another run may be trimming too.
        entries, total = {entry: entry.stat() for entry in folder.glob("*-cache")}, 0
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_atime):
            total += entries[entry].st_size
            if total > _MOST_BYTES:
                entry.unlink()


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
