"""A change of basis for the columns that most rows use. It leaves the problem the same.

Large means and strong correlations slow down any first-order method, and arise among such columns.
With an intercept they are centred. Without an L1 term they are also turned so that they no longer
correlate; a rotation keeps the L2 term as it is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

_SAMPLE_ROWS = 2048
_WIDEST_ROTATION = 1024
# Neither change is worth its cost before means or correlations slow the solver this much.
_WORST_MEAN, _WORST_CONDITION = 5.0, 100.0
# Rows whose squared norms are below this many times n·l2 are well conditioned by the penalty alone.
_EASY_NORM = 4.0


class Basis(NamedTuple):
    """The solver sees (X[:, columns] − means) @ rotation in place of X[:, columns].

    `common` lists the columns that keep a mean, and `variances` has their variances.
    """

    columns: np.ndarray
    means: np.ndarray
    rotation: np.ndarray | None
    common: np.ndarray
    variances: np.ndarray

    def apply(self, matrix: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        size, width = matrix.shape
        if not self.columns.size:
            return matrix
        block = matrix[:, self.columns].toarray()
        sizes = np.maximum(block.max(axis=0), -block.min(axis=0))
        block = block - self.means
        if self.rotation is not None:
            block, sizes = block @ self.rotation, sizes @ np.abs(self.rotation)
        # Of a constant or dependent column only rounding is left, which must not be fitted.
        rounding = 1e-13 if matrix.dtype == np.float64 else 2e-7
        block[:, np.maximum(block.max(axis=0), -block.min(axis=0)) <= rounding * sizes] = 0
        bounds = np.arange(size + 1) * len(self.columns)
        changed = scipy.sparse.csr_matrix(
            (block.ravel(), np.tile(self.columns, size), bounds), matrix.shape
        )
        is_other = np.ones(width)
        is_other[self.columns] = 0
        others = matrix.data * is_other[matrix.indices], matrix.indices, matrix.indptr
        return changed + scipy.sparse.csr_matrix(others, matrix.shape)

    def to_user(self, weights: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = weights.copy()
        if self.rotation is not None:
            weights[self.columns] = self.rotation @ weights[self.columns]
        return weights, intercept - self.means @ weights[self.columns]

    def from_user(
        self, weights: np.ndarray, intercept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, intercept = weights.copy(), intercept + self.means @ weights[self.columns]
        if self.rotation is not None:
            weights[self.columns] = self.rotation.T @ weights[self.columns]
        return weights, intercept


def choose_basis(matrix: scipy.sparse.csr_matrix, l2: float, centre: bool, rotate: bool) -> Basis:
    """Judges by a sample of rows, since any basis gives the right answer."""
    sample = _sample(matrix)
    rows = sample.shape[0]
    columns = np.flatnonzero(2 * np.bincount(sample.indices, minlength=matrix.shape[1]) > rows)
    block = sample[:, columns].toarray()
    means, variances = block.mean(axis=0) * centre, block.var(axis=0)
    if (sample.data**2).sum() / rows <= _EASY_NORM * l2 * matrix.shape[0]:
        rotate = False
    if rotate and 1 < len(columns) <= _WIDEST_ROTATION:
        rotation = _decorrelating(block - means, l2)
        if rotation is not None:
            return Basis(columns, means, rotation, columns[:0], variances[:0])
    large = means**2 > _WORST_MEAN**2 / max(len(columns), 1) * variances
    left = ~large & (variances > 1e-24 * (block**2).mean(axis=0))
    return Basis(columns[large], means[large], None, columns[left], variances[left])


def _sample(matrix: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
    size = matrix.shape[0]
    rows = min(size, max(_SAMPLE_ROWS * 16 * size // max(matrix.nnz, 1), 256), _SAMPLE_ROWS)
    chosen = np.random.default_rng(0).choice(size, rows, replace=False)
    return matrix[chosen].astype(np.float64, copy=False)


def _decorrelating(block: np.ndarray, l2: float) -> Any:
    """The principal axes, or None if the columns are well conditioned as they are."""
    moments = block.T @ block / len(block) + l2 * np.eye(block.shape[1])
    sizes = np.sqrt(np.where(np.diag(moments) > 0, np.diag(moments), 1))
    spectrum = np.linalg.eigvalsh(moments / np.outer(sizes, sizes))
    if spectrum[-1] <= _WORST_CONDITION * spectrum[0]:
        return None
    # Largest columns first, and from the rows, or the small axes would be lost in rounding.
    order = np.argsort(-sizes)
    axes = scipy.linalg.svd(np.linalg.qr(block[:, order], mode="r"), lapack_driver="gesvd")[2].T
    return axes[np.argsort(order)]
