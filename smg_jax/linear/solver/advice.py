"""Why the solver did not converge, and what to do, in the words of whoever called it."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smg_jax._warnings import ConvergenceWarning, warn
from smg_jax.linear.model import SolveResult
from smg_jax.linear.solver.problem import Problem

# The smallest gaps that mean anything, given how the matrix is rounded.
FLOORS = {np.dtype(np.float32): 1e-13, np.dtype(np.float64): 1e-15}


class Wording(NamedTuple):
    solver: str = "linear.solve"
    l2: str = "l2"
    max_epochs: str = "max_epochs"
    tol: str = "tol"
    float64: str = ", or pass float64 data with jax_enable_x64 on"
    category: type[Warning] = ConvergenceWarning


_wording: contextvars.ContextVar[Wording | None] = contextvars.ContextVar("wording", default=None)


@contextlib.contextmanager
def worded(wording: Wording) -> Iterator[None]:
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)


def warn_not_converged(result: SolveResult, problem: Problem, tol: float, dtype: np.dtype) -> None:
    names = _wording.get() or Wording()
    if result.diverged:
        message = f"{names.solver} overflowed in epoch {result.epochs_run + 1}. Scale the data."
    elif result.stopped:
        remedy = names.float64 * (dtype == np.float32)
        message = (
            f"{names.solver} stopped at a gap of {FLOORS[dtype]:g}, the floor of a {dtype} "
            f"matrix, and cannot reach {names.tol}={tol:g}. Raise {names.tol}{remedy}."
        )
    else:
        message = (
            f"{names.solver} did not converge in {result.epochs_run} epochs: the gap is about "
            f"{result.history['gap'][-1]:.1e} of the objective, above {names.tol}={tol:g}. "
            + _cause(problem, names)
        )
    warn(message, names.category)


def _cause(problem: Problem, names: Wording) -> str:
    if problem.loss != "squared" and not problem.l2 and not problem.l1:
        return (
            "Without a penalty there is no optimum if the data is separable, even in part, as when "
            f"a feature occurs in one class only. Set {names.l2}, such as to "
            f"{1 / problem.matrix.shape[0]:.2g}."
        )
    remedy = ", or fit an intercept if columns have large means" * (not problem.fit_intercept)
    return (
        f"Either {names.max_epochs} is too low, or the problem is badly conditioned, as with "
        f"strongly correlated columns and a weak penalty. Raise it or {names.l2}{remedy}."
    )
