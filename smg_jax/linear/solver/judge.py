"""The solver's loop: a method proposes, and the certificate decides."""

from collections.abc import Iterator

import numpy as np

from smg_jax.linear.solver.advice import Ending
from smg_jax.linear.solver.certificate import certify
from smg_jax.linear.solver.problem import Problem, Proposal

_LEAST_GAP = 1e-15  # Below this, a gap is only rounding.
# It gives up after this many epochs in a row that lower neither the objective nor the gap.
_IDLE_EPOCHS = 12


def _without_common_part(point: np.ndarray) -> np.ndarray:
    """What all classes share of a weight only costs penalty, which a huge column can hide."""
    common = np.clip(0, point.min(axis=0), point.max(axis=0))
    common[-1] = 0
    return point - common if common.any() else point


class Run:
    """`ending` is None until the run has one."""

    def __init__(self, problem: Problem, start: np.ndarray, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.losses: list[float] = []
        self.gaps: list[float] = []
        self.methods: dict[str, None] = {}
        self._latest, self._best = start, (problem.objective(start), start)
        self._lowest, self._idle = (np.inf, np.inf), 0
        self.ending: Ending | None = None
        if not np.isfinite(self._best[0]):
            self.ending = Ending.OVERFLOWED

    def advance(self, proposals: Iterator[Proposal], max_epochs: int) -> None:
        point, duals, objective, gap, method = next(proposals)
        if self.problem.loss.name == "softmax" and self.problem.has_penalty:
            point = _without_common_part(point)
        tol, is_last = max(self.tol, _LEAST_GAP), len(self.losses) + 1 == max_epochs
        # The method's guess saves time, but it can neither end the run nor put off its end.
        if is_proved := gap <= tol * objective or self._idle or is_last:
            objective, gap = certify(self.problem, point, duals, tol)
        else:
            gap = min(np.float64(gap) / objective, 1.0)
        if not np.isfinite(objective):
            self.ending = Ending.OVERFLOWED
            return
        has_gained = objective < self._lowest[0] * (1 - 1e-12) or gap < 0.95 * self._lowest[1]
        self._idle = 0 if has_gained else self._idle + 1
        self._lowest = (
            min(objective, self._lowest[0]),
            min(gap if is_proved else 1, self._lowest[1]),
        )
        self._latest, self.methods[method] = point, None
        if is_proved and objective <= self._best[0] * (1 + 1e-14):
            self._best = objective, point
        self.losses.append(objective)
        self.gaps.append(gap)
        if is_proved and gap <= tol:
            self.ending = Ending.CONVERGED if self.tol == tol else Ending.STALLED
        elif self._separates(objective):
            self.ending = Ending.SEPARABLE
        elif self._idle >= _IDLE_EPOCHS:
            self.ending = Ending.STALLED
        elif is_last:
            self.ending = Ending.OUT_OF_EPOCHS

    def point(self) -> np.ndarray:
        """The one with the lowest objective, for which the last gap holds all the more."""
        objective, best = self._best
        if best is not self._latest and self.problem.objective(self._latest) < objective:
            return self._latest
        return best

    def _separates(self, objective: float) -> bool:
        """A single row on the wrong side would cost more than this."""
        problem = self.problem
        is_endless = problem.loss.fades and not problem.has_penalty
        return is_endless and objective < np.log(2) * problem.shares.min()
