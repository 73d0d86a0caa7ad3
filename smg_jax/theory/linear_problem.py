"""A `Problem` from the data of a linear model."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import scipy.sparse

from smg_jax.linear.inputs import Labels, MatrixLike
from smg_jax.linear.objective import LinearObjective
from smg_jax.theory.problem import Problem

_ITERATIONS = 20_000
_RESIDUAL = 1e-6
# Up to this width, the Gram matrix's smallest eigenvalue takes about a second.
_GRAM_WIDTH = 2_000


def linear_problem(
    X: MatrixLike,
    y: Labels,
    *,
    loss: str = "logistic",
    l2: float = 0.0,
    fit_intercept: bool = False,
) -> Problem:
    """The constants of the problem that `linear.fit` solves with these arguments, from zero.

    L comes from the largest row norm, and σ² and the distance from a solution by L-BFGS. For the
    squared loss with up to 2,000 features, μ is the Hessian's smallest eigenvalue. Otherwise it is
    `l2`, or 0 with an intercept, which is not penalised.

    Raises:
        ValueError: If no minimiser exists, or L-BFGS doesn't reach one.
    """
    objective = LinearObjective.of(X, y, loss, l2, bool(fit_intercept))
    if l2 == 0 and loss in ("logistic", "softmax") and _can_improve_forever(objective):
        raise ValueError(
            f"No minimiser exists: along some direction the {loss} loss falls for some examples "
            "and rises for none, as when a feature occurs in one class only. The theorems need a "
            "minimiser, so add an L2 term (l2 > 0)."
        )
    solution, residual = objective.minimize(_ITERATIONS)
    if residual > _RESIDUAL:
        raise ValueError(
            f"L-BFGS stopped at a relative gradient norm of {residual:.2g}, short of a minimiser. "
            "Scale the features, or raise l2."
        )
    # ∇f_i = x_i·c_iᵀ + p, whose squared norm needs no dense row.
    slopes, pull = objective.losses_and_slopes(solution)[1], objective.penalty * solution
    squares = objective.squared_row_norms() * (slopes**2).sum(axis=1)
    squares += 2 * ((objective.matrix @ pull) * slopes).sum(axis=1) + (pull**2).sum()
    return Problem(
        num_examples=objective.matrix.shape[0],
        smoothness=objective.smoothness(),
        variance=max(squares.mean(), 0.0),
        squared_distance=(solution**2).sum(),
        strong_convexity=_strong_convexity(objective),
    )


def _strong_convexity(objective: LinearObjective) -> float:
    matrix, floor = objective.matrix, float(objective.penalty.min())
    if objective.loss != "squared" or matrix.shape[1] > _GRAM_WIDTH:
        return floor
    hessian = (matrix.T @ matrix).toarray() / matrix.shape[0] + np.diag(objective.penalty[:, 0])
    eigenvalues = np.linalg.eigvalsh(hessian)
    return max(eigenvalues[0], floor) if eigenvalues[0] > 1e-12 * eigenvalues[-1] else floor


def _can_improve_forever(objective: LinearObjective) -> bool:
    """Is there a direction that lowers no margin and raises one? A linear program decides."""
    gains = _margin_gains(objective)
    lowest, highest = gains.min(axis=0).toarray(), gains.max(axis=0).toarray()
    if (((lowest >= 0) & (highest > 0)) | ((highest <= 0) & (lowest < 0))).any():
        return True
    largest = np.maximum(highest, -lowest).ravel()
    gains = gains @ scipy.sparse.diags(1 / np.where(largest > 0, largest, 1))
    total = np.asarray(gains.sum(axis=0)).ravel()
    found = scipy.optimize.linprog(-total, -gains, np.zeros(gains.shape[0]), bounds=(-1, 1))
    if not found.success:
        raise ValueError(f"Cannot tell whether a minimiser exists ({found.message}). Set l2 > 0.")
    return bool(-found.fun > 1e-6)


def _margin_gains(objective: LinearObjective) -> scipy.sparse.csr_matrix:
    """Maps a direction to the change in each example's lead over each other class."""
    matrix, labels = objective.matrix, objective.targets.values
    if objective.loss == "logistic":
        return scipy.sparse.diags(labels) @ matrix
    classes = range(objective.targets.outputs)
    blocks = [
        [scipy.sparse.diags(1.0 * (labels == own) - (own == rival)) @ matrix for own in classes]
        for rival in classes
    ]
    return scipy.sparse.bmat(blocks, format="csr")
