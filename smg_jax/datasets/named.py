"""Data sets that are known by name."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import numpy as np

from smg_jax._base.checks import check_choice, check_positive
from smg_jax._base.choices import BUNDLED_SET, SET_FILES, SET_NAMES
from smg_jax._base.extras import require
from smg_jax.datasets.cache import fetch
from smg_jax.datasets.libsvm import Dataset, load_libsvm_pair
from smg_jax.datasets.limits import DEFAULT_LIMITS, Limits


def load(
    name: str,
    *,
    timeout: float = 30.0,
    index_base: int | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Dataset:
    """Loads a named set.

    The paper's sets come from the folder in `SMG_JAX_DATA` if their files are there. Otherwise
    they are downloaded once, verified and cached.

    Args:
        name: `"w8a"`, `"ijcnn1"`, or `"breast_cancer"`, which scikit-learn bundles. That one is
            split 3 to 1 and standardised by its training part.
        timeout: Seconds of silence after which an attempt to download fails.
        index_base: As for `load_libsvm`.
        limits: As for `load_libsvm`.

    Returns:
        `(train, test)`, each an `(X, y)` as from `load_libsvm`.
    """
    check_choice("name", name, SET_NAMES)
    check_positive("timeout", timeout)
    require("sklearn")
    if name == BUNDLED_SET:
        with tempfile.TemporaryDirectory() as folder:
            files = _write_breast_cancer(Path(folder))
            return load_libsvm_pair(*files, index_base=index_base, limits=limits)
    train, test = (_locate(file, timeout) for file in SET_FILES[name])
    return load_libsvm_pair(train, test, index_base=index_base, limits=limits)


def _locate(file: str, timeout: float) -> Path:
    folder = os.environ.get("SMG_JAX_DATA")
    if folder and (local := Path(folder).expanduser() / file).is_file():
        return local
    return fetch(file, timeout)


def _write_breast_cancer(folder: Path) -> tuple[Path, Path]:
    """As files, it meets the same options and limits as every other set."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.model_selection import train_test_split

    X, y = load_breast_cancer(return_X_y=True)
    train, test = train_test_split(np.arange(len(y)), test_size=0.25, stratify=y, random_state=0)
    X = ((X - X[train].mean(axis=0)) / X[train].std(axis=0)).tolist()
    files = folder / BUNDLED_SET, folder / f"{BUNDLED_SET}.t"
    for file, rows in zip(files, (train, test), strict=True):
        lines = ([str(y[i]), *(f"{j}:{x!r}" for j, x in enumerate(X[i], 1))] for i in rows)
        file.write_text("\n".join(map(" ".join, lines)))
    return files
