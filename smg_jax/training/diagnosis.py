"""Warnings about a run that went wrong."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.training.probes import Beginning
from smg_jax.training.results import MonitoredState, Result, final_values
from smg_jax.transforms.auto import AutoState
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.stalling import SWITCH
from smg_jax.transforms.states import find_states
from smg_jax.transforms.wrappers import skips_steps

# A loss that has risen by this many times its first size is far above it. Of auto_smg, which
# promises to need no tuning, less is enough.
_FAR, _ABOVE = 3.0, 0.05
REMEDY = "Lower the learning rate, scale the data, or clip the gradients."


def review_run(result: Result, first_epoch: Any, beginning: Beginning, data: Any = None) -> None:
    # auto_smg has no rate to lower, and takes a clipped gradient for a flat loss.
    is_auto = bool(find_states(result.state.opt_state, AutoState))
    remedy, far = SWITCH if is_auto else REMEDY, _ABOVE if is_auto and beginning.measure else _FAR
    if result.diverged:
        epoch = int(first_epoch) + int(result.epochs_run) + 1
        warn(
            f"Training diverged in epoch {epoch}: the loss, the parameters or the model state "
            f"turned non-finite, and the run ended there. {cause_and_remedy(data, remedy)}",
            ConvergenceWarning,
        )
    elif rise := rise_of(result, beginning, lambda far: far, far):
        warn(f"Training went wrong: {rise}. {remedy}", ConvergenceWarning, topic="convergence")
    elif isinstance(result.state, MonitoredState) and np.isnan(result.state.best.metrics["loss"]):
        warn(
            "The monitored value was NaN in every epoch, so none is the best. Look for NaN in "
            "eval_data, or monitor another key.",
            ConvergenceWarning,
        )


def counted_epochs(state: Any) -> list[int]:
    """The epochs that each of our optimizers has counted."""
    states = find_states(state.opt_state, SMGState) + find_states(state.opt_state, NASGState)
    return [int(np.asarray(found.epoch).max()) for found in states]


def review_epochs(result: Result, counted_before: list[int]) -> None:
    """Finds counters that a wrapper or a tracer hid from the check in `count_step`."""
    if result.diverged or skips_steps(result.state.opt_state):
        return
    for before, after in zip(counted_before, counted_epochs(result.state), strict=True):
        if after != min(before + int(result.epochs_run), INT32_MAX):
            warn_of_other_epochs(f"it counted {after - before} in {result.epochs_run} passes")


def rise_of(
    result: Result, beginning: Beginning, is_bad: Callable[[Any], Any], far: float = _FAR
) -> str | None:
    losses, final = np.asarray(result.history["loss"]), final_values(result, "loss")

    def is_far_above(start: Any) -> bool:
        return bool(is_bad(final - start > far * np.abs(start)))

    start = np.asarray(beginning.estimate, float)
    if np.isnan(start):
        start = np.fmin.reduce(losses[..., 0], axis=None)
    elif is_far_above(start) and beginning.measure is not None:
        start = np.asarray(beginning.measure(), float)
    if not is_far_above(start):
        return None
    # As a penalty falls, the loss may rise to where the penalty alone would take it.
    if beginning.penalised is not None:
        allowed = np.asarray(beginning.penalised(), float)
        if np.isfinite(allowed) and not is_far_above(allowed):
            return None
    return f"the loss ended at {np.nanmin(final):.4g}, far above the {start:.4g} at which it began"


def cause_and_remedy(data: Any, remedy: str = REMEDY) -> str:
    if found := first_non_finite(data, "data"):
        return f"The cause: {found}. Fill it in or drop the row."
    return remedy
