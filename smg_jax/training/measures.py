"""What is computed of a member outside its epochs. Each takes the epoch and the numbers first."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Metrics, Numbers, PyTree, Shapes
from smg_jax._xla.control import choose
from smg_jax.training.epoch import TracedEpoch
from smg_jax.training.loss import Variables
from smg_jax.training.outputs import output_params
from smg_jax.training.results import MonitoredState, State
from smg_jax.transforms.evaluation import evaluates_elsewhere

Results = TypeVar("Results")

_SAMPLE_ROWS = 256
# By what share a score may differ between two programs that compute it on the same data.
_ROUNDING = 1e-4


class ForEachMember(Protocol):
    def __call__(self, function: Callable[..., Results], *trees: PyTree, like: Shapes) -> Results:
        """Runs `function(epoch, numbers, *trees)` compiled. Its results are `like` this tree."""


def output_of(state: State, diverged: Array, for_each: ForEachMember) -> Variables:
    """The model that a run returns. A program runs only if the state does not hold it."""
    if isinstance(state, MonitoredState) and state.best.params is not None:
        return Variables(state.best.params, state.best.model_state)
    last = Variables(state.params, state.model_state)
    if state.sampled is None and state.average is None and not evaluates_elsewhere(state.opt_state):
        return last
    return for_each(_output, state, diverged, like=last)


def _output(epoch: TracedEpoch, numbers: Numbers, state: State, diverged: jax.Array) -> Variables:
    return epoch.model_at(numbers, state, output_params(state, diverged))


def sampled_loss(epoch: TracedEpoch, numbers: Numbers, model: Variables) -> jax.Array:
    """On a few rows, which are the same at every call.

    Where it is all but 0, it is what an error in the parameters' fourth digit would make it.
    """

    def at(factor: jax.Array) -> jax.Array:
        own = model._replace(params=jax.tree.map(lambda x: cast_like(factor, x) * x, model.params))
        return epoch.pass_over(numbers, own, epoch.data.mixed_batches(_SAMPLE_ROWS))[1]["loss"]

    exact, beside = jax.lax.map(at, np.array([1, 1.001], np.float32))
    return epoch.data.layout.replicate(jnp.where(beside - exact > jnp.abs(exact), beside, exact))


def rescored(state: State, last: Metrics | None, for_each: ForEachMember) -> State:
    """A saved state, whose best epoch has its score on the present data.

    `last` is the record of the state's last epoch, if that is known.
    """
    if not isinstance(state, MonitoredState):
        return state
    epoch, metrics = for_each(_present_scores, state, last, like=state.best[:2])
    return state._replace(best=state.best._replace(epoch=epoch, metrics=metrics))


def _present_scores(
    epoch: TracedEpoch, numbers: Numbers, state: MonitoredState, last: Metrics | None
) -> tuple[jax.Array, Metrics]:
    """The recorded scores stand unless the data has changed, so a split run equals a whole one.

    If the best parameters were not kept, the present ones and their epoch stand in for them.
    """
    best = state.best
    is_kept = best.params is not None
    model = Variables(best.params, best.model_state) if is_kept else epoch.model_of(numbers, state)
    _, trained = epoch.pass_over(numbers, model, epoch.data.mixed_batches())
    now = epoch.evaluated(numbers, trained, model)

    assert epoch.monitor is not None
    name, sign = epoch.monitor.objective.name, epoch.monitor.objective.sign
    # Without a checksum, a kept epoch's record stands only if it does not flatter.
    has_changed = is_kept & (sign * now[name] > sign * best.metrics[name])
    if epoch.digests is not None:
        earlier, present = state.output_weight, epoch.digests.checksum(epoch.data)
        has_changed = jnp.where(earlier < 0, earlier != present, has_changed)
    # An epoch's training loss is a mean along its way, but any other score can be repeated.
    if name not in trained:
        then: Array = best.metrics[name]
        if not is_kept:
            then = jnp.where(
                best.epoch == state.epoch, then, jnp.nan if last is None else last[name]
            )
        differs = jnp.abs(now[name] - then) > _ROUNDING * jnp.abs(then)
        has_changed = jnp.where(jnp.isnan(then), has_changed, differs)
    has_changed &= ~jnp.isnan(best.metrics["loss"])  # There is no best epoch yet.
    return choose(has_changed, (best.epoch if is_kept else state.epoch, now), best[:2])
