"""Warnings about a run that went wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.choices import INT32_MAX
from smg_jax._base.examples import first_non_finite
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax._driver.jobs import Metrics
from smg_jax._xla.programs import call_compiled
from smg_jax.training.epoch import Training
from smg_jax.training.results import MonitoredState, Result, final_values
from smg_jax.training.step import skips_steps
from smg_jax.transforms import stalling
from smg_jax.transforms.auto import AutoState
from smg_jax.transforms.epochs import warn_of_other_epochs
from smg_jax.transforms.nasg import NASGState
from smg_jax.transforms.recipe import Recipe
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states

# A loss that has risen by this many times its first size is far above it. Of auto_smg, which
# promises to need no tuning, less is enough.
_FAR, _ABOVE = 3.0, 0.25
_SAMPLE_ROWS = 256
REMEDY = "Lower the learning rate, scale the data, or clip the gradients."
_SWITCH = "Pass optimizer=smg_jax.adaptive_smg(epochs), or scale the data."


class Beginning(NamedTuple):
    """The loss at the start: a cheap estimate, and a function for a better one."""

    estimate: Any = np.nan
    measure: Callable[[], Any] | None = None

    @classmethod
    def of(cls, training: Training, numbers: Any, model: Any, key: Any, keep: bool) -> "Beginning":
        """`model` holds the parameters and the model state, and outlives the run if `keep`."""
        if training.step.gradient.operations.trace.effects:  # The user would see false steps.
            return cls()

        def loss(rows: int) -> Any:
            return mean_record(training, numbers, model, key, rows)["loss"]

        return cls(loss(_SAMPLE_ROWS), (lambda: loss(training.size)) if keep else None)


def mean_record(training: Training, numbers: Any, model: Any, key: Any, rows: int) -> Metrics:
    """The steps' record at one point, over about so many evenly spaced rows."""
    count = np.int32(min(max(rows, training.batch_size), training.size) // training.batch_size)
    return call_compiled(on_layout, _mean_record, _bare(training), numbers, model, key, count)


def _bare(training: Training) -> Training:
    """Without what the gradient does not need, so that more runs share a program."""
    step = training.step._replace(update=None)
    unused: Any = dict.fromkeys(
        ("last_step", "evaluate", "stop", "monitor", "eval_arrays", "order")
    )
    return training._replace(step=step, **unused)


def on_layout(function: Callable[..., Any], training: Training, *args: Any) -> Any:
    layout = training.layout
    return layout.run(lambda *all: layout.replicate(function(*all)), training, *args)


def _at(training: Training, numbers: Any, model: Any, key: Any, number: Any, count: Any) -> Any:
    """The gradient and record of one of `count` batches that are spread evenly over the data."""
    rows, layout = jnp.arange(training.batch_size, dtype=jnp.int32), training.layout
    indices = (rows * count + number) * (training.size // (count * len(rows)))
    batch = layout.split(layout.gather(training.data, indices))
    return training.step.gradient(numbers, *model, batch, key if training.with_key else None)


def _mean_record(training: Training, numbers: Any, model: Any, key: Any, count: Any) -> Metrics:
    def add(number: jax.Array, total: Metrics) -> Metrics:
        return optax.tree.add(total, _at(training, numbers, model, key, number, count)[2])

    zero = optax.tree.zeros_like(training.step.gradient.shapes[2])
    total = jax.lax.fori_loop(jnp.int32(0), count, add, zero)
    return jax.tree.map(lambda x: x / count.astype(x.dtype), total)


def _tried(training: Training, numbers: Any, model: Any, key: Any, steps: Any, count: Any) -> Any:
    def gradient(params: Any, number: jax.Array) -> Any:
        return _at(training, numbers, (params, model[1]), key, number % count, count)[0]

    return stalling.trial(gradient, model[0], steps), model[1]


def review_auto(result: Result, recipe: Recipe, training: Training, key: Any, first: Any) -> None:
    state, batches = result.state, training.size // training.batch_size
    steps = stalling.trial_steps(
        recipe, state.params, state.epoch, int(result.epochs_run) * batches
    )
    if not steps or result.diverged or result.stopped or np.isnan(first):
        return
    numbers, model = recipe.numbers, (state.params, state.model_state)
    counts = np.int32(steps), np.int32(min(steps, batches))
    better = call_compiled(on_layout, _tried, _bare(training), numbers, model, key, *counts)
    last, tried = (
        float(mean_record(training, numbers, point, key, training.size)["loss"])
        for point in (model, better)
    )
    if stalling.is_large_gain(float(first), np.asarray(result.history["loss"]), last, tried):
        warn(
            f"auto_smg stalled at a loss of {last:.4g}, which {steps} steps with a scale for each "
            f"parameter lowered to {tried:.4g}. {_SWITCH}",
            ConvergenceWarning,
            topic="convergence",
        )


def review_run(result: Result, first_epoch: Any, beginning: Beginning, data: Any = None) -> None:
    # auto_smg has no rate to lower, and takes a clipped gradient for a flat loss.
    is_auto = bool(find_states(result.state.opt_state, AutoState))
    remedy, far = (_SWITCH, _ABOVE) if is_auto else (REMEDY, _FAR)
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
    return f"the loss ended at {np.nanmin(final):.4g}, far above the {start:.4g} at which it began"


def cause_and_remedy(data: Any, remedy: str = REMEDY) -> str:
    if found := first_non_finite(data, "data"):
        return f"The cause: {found}. Fill it in or drop the row."
    return remedy
