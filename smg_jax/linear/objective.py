"""A linear model's full objective in float64 on the host, and its minimum by SciPy."""

import dataclasses

import numpy as np
import scipy.optimize
import scipy.sparse
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative
from smg_jax.linear.inputs import Labels, MatrixLike, as_matrix
from smg_jax.linear.losses import LOSSES, Targets, encode_labels, objective


@dataclasses.dataclass(frozen=True)
class LinearObjective:
    """A point has shape (columns, outputs). An intercept is a last column of ones in `matrix`."""

    matrix: scipy.sparse.csr_matrix
    targets: Targets
    loss: str
    penalty: np.ndarray  # l2 for each column, shape (columns, 1).

    @classmethod
    def of(
        cls, X: MatrixLike, y: Labels, loss: str, l2: float, fit_intercept: bool
    ) -> "LinearObjective":
        check_non_negative("l2", l2)
        matrix = as_matrix(X).astype(np.float64, copy=False)
        penalty = np.full((matrix.shape[1] + fit_intercept, 1), float(l2))
        if fit_intercept:
            matrix = scipy.sparse.hstack([matrix, np.ones((matrix.shape[0], 1))], format="csr")
            penalty[-1] = 0
        return cls(matrix, encode_labels(y, loss, matrix.shape[0]), loss, penalty)

    def losses_and_slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shapes (rows,) and (rows, outputs)."""
        margins = (self.matrix @ point).T
        losses, slopes = LOSSES[self.loss].evaluate(np, margins, self.targets.values)
        return losses, slopes.T

    def value(self, point: ArrayLike) -> float:
        point = np.asarray(point, np.float64).reshape(len(self.penalty), -1)
        return self._value(self.losses_and_slopes(point)[0], point)

    def _value(self, losses: np.ndarray, point: np.ndarray) -> float:
        return float(objective(losses, point[self.penalty[:, 0] > 0], self.penalty.max()))

    def squared_row_norms(self) -> np.ndarray:
        return np.asarray(self.matrix.power(2).sum(axis=1)).ravel()

    def smoothness(self) -> float:
        """An L that holds for every component."""
        curvature = LOSSES[self.loss].curvature
        return float(curvature * self.squared_row_norms().max() + self.penalty.max())

    def minimize(self, iterations: int) -> tuple[np.ndarray, float]:
        """The best point that L-BFGS finds, and its gradient's size relative to the start's."""
        size = self.matrix.shape[0]
        # Rescaling to unit curvature makes rare features converge as fast as common ones.
        curvature = LOSSES[self.loss].curvature * np.asarray(self.matrix.power(2).mean(axis=0)).T
        scale = 1 / np.sqrt(np.where(curvature + self.penalty > 0, curvature + self.penalty, 1))

        def value_and_gradient(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            point = scale * scaled.reshape(len(scale), -1)
            losses, slopes = self.losses_and_slopes(point)
            gradient = self.matrix.T @ slopes / size + self.penalty * point
            return self._value(losses, point), (scale * gradient).ravel()

        start = np.zeros(len(scale) * self.targets.outputs)
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 0, "gtol": 1e-10}
        found = scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
        )
        # The start may be optimal already, and then its gradient is no yardstick.
        value, gradient = value_and_gradient(start)
        yardstick = max(float(np.linalg.norm(gradient)), np.sqrt(value), np.finfo(float).tiny)
        return scale * found.x.reshape(len(scale), -1), float(np.linalg.norm(found.jac) / yardstick)
