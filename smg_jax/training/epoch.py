"""One epoch: a scan over a permutation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from smg_jax._dtypes import cast_like
from smg_jax._xla.one_kernel import one_kernel
from smg_jax.training.devices import DataLayout
from smg_jax.training.objective import Metrics, Objective
from smg_jax.training.results import RunState

# Rows are gathered a block at a time, so that their cache misses overlap instead of stalling
# each step. The block must still fit in cache.
_BLOCK_ROWS = 256
_BLOCK_BYTES = 1 << 19


def run_epoch(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    state: RunState,
    data: Any,
    order: jax.Array,
    key: jax.Array,
    batch_size: int,
    layout: DataLayout,
) -> tuple[RunState, Metrics]:
    """Visits every example once. Returns the new state and the means of the batches' records."""

    def step(carry: Any, item: Any, *, last: bool = False) -> tuple[Any, Metrics]:
        (params, opt_state, model_state), (batch, number) = carry, item
        step_key = jax.random.fold_in(key, number) if objective.with_key else None
        grads, model_state, record = objective.gradient(
            params, model_state, layout.split(batch), step_key
        )
        updates, opt_state = optimizer.update(
            grads,
            opt_state,
            params,
            batch_weight=len(jax.tree.leaves(batch)[0]),
            end_of_epoch=last,
            value=record["loss"],
        )
        params = jax.tree.map(lambda p, u: p + cast_like(u, p), params, updates)
        # A traced hyperparameter widens some optimizers' states, which a loop cannot allow.
        opt_state = jax.tree.map(cast_like, opt_state, carry[1])
        return (params, opt_state, model_state), record

    def run_block(carry: Any, block: tuple[jax.Array, jax.Array]) -> tuple[Any, Metrics]:
        indices, numbers = block
        items = layout.gather(data, indices), numbers if objective.with_key else None
        carry, records = one_kernel(functools.partial(jax.lax.scan, step), carry, items)
        return carry, _total(records)

    # The last step stands apart: it may be short, and the optimizer learns while tracing that it
    # ends the epoch, so no other step selects an anchor.
    steps = (len(order) - 1) // batch_size
    carry = state.params, state.opt_state, state.model_state
    batches = order[: steps * batch_size].reshape(steps, batch_size)
    carry, totals = _in_blocks(run_block, carry, batches, _steps_per_block(data, batch_size))
    last_batch = layout.gather(data, order[steps * batch_size :])
    (params, opt_state, model_state), record = step(carry, (last_batch, steps), last=True)
    means = jax.tree.map(lambda *parts: sum(parts) / (steps + 1), record, *totals)
    return state._replace(params=params, opt_state=opt_state, model_state=model_state), means


def _in_blocks(
    run_block: Callable[..., tuple[Any, Metrics]], carry: Any, batches: jax.Array, limit: int
) -> tuple[Any, list[Metrics]]:
    steps = len(batches)
    items = batches, jnp.arange(steps, dtype=jnp.int32)
    # Neither part is left empty, so that the program has one form for all sizes of data.
    length = max(min(limit, steps - 1), 1)
    whole = steps if limit == 1 else max(steps - 1, 0) // length * length
    totals = []
    if whole:
        blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, length, *x.shape[1:]), items)
        carry, block_totals = jax.lax.scan(run_block, carry, blocks)
        totals.append(_total(block_totals))
    if whole < steps:
        carry, total = run_block(carry, jax.tree.map(lambda x: x[whole:], items))
        totals.append(total)
    return carry, totals


def _steps_per_block(data: Any, batch_size: int) -> int:
    row_bytes = sum(x.size // len(x) * x.dtype.itemsize for x in jax.tree.leaves(data))
    steps = min(_BLOCK_ROWS, _BLOCK_BYTES // max(row_bytes, 1)) // batch_size
    # Large batches gain nothing from blocks, and a remainder block compiles the step once more.
    return steps if steps > 8 else 1


def _total(records: Metrics) -> Metrics:
    return jax.tree.map(lambda values: values.sum(axis=0), records)
