"""The solver's loop: a method proposes, the certificate decides, and a warning says why not."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.linear.model import SolveResult
from smg_jax.linear.solver.certificate import LEAST_GAP, certify, exact_fit_level
from smg_jax.linear.solver.problem import Proposal, SolverProblem

# It gives up after this many epochs in a row that lower neither the objective nor the gap.
_IDLE_EPOCHS = 12


class Ending(enum.Enum):
    CONVERGED, OUT_OF_EPOCHS, STALLED, SEPARABLE, OVERFLOWED = range(5)


class Wording(NamedTuple):
    """The names by which whoever called the solver knows it and its options."""

    solver: str = "linear.solve"
    l2: str = "l2"
    max_epochs: str = "max_epochs"
    tol: str = "tol"
    category: type[Warning] = ConvergenceWarning


def warn_not_converged(
    result: SolveResult, ending: Ending, tol: float, size: int, names: Wording
) -> None:
    if ending is Ending.OVERFLOWED:
        epoch = result.epochs_run + 1
        warn(f"{names.solver} overflowed in epoch {epoch}. Scale the labels.", names.category)
        return
    gap = (
        f"the gap is about {result.history['gap'][-1]:.1e} of the objective, and "
        f"{names.tol}={tol:g}."
    )
    cause = {
        Ending.OUT_OF_EPOCHS: f"{gap} Raise {names.max_epochs}, or {names.l2} if the problem is "
        "badly conditioned.",
        Ending.STALLED: f"{gap} Rounding in float64 hides any further gain. Raise {names.tol} or "
        f"{names.l2}, and look for huge entries or nearly equal columns in X.",
        Ending.SEPARABLE: "the classes are separable, so without a penalty there is no optimum. "
        f"Set {names.l2}, such as to {1 / size:.2g}.",
    }[ending]
    warn(f"{names.solver} did not converge in {result.epochs_run} epochs: {cause}", names.category)


class Run:
    """The solver's progress on one problem.

    Attributes:
        ending: None until the run has one.
        losses: Each epoch's objective.
        gaps: Each epoch's gap as a share of that; the method's estimate where none was certified.
        methods: The names of those that ran, in order.
    """

    def __init__(self, problem: SolverProblem, start: np.ndarray, tol: float) -> None:
        self.ending = None if np.isfinite(problem.objective(start)) else Ending.OVERFLOWED
        self.losses: list[float] = []
        self.gaps: list[float] = []
        self.methods: dict[str, None] = {}
        self._problem = problem
        self._tol = tol
        self._start = start
        self._latest = start
        self._exact_fit_level = exact_fit_level(problem)
        self._lowest_objective = np.inf
        self._lowest_gap = np.inf
        self._idle_epochs = 0

    def advance(self, proposals: Iterator[Proposal], max_epochs: int) -> None:
        proposal = next(proposals)
        tol = max(self._tol, LEAST_GAP)
        is_last = len(self.losses) + 1 == max_epochs
        # The method's guess saves time, but it can neither end the run nor put off its end.
        looks_done = proposal.gap <= tol * proposal.objective
        looks_exact = proposal.objective <= self._exact_fit_level
        is_proved = looks_done or looks_exact or self._idle_epochs > 0 or is_last
        if is_proved:
            objective, gap = certify(self._problem, proposal.point, proposal.duals, tol)
        else:
            objective = proposal.objective
            gap = min(np.float64(proposal.gap) / objective, 1.0)
        if not np.isfinite(objective):
            self.ending = Ending.OVERFLOWED
            return
        self._note(proposal, objective, gap, is_proved)
        if is_proved and gap <= tol:
            self.ending = Ending.CONVERGED if self._tol == tol else Ending.STALLED
        elif self._separates(objective):
            self.ending = Ending.SEPARABLE
        elif self._idle_epochs >= _IDLE_EPOCHS and not proposal.will_hand_over:
            self.ending = Ending.STALLED
        elif is_last:
            self.ending = Ending.OUT_OF_EPOCHS

    def point(self) -> np.ndarray:
        """The one that the last gap is about, unless an unfinished run's start was better."""
        if self.ending is Ending.CONVERGED:
            return self._latest
        return min(self._latest, self._start, key=self._problem.objective)

    def _note(self, proposal: Proposal, objective: float, gap: float, is_proved: bool) -> None:
        if proposal.method not in self.methods:  # The last method's estimate may have been too low.
            self._lowest_objective = np.inf
        has_gained = objective < self._lowest_objective * (1 - 1e-12)
        has_gained |= gap < 0.95 * self._lowest_gap
        self._idle_epochs = 0 if has_gained else self._idle_epochs + 1
        self._lowest_objective = min(objective, self._lowest_objective)
        self._lowest_gap = min(gap if is_proved else 1, self._lowest_gap)
        self._latest = proposal.point
        self.methods[proposal.method] = None
        self.losses.append(objective)
        self.gaps.append(gap)

    def _separates(self, objective: float) -> bool:
        """A single row on the wrong side would cost more than this."""
        problem = self._problem
        is_endless = problem.loss.fades and not problem.has_penalty
        return is_endless and objective < np.log(2) * problem.shares.min()
