"""The user's matrix as compressed rows on the device."""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse

from smg_jax._driver.devices import aligned_zeros

# From this width on, the passes over all weights at each epoch's end are worth shortening.
_COMPACT_FROM_WIDTH = 1 << 15
_MAX_SIZE = 2**29 - 1  # Positions in `entries` must fit 32 bits.

DeviceArray: TypeAlias = Any
"""Built in NumPy, and a JAX array inside the program that reads it."""


class Rows(NamedTuple):
    """A CSR matrix and its targets.

    `entries` alternates a column and the bits of its value, so that both share a cache line. It
    ends in padding that no row owns.
    """

    bounds: DeviceArray
    entries: DeviceArray
    targets: DeviceArray


def compute_dtype(matrix: scipy.sparse.csr_matrix) -> np.dtype:
    """float64 if both the data and JAX's 64-bit mode ask for it, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(matrix.dtype))


def to_rows(
    matrix: scipy.sparse.csr_matrix, targets: np.ndarray, keep: np.ndarray | None
) -> tuple[Rows, np.ndarray | None]:
    """Returns the rows and, if unused columns were dropped, the original index of each column.

    A column that no row uses stays at zero, unless an earlier run moved it: `keep` marks those.
    Sizes are rounded up, so that similar matrices share one compiled program.
    """
    width, count = matrix.shape[1], matrix.nnz
    columns, kept = matrix.indices[:count], None
    if width >= _COMPACT_FROM_WIDTH:
        columns, kept = _renumber(columns, width, keep)
    dtype = compute_dtype(matrix)
    entries = interleave(matrix, columns, dtype)
    with np.errstate(over="ignore"):
        return Rows(matrix.indptr.astype(np.uint32), entries, targets.astype(dtype)), kept


def interleave(matrix: scipy.sparse.csr_matrix, columns: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The `entries` of `Rows`."""
    width, count = matrix.shape[1], matrix.nnz
    if max(count, width) > _MAX_SIZE:
        raise ValueError(
            f"X has {count} non-zeros and {width} columns; both must be below 2**29. "
            "Train on a part of it, or hash the features."
        )
    entries = aligned_zeros((rounded_up(count), 2), np.dtype(f"int{8 * dtype.itemsize}"))
    entries[:count, 0] = columns[:count]
    with np.errstate(over="ignore"):  # Too large for float32: the run will report divergence.
        entries.view(dtype)[:count, 1] = matrix.data[:count]
    return entries.ravel()


def _renumber(
    columns: np.ndarray, width: int, keep: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the columns in order of last use.

    That packs the frequent ones into a few cache lines, and makes a row's rare ones neighbours.
    """
    columns = columns.astype(np.intp)  # Or NumPy would convert them at each use.
    numbers = np.zeros(width, np.int32)
    numbers[columns] = np.arange(1, len(columns) + 1, dtype=np.int32)
    used = numbers > 0
    originals = columns[np.sort(numbers.compress(used)) - 1]
    if keep is not None:
        originals = np.append(originals, np.flatnonzero(keep & ~used))
    numbers[originals] = np.arange(len(originals), dtype=np.int32)
    kept = np.full(rounded_up(len(originals)), width, np.int32)
    kept[: len(originals)] = originals
    return numbers.take(columns), kept


def rounded_up(size: int) -> int:
    """At least 8 more, since loops read past a row's end, and at most an eighth or 264 more."""
    unit = max(1 << max(size.bit_length() - 4, 0), 256)
    return ((size + 8) // unit + 1) * unit
