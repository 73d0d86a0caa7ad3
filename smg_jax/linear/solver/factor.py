"""A Cholesky factor that exists even where columns depend on each other."""

import numpy as np
from scipy.linalg import lapack

LARGEST_FACTOR = 5000  # Unknowns. The matrix and its factor then take 400 MB.
# As shares of the diagonal: the first damping to try, and the least pivot of a sound factor.
_DAMPING, _SOUND_PIVOT = 1e-13, 1e-7


class Factor:
    """Of the rows and columns `free` of a symmetric matrix, with `diagonal` in place of theirs.

    It is scaled to a unit diagonal, so that the columns' units don't matter.

    Attributes:
        is_sound: Whether its solutions are accurate as they are.
    """

    def __init__(self, matrix: np.ndarray, free: np.ndarray, diagonal: np.ndarray) -> None:
        self._free = free
        self._scales = 1 / np.sqrt(diagonal)
        scaled = (matrix if len(free) == len(matrix) else matrix[free][:, free]) * self._scales
        scaled *= self._scales[:, None]
        for damping in _DAMPING * 100.0 ** np.arange(9):
            np.fill_diagonal(scaled, 1 + damping)
            self._lower, failed = lapack.dpotrf(scaled.T, lower=True, clean=False)
            if not failed:
                break
        self.is_sound = self._lower.diagonal().min() ** 2 > _SOUND_PIVOT + damping

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """A move for each row of `forces`. Unknowns that are not free stay at zero."""
        scaled = self._scales * forces[:, self._free]
        moves = np.zeros(forces.shape)
        moves[:, self._free] = self._scales * lapack.dpotrs(self._lower, scaled.T, lower=True)[0].T
        return moves
