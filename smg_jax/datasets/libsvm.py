"""LIBSVM files."""

from __future__ import annotations

import dataclasses
import io
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse

from smg_jax._base.checks import positive_integer
from smg_jax._base.extras import require
from smg_jax.datasets.limits import DEFAULT_LIMITS, DataError, Limits
from smg_jax.datasets.lines import FORMAT, data_lines, parse_lines
from smg_jax.datasets.text import Path, display_name, read_text


class Part(NamedTuple):
    """Examples as a CSR matrix, and their labels as written."""

    X: scipy.sparse.csr_matrix
    y: np.ndarray


def keep_entries(part: Part, kept: np.ndarray, columns: np.ndarray, width: int) -> Part:
    """Keeps the stored entries that `kept` marks, and moves each to its place in `columns`."""
    values, bounds = part.X.data, part.X.indptr
    if not kept.all():
        values, columns, bounds = values[kept], columns[kept], np.append(0, np.cumsum(kept))[bounds]
    return Part(scipy.sparse.csr_matrix((values, columns, bounds), (len(part.y), width)), part.y)


class Dataset(NamedTuple):
    train: Part
    test: Part


@dataclasses.dataclass(frozen=True)
class ParsedFile:
    """A file's examples, with column j for index j. It keeps the text to name lines in errors."""

    name: str
    text: bytes
    matrix: scipy.sparse.csr_matrix
    labels: np.ndarray

    def error(self, row: int, cause: str) -> DataError:
        number, _ = next(itertools.islice(data_lines(self.text), row, None))
        return DataError(f"{self.name}, line {number}: {cause}")

    def entry_error(self, entry: int, cause: str) -> DataError:
        return self.error(int(np.searchsorted(self.matrix.indptr, entry, side="right")) - 1, cause)

    def columns(self, index_base: int, width: int | None = None) -> Part:
        """The features from `index_base` on. Those outside `width` are dropped with a warning."""
        indices = self.matrix.indices - index_base
        if width is None:
            width = max(int(indices.max(initial=0)) + 1, 1)
        outside = (indices < 0) | (indices >= width)
        if outside.any():
            warnings.warn(
                f"{self.name}: dropped {len(np.unique(indices[outside]))} feature(s) that training "
                f"never saw, with {outside.sum()} value(s); the known indices are {index_base} to "
                f"{index_base + width - 1}.",
                stacklevel=3,
            )
        return keep_entries(Part(self.matrix, self.labels), ~outside, indices, width)


def load_libsvm(
    path: Path,
    *,
    num_features: int | None = None,
    index_base: int | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Part:
    """Reads one LIBSVM file, plain or compressed with gzip, bzip2, xz or zstd.

    Args:
        path: The file, or `"-"` for standard input.
        num_features: The number of columns. Further features are dropped with a warning.
        index_base: The index of the first column, 0 or 1. By default it is 0 if index 0 occurs.
            That guess can differ between files: read two that belong together with
            `load_libsvm_pair`.
        limits: Bounds on the file.

    Returns:
        `(X, y)`, a SciPy CSR matrix and the labels as written.

    Raises:
        DataError: If the content cannot be used.
    """
    if num_features is not None:
        num_features = positive_integer("num_features", num_features)
    file = parse_file(path, limits)
    return file.columns(decide_index_base([file], index_base), num_features)


def load_libsvm_pair(
    train: Path, test: Path, *, index_base: int | None = None, limits: Limits = DEFAULT_LIMITS
) -> Dataset:
    """Reads a training and a test file with one index base and the training file's width.

    Returns:
        `(train, test)`, each an `(X, y)` as from `load_libsvm`.
    """
    files = [parse_file(path, limits) for path in (train, test)]
    base = decide_index_base(files, index_base)
    training = files[0].columns(base)
    return Dataset(training, files[1].columns(base, training.X.shape[1]))


def parse_file(path: Path, limits: Limits) -> ParsedFile:
    require("sklearn")
    name, text = display_name(path), read_text(path, limits)
    matrix, labels = _parse_clean(text, limits) or parse_lines(text, name, limits)
    if not len(labels):
        raise DataError(f"{name}: the file is empty, or holds only comments. {FORMAT}")
    return ParsedFile(name, text, matrix, labels)


def decide_index_base(files: list[ParsedFile], wanted: int | None) -> int:
    if wanted not in (None, 0, 1):
        raise ValueError(f"index_base must be 0, 1 or None, got {wanted!r}.")
    for file in files:
        zeros = np.flatnonzero(file.matrix.indices == 0)
        if zeros.size and wanted == 1:
            cause = "index 0 occurs, but the index base is set to 1. Set it to 0."
            raise file.entry_error(zeros[0], cause)
        if zeros.size:
            return 0
    return 1 if wanted is None else int(wanted)


def _parse_clean(text: bytes, limits: Limits) -> tuple[scipy.sparse.csr_matrix, np.ndarray] | None:
    """scikit-learn's reader, or None if the file needs the careful one."""
    from sklearn.datasets import load_svmlight_file

    # It reads 1_0 as 10, misses comments after a NUL, and skips any field that starts with qid.
    if b"_" in text or b"\0" in text or text.count(b"qid") != text.count(b"qid:"):
        return None
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text), zero_based=True)
    except (ValueError, OverflowError):
        return None
    finite = np.isfinite(matrix.data).all() and np.isfinite(labels).all()
    return (matrix, labels) if finite and matrix.shape[1] <= limits.max_index + 1 else None
