"""Data sets that are known by name."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse

from smg_jax._checks import check_choice, check_positive
from smg_jax._extras import require
from smg_jax.datasets.download import fetch
from smg_jax.datasets.libsvm import Dataset, Part, load_libsvm_pair

BUNDLED = "breast_cancer"
# Training file first. The paper trains on ijcnn1.t, despite its name.
_FILES = {"w8a": ("w8a", "w8a.t"), "ijcnn1": ("ijcnn1.t.bz2", "ijcnn1.bz2")}
NAMES = (BUNDLED, *_FILES)


def load(name: str, *, timeout: float = 30.0) -> Dataset:
    """Loads a named set.

    The paper's sets come from the folder in `SMG_JAX_DATA` if their files are there. Otherwise
    they are downloaded once, verified and cached.

    Args:
        name: `"w8a"`, `"ijcnn1"`, or `"breast_cancer"`, which scikit-learn bundles. That one is
            split 3 to 1 and standardised by its training part.
        timeout: Seconds of silence after which an attempt to download fails.

    Returns:
        `(train, test)`, each an `(X, y)` as from `load_libsvm`.
    """
    check_choice("name", name, NAMES)
    check_positive("timeout", timeout)
    require("sklearn")
    if name == BUNDLED:
        return _breast_cancer()
    train, test = (_locate(file, timeout) for file in _FILES[name])
    return load_libsvm_pair(train, test)


def _locate(file: str, timeout: float) -> Path:
    folder = os.environ.get("SMG_JAX_DATA")
    if folder and (local := Path(folder).expanduser() / file).is_file():
        return local
    return fetch(file, timeout)


def _breast_cancer() -> Dataset:
    from sklearn.datasets import load_breast_cancer
    from sklearn.model_selection import train_test_split
    from sklearn.preprocessing import StandardScaler

    X, y = load_breast_cancer(return_X_y=True)
    train, test = train_test_split(np.arange(len(y)), test_size=0.25, stratify=y, random_state=0)
    X = scipy.sparse.csr_matrix(StandardScaler().fit(X[train]).transform(X))
    return Dataset(*(Part(X[rows], y[rows].astype(np.float64)) for rows in (train, test)))
