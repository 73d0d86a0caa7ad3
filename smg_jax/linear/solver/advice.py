"""Why the solver did not converge, and what to do, in the words of whoever called it."""

import enum
from typing import NamedTuple

from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.linear.model import SolveResult


class Ending(enum.Enum):
    CONVERGED, OUT_OF_EPOCHS, STALLED, SEPARABLE, OVERFLOWED = range(5)


class Wording(NamedTuple):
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
