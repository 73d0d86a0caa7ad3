"""Keeps compiled programs from one run of the command to the next."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache

from smg_jax._cache import cache_folder
from smg_jax._settings import setting


@contextlib.contextmanager
def cached_programs() -> Iterator[None]:
    """A cache that the user gave JAX comes first. One that doesn't work only costs time."""
    settings = {} if setting("jax_compilation_cache_dir") else _own_settings()
    before = {name: setting(name) for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache entry")
            yield
    finally:
        _apply(before)


def _own_settings() -> dict[str, object]:
    folder = cache_folder() / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Its files are code that runs.
    except OSError:
        return {}
    return {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
