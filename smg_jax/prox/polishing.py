"""A few proximal gradient steps on the full loss."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.blocks import mean_over_blocks
from smg_jax._base.checks import check_function, check_inexact, is_traced, positive_integer
from smg_jax._base.dtypes import (
    at_least_float32,
    cast,
    is_positive,
    strongly_typed,
)
from smg_jax._base.examples import checked_examples
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import Batch, Dataset, LossFn
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax._driver.axis_types import stage_on
from smg_jax._driver.devices import DataLayout, find_layout, traced_in_place
from smg_jax._xla.control import choose
from smg_jax._xla.programs import releases_traces
from smg_jax._xla.shards import ModelSums
from smg_jax._xla.staging import Staged
from smg_jax.prox.step import Prox, check_prox, prox_gradient_step

# Refused steps allowed in all. Each shortens the step by a factor of 2 to 100.
_REFUSALS = 40


class _Point(NamedTuple):
    params: optax.Params
    loss: jax.Array
    grads: optax.Updates


@releases_traces
def polish(
    loss_fn: LossFn,
    params: optax.Params,
    data: Dataset,
    prox: Prox,
    *,
    steps: int = 20,
    batch_size: int | None = None,
) -> optax.Params:
    """Turns the noisy last iterate into one with the right zeros.

    It takes proximal gradient steps on the full loss, and keeps only those whose length is safe,
    so loss plus penalty never rises. Each try reads the data once. It works under `jit` and `vmap`.

    Args:
        loss_fn: `loss_fn(params, batch)` is a batch's mean loss, without the penalty.
        params: Where training ended.
        data: As for `fit`.
        prox: The penalty or constraint that training used.
        steps: The number of steps to keep.
        batch_size: To save memory, takes the loss on so many rows at a time, and weights each
            batch by its rows. That is the full loss only if `loss_fn` is a mean over rows.

    Returns:
        The new parameters.
    """
    check_function("loss_fn", loss_fn)
    check_prox(prox)
    check_inexact(params)
    data = checked_examples(data)
    params = strongly_typed(params)
    steps = positive_integer("steps", steps)
    rows = None if batch_size is None else positive_integer("batch_size", batch_size)

    def evaluate(params: optax.Params, data: Dataset) -> _Point:
        def on_block(block: Batch, _: object) -> tuple[jax.Array, optax.Updates]:
            both = jax.value_and_grad(loss_fn)(params, block)
            return jax.tree.map(lambda x: cast(x.conj(), at_least_float32(x)), both)

        loss, grads = mean_over_blocks(on_block, data, rows)
        return _Point(params, loss, grads)

    def trace(layout: DataLayout) -> tuple[Staged[_Point], Staged[optax.Params]]:
        placed_params, placed_data = layout.bring((params, data))
        full = stage_on(layout, evaluate, placed_params, placed_data)
        move = functools.partial(prox_gradient_step, prox)
        return full, stage_on(layout, move, placed_params, full.shapes.grads, full.shapes.loss)

    layout = find_layout(None, data, params)
    with in_place_of_ambient(layout.mesh):
        functions, layout = traced_in_place(trace, layout, (params, data))
        params, loss = layout.call(_descend, *functions, params, data, steps, like=(params, 0))
    if not is_traced(loss) and not jnp.isfinite(loss):
        warn(
            f"polish changed nothing, since the loss is {loss}. Look for NaN in data and params.",
            ConvergenceWarning,
        )
    return params


class _Search(NamedTuple):
    here: _Point
    rate: jax.Array
    kept: jax.Array
    refused: jax.Array


def _descend(
    full: Staged[_Point],
    step: Staged[optax.Params],
    params: optax.Params,
    data: Dataset,
    steps: int,
) -> tuple[optax.Params, jax.Array]:
    first = full(params, data)
    sums = ModelSums.like(first.loss, None)

    def goes_on(search: _Search) -> jax.Array:
        return (search.kept < steps) & (search.refused < _REFUSALS)

    def attempt(search: _Search) -> _Search:
        here, rate, kept, refused = search
        there = full(step(here.params, here.grads, rate), data)
        move = optax.tree.sub(there.params, here.params)
        square, slope = sums.dot(move, move), sums.dot(move, here.grads)
        bend = sums.dot(move, optax.tree.sub(there.grads, here.grads))
        # If the loss stays under this parabola, loss plus penalty falls, whatever the penalty is.
        # For a convex loss `bend` bounds the excess, and is free of the losses' rounding error.
        excess = there.loss - here.loss - slope
        noise = 4 * jnp.finfo(rate.dtype).eps * abs(here.loss)
        excess = jnp.where(excess <= bend + noise, jnp.minimum(excess, bend), excess)
        is_safe = jnp.isfinite(there.loss) & (2 * rate * excess <= square)
        limit = jnp.nan_to_num(jnp.where(is_positive(bend), 0.9 * square / bend, jnp.inf))
        longer = jnp.minimum(limit, 4 * rate)
        shorter = jnp.clip(limit, rate / 100, rate / 2)
        return _Search(
            here=choose(is_safe, there, here),
            rate=jnp.where(is_safe, longer, shorter),
            kept=jnp.where(is_safe & (square == 0), steps, kept + is_safe.astype(kept.dtype)),
            refused=refused + (~is_safe).astype(refused.dtype),
        )

    # The first try is as long as the parameters, whatever their units.
    squares = [sums.dot(x, x) for x in (params, first.grads)]
    length, slope = (jnp.sqrt(jnp.where(is_positive(square), square, 1)) for square in squares)
    rate = length / slope
    start = _Search(first, rate, kept=jnp.int32(0), refused=jnp.int32(0))
    last = jax.lax.while_loop(goes_on, attempt, start).here
    return last.params, last.loss
