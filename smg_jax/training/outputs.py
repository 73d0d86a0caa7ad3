"""The outputs, each kept up to date with at most one extra copy of the parameters."""

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import at_least_float32, cast, cast_like
from smg_jax._base.types import Array, Metrics, ModelState, PRNGKey
from smg_jax._xla.control import choose
from smg_jax.training.results import Best, MonitoredState, RunState, State
from smg_jax.transforms.evaluation import eval_params


def initial_state(
    params: optax.Params, opt_state: optax.OptState, model_state: ModelState, output: str
) -> RunState:
    widened = jax.tree.map(lambda p: cast(p, at_least_float32(p)), params)
    return RunState(
        params=params,
        opt_state=opt_state,
        model_state=model_state,
        epoch=jnp.zeros((), jnp.int32),
        sampled=params if output == "sampled" else None,
        average=widened if output == "average" else None,
        output_weight=jnp.zeros((), jnp.result_type(float)),
    )


def with_best(state: State, blank: Metrics, keep_params: bool) -> MonitoredState:
    """Starts to look for the best epoch. `blank` is a record of NaN."""
    best = Best(state.epoch, blank, params=None, model_state=None)
    if keep_params:
        best = best._replace(params=state.params, model_state=state.model_state)
    return MonitoredState(**without_best(state)._asdict(), best=best)


def without_best(state: State) -> RunState:
    return RunState._make(state[: len(RunState._fields)])


def finish_epoch(before: State, after: State, weight: Array | None, key: PRNGKey | None) -> State:
    """Counts the epoch that led from `before` to `after`, and adds it to the output.

    The `key` is given if the output is sampled.
    """
    weight = jnp.ones_like(before.output_weight) if weight is None else weight
    total = before.output_weight + weight
    share = weight / jnp.maximum(total, jnp.finfo(total.dtype).tiny)
    sampled, average = before.sampled, before.average
    if key is not None:
        # Reservoir sampling: each epoch's start survives with probability weight / final total.
        start = eval_params(before.opt_state, before.params)
        sampled = choose(jax.random.uniform(key, (), share.dtype) < share, start, sampled)
    if average is not None:

        def extend(mean: jax.Array, param: jax.Array) -> jax.Array:
            new = cast_like(param, mean)
            return jnp.where(share == 1, new, mean + cast_like(share, mean) * (new - mean))

        average = jax.tree.map(extend, average, eval_params(after.opt_state, after.params))
    epoch = jnp.asarray(optax.safe_increment(before.epoch))
    return after._replace(epoch=epoch, sampled=sampled, average=average, output_weight=total)


def output_params(state: State, diverged: jax.Array) -> optax.Params:
    """For any output but the best. Until an epoch has had a weight, it is the last point."""
    last = eval_params(state.opt_state, state.params)
    kept = state.average if state.sampled is None else state.sampled
    if kept is None:
        return last
    return choose(diverged | (state.output_weight == 0), last, jax.tree.map(cast_like, kept, last))
