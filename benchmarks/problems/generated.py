"""Generated tables for the solver's timings."""

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike


def gaussian(size: int, width: int, dtype: DTypeLike = np.float64) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((size, width), np.float32).astype(dtype, copy=False)
    return X, X[:, :10].sum(axis=1) + 2 * rng.standard_normal(size).astype(dtype)


def one_hot(size: int, columns: int, levels: int) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Categorical columns, each with so many levels, and two classes."""
    rng = np.random.default_rng(0)
    places = rng.integers(levels, size=(size, columns)) + levels * np.arange(columns)
    parts = np.ones(places.size), places.ravel(), columns * np.arange(size + 1)
    X = scipy.sparse.csr_matrix(parts, (size, columns * levels))
    return X, X @ rng.normal(0, 0.5, columns * levels) + rng.logistic(size=size) > 0
