"""What the solver minimises, and what a method reports after each epoch."""

from typing import NamedTuple

import numpy as np

from smg_jax.linear.losses import objective, penalty
from smg_jax.linear.solver.row_losses import RowLoss
from smg_jax.linear.solver.table import Table


class SolverProblem(NamedTuple):
    """`shares` are the rows' weights: above 0, and with the sum 1."""

    table: Table
    loss: RowLoss
    shares: np.ndarray
    l2: float
    l1: float
    positive: bool
    fit_intercept: bool

    @property
    def has_penalty(self) -> bool:
        return bool(self.l2 or self.l1)

    @property
    def has_corners(self) -> bool:
        """Whether weights can come to rest at exactly zero."""
        return bool(self.l1 or self.positive)

    def objective(self, point: np.ndarray, losses: np.ndarray | None = None) -> float:
        """`losses` are the rows' at that point, if they are known."""
        if losses is None:
            losses = self.loss.evaluate(self.table.times(point))[0]
        return objective(losses, point[:, :-1], self.l2, self.l1, self.shares)

    def penalty(self, point: np.ndarray) -> float:
        return penalty(point[:, :-1], self.l2, self.l1)

    def canonical(self, point: np.ndarray) -> np.ndarray:
        """Of all points that give the same losses by a shift of all classes, the one to keep.

        Softmax ignores what all classes share of a weight. Left free, that part drifts until the
        margins lose their digits. So methods and certificate alike work on the points at which it
        costs the least penalty, and is otherwise zero.
        """
        if not self.loss.ignores_shifts:
            return point
        shifts = point.mean(axis=0)
        if self.l1:
            used = np.flatnonzero(point[:, :-1].any(axis=0))
            shifts[used] = _cheapest_shifts(point[:, used], self.l1, self.l2)
        return point - shifts

    def best_constant(self) -> np.ndarray:
        point = np.zeros((self.loss.outputs, self.table.shape[1] + 1))
        if self.fit_intercept:
            point[:, -1] = self.loss.best_constant(self.shares)
        return point

    def doubt(self, duals: np.ndarray) -> np.ndarray:
        """How far each column's mean of dual times entry could be, on a slightly other matrix."""
        sizes = self.shares * np.abs(duals)
        doubt = self.table.transposed_times(sizes, np.abs)
        if not self.has_penalty:  # Zeros count too, or a column of one class would never pass.
            totals = sizes.sum() if self.loss.ignores_shifts else sizes.sum(axis=1, keepdims=True)
            doubt += totals * self.table.typical_entries
        return self.precision * doubt

    @property
    def precision(self) -> float:
        """That of a sum over the rows. Without a penalty, sums must vanish, so it is looser."""
        return max(2**-52 * max(len(self.shares), 256) ** 0.5, 0 if self.has_penalty else 1e-12)


def _cheapest_shifts(weights: np.ndarray, l1: float, l2: float) -> np.ndarray:
    """For each column, the c that minimises the penalty of its weights − c.

    That is one of the weights, or a point between two where the slopes of both terms cancel. The
    median of all these candidates is the right one.
    """
    classes = len(weights)
    l1_slopes = l1 * np.linspace(-1, 1, classes + 1).round(12)[:, None]
    if l2:
        between = weights.mean(axis=0) + l1_slopes / l2
    else:
        between = np.sign(l1_slopes) * np.abs(weights).max(axis=0)
    return np.sort(np.vstack([weights, between]), axis=0)[classes]


class Proposal(NamedTuple):
    """`objective` and `gap` are the method's own estimates. They only say when to certify.

    A method that `will_hand_over` to another once it slows down cannot be the one that stalls.
    """

    point: np.ndarray
    duals: np.ndarray
    objective: float
    gap: float
    method: str
    will_hand_over: bool = False
