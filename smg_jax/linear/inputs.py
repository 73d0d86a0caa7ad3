"""The user's matrix, in any of its forms, and the rows' weights."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from smg_jax._base.checks import is_real, is_traced
from smg_jax._base.frames import ColumnNames, column_names, in_order, is_table, numbers_of

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_matrix
"""A checked matrix: finite floats, without repeated entries."""

MatrixLike: TypeAlias = Any
"""An array, nested lists, a data frame, or a sparse matrix of SciPy or JAX."""

Labels: TypeAlias = Any
"""An array, a list or a series, with an entry for each row."""


def as_matrix(X: MatrixLike) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix(checked_matrix(X))


def checked_matrix(X: MatrixLike) -> Matrix:
    """`X` as a finite array of floats, or as such CSR. Never changes the caller's arrays."""
    if is_traced(X):
        raise ValueError("X is traced, but linear models read it on the host. Call outside jit.")
    given = X
    if not scipy.sparse.issparse(X):
        X = _from_jax_sparse(X) if hasattr(X, "nse") else _dense(X)
    if X.ndim != 2 or 0 in X.shape or not (is_real(X.dtype) or X.dtype == bool):
        raise ValueError(
            "X must be a real matrix with at least one row and one column, got "
            f"{X.dtype} of shape {X.shape}."
        )
    if X.dtype not in (np.float32, np.float64):
        X = X.astype(np.float64)
    matrix = without_repeats(X)
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        entries = scipy.sparse.coo_matrix(matrix)
        at = np.isfinite(entries.data).argmin()
        row, column, value = entries.row[at], entries.col[at], entries.data[at]
        found = f"X[{row}, {column}] is {value}"
        if names := column_names(given):
            found = f"In X, the column {names[column]!r} holds {value} in row {row}"
        raise ValueError(f"{found}; values must be finite. Fill it in or drop the row.")
    return matrix


def without_repeats(X: MatrixLike) -> Matrix:
    """A sparse matrix as CSR whose repeated entries are summed, and an array as it is."""
    if not scipy.sparse.issparse(X):
        return X
    matrix = scipy.sparse.csr_matrix(X)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def checked_weights(given: ArrayLike | None, size: int) -> np.ndarray:
    weights = np.asarray(1.0 if given is None else given, np.float64)
    if weights.shape not in ((), (size,)):
        raise ValueError(
            f"sample_weight must have one entry a row, shape ({size},), got {weights.shape}."
        )
    weights = np.broadcast_to(weights, size)
    if not (valid := (weights >= 0) & (weights < np.inf)).all():
        row = valid.argmin()
        raise ValueError(
            f"sample_weight[{row}] is {weights[row]}; it must be finite and at least 0."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one row needs a weight above 0.")
    return weights


def balanced(class_numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Gives each class the same share of the rows' total weight."""
    totals = np.bincount(class_numbers, weights)
    share = weights.sum() / np.count_nonzero(totals)
    return weights * share / np.where(totals > 0, totals, 1)[class_numbers]


def in_training_order(X: MatrixLike, names: ColumnNames | None) -> MatrixLike:
    """A frame's columns by name. Arrays, on either side, go by position."""
    found = column_names(X)
    if names is None or found is None:
        return X
    if (ordered := in_order(X, names)) is None:
        missing, extra = (
            [n for n in a if n not in b][:5] for a, b in ((names, found), (found, names))
        )
        raise ValueError(
            f"X's columns are not the training frame's: it lacks {missing} and adds {extra}, or "
            "repeats a name. Select the model's feature_names, or pass an array."
        )
    return ordered


def _dense(X: MatrixLike) -> np.ndarray:
    if is_table(X):
        return numbers_of(X, "X")
    array = np.asarray(X)
    # pandas' to_numpy makes objects of flags beside floats.
    is_number = (isinstance(x, int | float | np.number | np.bool_) for x in array.flat)
    return array.astype(float) if array.dtype == object and all(is_number) else array


def _from_jax_sparse(X: MatrixLike) -> np.ndarray | scipy.sparse.coo_matrix:
    coo = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    if not hasattr(coo, "n_sparse") or not coo.ndim == coo.n_sparse == 2:
        return np.asarray(X.todense())
    values, places = np.asarray(coo.data), np.asarray(coo.indices)
    stored = (places < coo.shape).all(axis=1)  # Padding lies outside the matrix.
    values = values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)
    return scipy.sparse.coo_matrix((values[stored], tuple(places[stored].T)), coo.shape)
