"""The warnings about a finished run. Each states what was measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.types import Dataset
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.training.inherited_best import check_inherited_best
from smg_jax.training.probes import Probe, StartLoss
from smg_jax.training.results import MonitoredState, Result, State, final_values
from smg_jax.transforms.adaptive.warm_up import is_warming_up, ran_out_in_warm_up
from smg_jax.transforms.auto import AutoState
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states
from smg_jax.transforms.wrappers import skips_steps

LOWER_THE_RATE = "Lower the learning rate, scale the data, or clip the gradients."
# auto_smg has no rate to lower, and takes a clipped gradient for a flat loss.
_SWITCH = "Pass optimizer=smg_jax.adaptive_smg(), or scale the data."

# A run went wrong if its loss rose by this many times its first size.
FAR = 3.0
# Of auto_smg, which promises to need no tuning, less is enough.
_FAR_FOR_AUTO = 0.05


class RunFacts(NamedTuple):
    """All that the diagnosis knows beside the result. A check that lacks its fact is left out.

    Attributes:
        start_loss: The loss at the initial parameters.
        first_epoch: The number of epochs that earlier calls ran.
        data: The training data, in which to look for a NaN.
        probe: Measures the loss at other points.
        counted_epochs: What `counted_epochs` gave before the run.
    """

    start_loss: StartLoss = StartLoss()
    first_epoch: int = 0
    data: Dataset = None
    probe: Probe | None = None
    counted_epochs: Sequence[np.ndarray] = ()


class Rise(NamedTuple):
    """A run's first and last loss; arrays, for the members of a sweep."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def estimated(cls, start_loss: StartLoss, result: Result) -> "Rise":
        """From what is at hand. Without an estimate, the first epoch stands for the start."""
        start = np.asarray(start_loss.estimate, float)
        if np.isnan(start):
            start = np.asarray(result.history["loss"])[..., 0].astype(float)
        return cls(start, final_values(result, "loss"))

    def exceeds(self, times: float) -> np.ndarray:
        return self.end - self.start > times * np.abs(self.start)

    def __str__(self) -> str:
        above = "far above" if self.exceeds(FAR) else "above"
        return f"the loss ended at {self.end:.4g}, {above} the {self.start:.4g} at which it began"


def diagnose(facts: RunFacts, result: Result) -> None:
    _check_outcome(facts, result)
    check_output(result.state, ~np.asarray(result.diverged))
    if facts.counted_epochs and not result.diverged:
        after = counted_epochs(result.state)
        check_counted_epochs(result.state, facts.counted_epochs, after, result.epochs_run)
    if facts.probe is not None:
        check_inherited_best(facts.probe, result)


def confirmed_rise(start_loss: StartLoss, result: Result, times: float) -> Rise | None:
    """One run's rise, if that is so many `times` its first loss and has no harmless cause."""
    rise = Rise.estimated(start_loss, result)
    if rise.exceeds(times) and start_loss.beside_the_end is not None:
        rise = Rise(*np.asarray(start_loss.beside_the_end(result), float))
    if not rise.exceeds(times):
        return None
    # As a penalty falls, the loss may rise to where the penalty alone would take it.
    if start_loss.with_penalty is not None:
        allowed = np.asarray(start_loss.with_penalty(result), float)
        if np.isfinite(allowed) and not Rise(allowed, rise.end).exceeds(times):
            return None
    return rise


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
    is_auto = bool(find_states(result.state.opt_state, AutoState))
    remedy = _SWITCH if is_auto else LOWER_THE_RATE
    is_measured = facts.start_loss.beside_the_end is not None
    times = _FAR_FOR_AUTO if is_auto and is_measured else FAR
    if result.diverged:
        epoch = facts.first_epoch + int(result.epochs_run) + 1
        warn(
            f"Training diverged in epoch {epoch}: the loss, the parameters or the model state "
            f"turned non-finite, and the run ended there. {cause_in(facts.data) or remedy}",
            ConvergenceWarning,
        )
    elif rise := confirmed_rise(facts.start_loss, result, times):
        warn(f"Training went wrong: {rise}. {remedy}", ConvergenceWarning)
    elif isinstance(result.state, MonitoredState) and np.isnan(result.state.best.metrics["loss"]):
        warn(
            "The monitored value was NaN in every epoch, so none is the best. Look for NaN in "
            "eval_data, or monitor another key.",
            ConvergenceWarning,
        )
    elif ended_in_warm_up(result.state, result.stopped):
        warn_of_warm_up()
