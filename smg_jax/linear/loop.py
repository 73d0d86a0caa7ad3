"""The compiled program of a linear sweep: all epochs of all members and seeds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._xla.control import choose
from smg_jax.linear.epoch import Form, Hyperparameters, Iterate, run_epoch
from smg_jax.linear.rows import Rows
from smg_jax.shuffling.orders import Order, epoch_number, hoist_order, order_at
from smg_jax.training.monitoring import Callback, report


class Training(NamedTuple):
    """`hyper.rate` has axes (epoch, member). `kept` lists the columns in `rows`, if not all."""

    rows: Rows
    kept: Any
    width: int
    outputs: int
    hyper: Hyperparameters
    form: Form
    order: Order
    callback: Callback | None
    progress: bool


class Outcome(NamedTuple):
    """Axes (member, seed, …), and (column, output) or (output,) for the iterate's fields."""

    iterate: Iterate
    losses: jax.Array
    diverged: jax.Array
    epochs_run: jax.Array


def train(
    training: Training, keys: jax.Array, first_epochs: jax.Array, start: Iterate | None
) -> Outcome:
    rows, hyper = training.rows, training.hyper
    size, (epochs, members) = len(rows.targets), hyper.rate.shape

    def one_epoch(carry: Any, index: jax.Array) -> tuple[Any, jax.Array]:
        iterates, healthy, epochs_run = carry
        rates = hyper._replace(rate=hyper.rate[index])

        def one_seed(item: Any) -> tuple[Iterate, jax.Array, jax.Array]:
            before, alive, key, first_epoch, fixed_order = item
            order = order_at(training.order, fixed_order, key, first_epoch, index, size)
            after, loss = run_epoch(before, rows, order, rates, training.form)
            alive &= _is_finite(after, loss)
            with jax.numpy_rank_promotion("allow"):
                return choose(alive, after, before), alive, jnp.where(alive, loss, jnp.nan)

        iterates, alive, losses = _map(one_seed, (iterates, healthy, keys, first_epochs, hoisted))
        status = {"loss": losses.T}, healthy, alive
        epoch = epoch_number(first_epochs, index + 1)
        report(training.callback, training.progress, epochs, index, epoch, *status)
        return (iterates, alive, epochs_run + alive.astype(jnp.int32)), losses

    hoisted = jax.vmap(functools.partial(hoist_order, training.order, size=size))(keys)
    shape = len(keys), members
    first = _to_lanes(training, start, *shape), jnp.ones(shape, bool), jnp.zeros(shape, jnp.int32)
    indices = jnp.arange(epochs, dtype=jnp.int32)
    (iterates, healthy, epochs_run), losses = jax.lax.scan(one_epoch, first, indices)
    return Outcome(_from_lanes(training, iterates), losses.T, ~healthy.T, epochs_run.T)


def _map(function: Any, items: Any) -> Any:
    """Seeds take turns, as each has its own order. One alone needs no loop, nor its copies."""
    if len(jax.tree.leaves(items)[0]) > 1:
        return jax.lax.map(function, items)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], items)))


def _is_finite(iterate: Iterate, loss: jax.Array) -> jax.Array:
    weights = jnp.isfinite(iterate.weights).all((0, 1))
    return weights & jnp.isfinite(iterate.intercept).all(0) & jnp.isfinite(loss)


def _to_lanes(training: Training, start: Iterate | None, seeds: int, members: int) -> Iterate:
    kept, dtype = training.kept, training.rows.targets.dtype
    if start is None:
        width = training.width if kept is None else len(kept)
        weights = jnp.zeros((seeds, width, training.outputs, members), dtype)
        return Iterate(weights, weights, weights[:, 0], weights[:, 0])
    if kept is not None:
        weights, anchor = (jnp.take(x, kept, axis=2, mode="fill", fill_value=0) for x in start[:2])
        start = start._replace(weights=weights, anchor=anchor)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), start)


def _from_lanes(training: Training, iterates: Iterate) -> Iterate:
    end = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), iterates)
    if training.kept is None:
        return end
    # Dropped columns read the padding at the end of the kept ones, which stays at zero.
    count = len(training.kept)
    sources = jnp.full(training.width, count - 1, jnp.int32)
    sources = sources.at[training.kept].set(jnp.arange(count, dtype=jnp.int32), mode="drop")

    def widen(compact: jax.Array) -> jax.Array:
        # Member by member, or XLA would widen first and then transpose the large array.
        models = compact.reshape(-1, *compact.shape[2:])
        wide = _map(lambda model: jnp.take(model, sources, axis=0, mode="clip"), models)
        return wide.reshape(*compact.shape[:2], *wide.shape[1:])

    return end._replace(weights=widen(end.weights), anchor=widen(end.anchor))
