"""Keeps compiled programs from one run of the command to the next."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from smg_jax._base.checks import setting
from smg_jax.datasets.cache import cache_folder


@contextlib.contextmanager
def cached_programs() -> Iterator[None]:
    """A cache that the user gave JAX comes first. One that doesn't work only costs time."""
    settings = {} if setting("jax_compilation_cache_dir") else _own_cache()
    before = {name: setting(name) for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            yield
    finally:
        _apply(before)


def _own_cache() -> dict[str, Any]:
    folder = cache_folder() / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Its files are code that runs.
        # While an entry lacks its time stamp, as after a kill, JAX writes no other.
        for entry in folder.glob("*-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()
    except OSError:
        return {}
    return {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": 64 << 20,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
