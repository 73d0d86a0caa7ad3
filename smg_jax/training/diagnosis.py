"""The warnings about a finished run. Each states what its result shows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.trees import find_states
from smg_jax._base.types import Dataset
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.training.results import MonitoredState, Result, State, final_values
from smg_jax.transforms.adaptive.warm_up import is_warming_up, ran_out_in_warm_up
from smg_jax.transforms.auto import AutoState
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.wrappers import holds_lasting_nan, skips_steps

LOWER_THE_RATE = "Lower the learning rate, scale the data, or clip the gradients."
# auto_smg has no rate to lower, and takes a clipped gradient for a flat loss.
_SWITCH = "Pass optimizer=smg_jax.adaptive_smg(), or scale the data."
# A run blew up if its loss rose by this many times its first size.
_FAR = 3.0


class RunFacts(NamedTuple):
    """All that the diagnosis knows beside the result. A check that lacks its fact is left out.

    Attributes:
        start_loss: The loss at the initial parameters, or at a given state's if that is higher. It
            is NaN under a prox, since the loss may rightly rise as the penalty falls.
        end_loss: If that was taken on a sample of rows, this takes a state's on the same.
        first_epoch: The number of epochs that earlier calls ran.
        data: The training data, in which to look for a NaN.
        counted_epochs: What `counted_epochs` gave before the run.
    """

    start_loss: ArrayLike = np.nan
    end_loss: Callable[[State], ArrayLike] | None = None
    first_epoch: int = 0
    data: Dataset = None
    counted_epochs: Sequence[np.ndarray] = ()


def diagnose(facts: RunFacts, result: Result) -> None:
    _check_outcome(facts, result)
    check_output(result.state, ~np.asarray(result.diverged))
    if facts.counted_epochs and not result.diverged:
        after = counted_epochs(result.state)
        check_counted_epochs(result.state, facts.counted_epochs, after, result.epochs_run)


def is_far_above(end: ArrayLike, start: ArrayLike) -> np.ndarray:
    start = np.asarray(start, float)
    return np.asarray(end, float) - start > _FAR * np.abs(start)


def cause_in(data: Dataset) -> str | None:
    found = first_non_finite(data, "data")
    return found and f"The cause: {found}. Fill it in or drop the row."


def check_output(state: State, matters: ArrayLike) -> None:
    """Warns if a member that `matters` has nothing yet to average or to draw from."""
    if state.sampled is None and state.average is None:
        return
    if np.any((np.asarray(state.output_weight) == 0) & matters):
        output = "average" if state.sampled is None else "sampled"
        warn(
            f"No epoch with an output weight above 0 has run, so for output={output!r} the last "
            "iterate is returned. Train on from the state, or start output_weights earlier.",
            topic="output",
        )


def ended_in_warm_up(state: State, stopped: ArrayLike) -> np.ndarray:
    """For each member. One that paused in mid-schedule, to go on in another call, has not ended."""
    stopped = np.asarray(stopped)
    ended = ran_out_in_warm_up(state.opt_state, stopped.shape)
    if stopped.any():
        ended = ended | (stopped & np.asarray(is_warming_up(state.opt_state, stopped.shape)))
    return np.asarray(ended)


def warn_of_warm_up() -> None:
    warn(
        "The run ended before adaptive_smg's rate had found its level, so it may be far from the "
        "optimum. Train for more steps, or set initial_rate to about a fifth of how far the "
        "parameters have to move.",
        ConvergenceWarning,
    )


def counted_epochs(state: State) -> list[np.ndarray]:
    """The epochs that each of our optimizers has counted, with the members' axes."""
    found = find_states(state.opt_state, SMGState) + find_states(state.opt_state, NASGState)
    members = np.shape(state.epoch)
    return [np.asarray(own.epoch, np.int64).reshape(*members, -1).max(axis=-1) for own in found]


def check_counted_epochs(
    state: State, before: Sequence[ArrayLike], after: Sequence[ArrayLike], passes: ArrayLike
) -> None:
    """Finds one member's counters that a wrapper or a tracer hid from the check in `count_step`."""
    passes = int(np.asarray(passes))
    for first, last in np.array([before, after], np.int64).T:
        if last == min(first + passes, INT32_MAX):
            continue
        if not skips_steps(state.opt_state):
            warn_of_other_epochs(f"it counted {last - first} in {passes} passes")
        elif last == first:  # Such a wrapper may well skip the ends of some epochs.
            warn(
                f"The optimizer's epochs are not the data's: none ended in {passes} passes, so the "
                "anchor was never renewed. A wrapper such as apply_if_finite hides an epoch's end "
                "when it skips the last batch. Mend or drop the rows that make it skip.",
                topic="epochs",
            )


def _check_outcome(facts: RunFacts, result: Result) -> None:
    state, start = result.state, facts.start_loss
    end = final_values(result.history["loss"], result.epochs_run)
    remedy = _SWITCH if find_states(state.opt_state, AutoState) else LOWER_THE_RATE
    if result.diverged:
        epoch = facts.first_epoch + int(result.epochs_run) + 1
        warn(
            f"Training diverged in epoch {epoch}: the loss, the model or the optimizer's state "
            f"turned non-finite, and the run ended there. {cause_in(facts.data) or remedy}",
            ConvergenceWarning,
        )
    elif is_far_above(end, start) and (
        facts.end_loss is None or is_far_above(facts.end_loss(state), start)
    ):
        warn(
            f"Training went wrong: the loss ended at {end:.4g}, far above the {start:.4g} at which "
            f"it began. {remedy}",
            ConvergenceWarning,
        )
    elif jax.process_count() == 1 and holds_lasting_nan(state.opt_state):
        warn(
            "The optimizer's state ended with a NaN, which may have stopped all learning. "
            f"{cause_in(facts.data) or remedy}",
            ConvergenceWarning,
        )
    elif isinstance(state, MonitoredState) and np.isnan(state.best.metrics["loss"]):
        warn(
            "The monitored value was NaN in every epoch, so none is the best. Look for NaN in "
            "eval_data, or monitor another key.",
            ConvergenceWarning,
        )
    elif ended_in_warm_up(state, result.stopped):
        warn_of_warm_up()
