"""All warnings about a finished run or sweep."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import optax

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.types import Dataset
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.training.loss import Variables
from smg_jax.training.probes import Probe, StartLoss
from smg_jax.training.results import MonitoredState, Result, State, final_values
from smg_jax.transforms.auto import AutoState, auto_smg
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.recipe import Recipe
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states
from smg_jax.transforms.wrappers import skips_steps

_LOWER_THE_RATE = "Lower the learning rate, scale the data, or clip the gradients."
# auto_smg has no rate to lower, and takes a clipped gradient for a flat loss.
_SWITCH = "Pass optimizer=smg_jax.adaptive_smg(epochs), or scale the data."

# A loss that has risen by this many times its first size is far above it. Of auto_smg, which
# promises to need no tuning, less is enough.
_FAR, _FAR_FOR_AUTO = 3.0, 0.05

# A run with fewer steps gets no trial for a stall, and nor does a larger model: that is a network,
# which no run brings to a stationary point.
_FEWEST_STEPS, _MOST_PARAMETERS = 200, 10_000
# A trial takes as many steps as the run while that is cheap, and otherwise a quarter of them.
_MOST_STEPS, _CHEAP_ROWS = 3000, 100_000
# On larger data, only a gain that shows on so many rows is measured on all.
_SAMPLE_ROWS = 4096
# A trial's gain is large from these shares of the final loss, of the run's whole progress, and of
# that in its second half. The last keeps quiet a run that more epochs would serve as well.
_OF_LOSS, _OF_PROGRESS, _OF_LATE = 0.03, 1e-4, 0.4
# From this size on a model is likely a small network, which gains from any further steps.
_NETWORK_PARAMETERS, _OF_A_NETWORKS_LOSS = 400, 0.35

# By what share a monitored value may change on the same data: by rounding, or since it is noisy.
_ROUNDING, _NOISE = 1e-3, 0.25


class RunFacts(NamedTuple):
    """All that the diagnosis knows beside the result. A check that lacks its fact is left out.

    Attributes:
        start_loss: In a sweep, the first member's stands for all.
        first_epoch: The number of epochs that earlier calls ran.
        data: The training data, in which to look for a NaN.
        probe: Measures the loss at other points.
        recipe: How the optimizer was built.
        counted_epochs: What `counted_epochs` gave before the run.
        dropped: The configs that halving dropped.
    """

    start_loss: StartLoss = StartLoss()
    first_epoch: int = 0
    data: Dataset = None
    probe: Probe | None = None
    recipe: Recipe | None = None
    counted_epochs: Sequence[int] = ()
    dropped: Sequence[int] = ()


def diagnose(facts: RunFacts, result: Result) -> None:
    """Of one run."""
    _check_outcome(facts, result)
    _check_for_a_stall(facts, result)
    _check_counted_epochs(facts, result)
    check_inherited_best(facts, result)


def diagnose_sweep(facts: RunFacts, result: Result) -> None:
    """Some divergence is expected in a sweep, so this warns only if no config trained well."""
    diverged = np.asarray(result.diverged)
    if diverged.any(axis=1).all():
        last = np.asarray(result.epochs_run)[diverged].max() + 1
        warn(
            f"All {len(diverged)} configs diverged in at least one seed, the last of them in epoch "
            f"{last}. {_cause(facts) or _LOWER_THE_RATE}",
            ConvergenceWarning,
        )
    elif np.delete(diverged, list(facts.dropped), axis=0).any(axis=1).all():
        warn(
            "Every config that halving kept diverged later. Raise first_cut, or try lower rates.",
            ConvergenceWarning,
        )
    elif rise := _rise(facts, result, _FAR, lambda far: (far | diverged).any(axis=1).all()):
        warn(f"No config trained well; at best, {rise}. {_LOWER_THE_RATE}", ConvergenceWarning)


def counted_epochs(state: State) -> list[int]:
    """The epochs that each of our optimizers has counted."""
    states = find_states(state.opt_state, SMGState) + find_states(state.opt_state, NASGState)
    return [int(np.asarray(found.epoch).max()) for found in states]


def check_inherited_best(facts: RunFacts, result: Result) -> None:
    """Warns if a resumed run keeps a best epoch that was judged on other data."""
    if facts.probe is None or (monitor := facts.probe.run.epoch.monitor) is None:
        return
    best, epoch = result.state.best, facts.probe.run.epoch
    if not 0 < best.epoch <= facts.first_epoch:
        return
    name, sign = monitor.name, monitor.sign
    values = np.asarray(result.history[name])[: result.epochs_run or 1]
    recorded = float(best.metrics[name])
    reached = sign * np.fmin.reduce(sign * values)
    if best.params is None:
        # There is nothing to measure. But a run that stops while it still improves is telling.
        now = values[0] if result.stopped and values[-1] == reached else recorded
        is_noisy = True
    else:
        now = float(facts.probe.metric(name, Variables(best.params, best.model_state)))
        is_noisy = name in epoch.step.gradient.shapes.record or epoch.with_key
    has_changed = sign * (now - recorded) > (_NOISE if is_noisy else _ROUNDING) * abs(recorded)
    is_still_best = sign * now <= sign * reached
    if has_changed and not is_still_best:
        progress = f"reached {reached:.4g}" if result.epochs_run else "did not train it"
        warn(
            f"Epoch {best.epoch} of an earlier call still counts as best, with {name} = "
            f"{recorded:.4g}. On the present data that is about {now:.4g}, and this call "
            f"{progress}. If the data or the loss changed, pass state._replace(best=None)."
        )


def _check_outcome(facts: RunFacts, result: Result) -> None:
    is_auto = bool(find_states(result.state.opt_state, AutoState))
    remedy = _SWITCH if is_auto else _LOWER_THE_RATE
    far = _FAR_FOR_AUTO if is_auto and facts.start_loss.exact is not None else _FAR
    if result.diverged:
        epoch = facts.first_epoch + int(result.epochs_run) + 1
        warn(
            f"Training diverged in epoch {epoch}: the loss, the parameters or the model state "
            f"turned non-finite, and the run ended there. {_cause(facts) or remedy}",
            ConvergenceWarning,
        )
    elif rise := _rise(facts, result, far, bool):
        warn(f"Training went wrong: {rise}. {remedy}", ConvergenceWarning, topic="convergence")
    elif isinstance(result.state, MonitoredState) and np.isnan(result.state.best.metrics["loss"]):
        warn(
            "The monitored value was NaN in every epoch, so none is the best. Look for NaN in "
            "eval_data, or monitor another key.",
            ConvergenceWarning,
        )


def _cause(facts: RunFacts) -> str | None:
    found = first_non_finite(facts.data, "data")
    return found and f"The cause: {found}. Fill it in or drop the row."


def _rise(
    facts: RunFacts, result: Result, far: float, is_bad: Callable[[np.ndarray], bool]
) -> str | None:
    """Says how the loss ended far above its start. `is_bad` gets that flag for each member."""
    known, final = facts.start_loss, final_values(result, "loss")

    def is_far_above(start: np.ndarray) -> bool:
        return is_bad(final - start > far * np.abs(start))

    start = np.asarray(known.estimate, float)
    if np.isnan(start):
        start = np.fmin.reduce(np.asarray(result.history["loss"])[..., 0], axis=None)
    elif is_far_above(start) and known.exact is not None:
        start = np.asarray(known.exact(), float)
    if not is_far_above(start):
        return None
    # As a penalty falls, the loss may rise to where the penalty alone would take it.
    if known.with_penalty is not None:
        allowed = np.asarray(known.with_penalty(), float)
        if np.isfinite(allowed) and not is_far_above(allowed):
            return None
    return f"the loss ended at {np.nanmin(final):.4g}, far above the {start:.4g} at which it began"


def _check_for_a_stall(facts: RunFacts, result: Result) -> None:
    """`auto_smg` has stalled if a short trial of `adaptive_smg` from its end gains much."""
    if facts.probe is None or not (steps := _trial_steps(facts, facts.probe, result)):
        return
    end = Variables(result.state.params, result.state.model_state)
    tried = facts.probe.after_trial(end, steps)
    losses = np.asarray(result.history["loss"])
    late_progress = losses[(len(losses) - 1) // 2] - losses[-1]
    is_network = optax.tree.size(end.params) >= _NETWORK_PARAMETERS
    of_loss = _OF_A_NETWORKS_LOSS if is_network else _OF_LOSS
    for rows in _SAMPLE_ROWS, None:
        before, after = (float(facts.probe.loss(point, rows)) for point in (end, tried))
        progress = float(np.asarray(facts.start_loss.estimate)) - before
        large = max(of_loss * abs(before), _OF_PROGRESS * progress, _OF_LATE * late_progress)
        if not before - after > large:
            return
    warn(
        f"auto_smg stalled at a loss of {before:.4g}, which {steps} steps with a scale for each "
        f"parameter lowered to {after:.4g}. {_SWITCH}",
        ConvergenceWarning,
        topic="convergence",
    )


def _trial_steps(facts: RunFacts, probe: Probe, result: Result) -> int:
    """0 where a trial would tell nothing."""
    recipe, epoch = facts.recipe, probe.run.epoch
    # A chain or a prox may aim at another point than the loss's minimum.
    if recipe is None or recipe.factory is not auto_smg or recipe.has_prox:
        return 0
    # A trial would learn one dropout mask.
    if epoch.with_key or result.state.model_state is not None:
        return 0
    if result.diverged or result.stopped or result.state.epoch < recipe.numbers["epochs"]:
        return 0
    if (
        not np.isfinite(facts.start_loss.estimate)
        or optax.tree.size(result.params) > _MOST_PARAMETERS
    ):
        return 0
    steps = int(result.epochs_run) * (epoch.data.size // epoch.data.batch_size)
    if steps < _FEWEST_STEPS:
        return 0
    return min(steps, _MOST_STEPS, max(steps // 4, _CHEAP_ROWS // epoch.data.batch_size))


def _check_counted_epochs(facts: RunFacts, result: Result) -> None:
    """Finds counters that a wrapper or a tracer hid from the check in `count_step`."""
    if not facts.counted_epochs or result.diverged or skips_steps(result.state.opt_state):
        return
    for before, after in zip(facts.counted_epochs, counted_epochs(result.state), strict=True):
        if after != min(before + int(result.epochs_run), INT32_MAX):
            warn_of_other_epochs(f"it counted {after - before} in {result.epochs_run} passes")
