"""The driver's method for linear models. A sweep's configs lie side by side in SIMD lanes.

Inside the driver an iterate has the axes (seed, column, output, config), or no column axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Array
from smg_jax._driver.jobs import EpochEnd
from smg_jax._xla.control import map_in_turn
from smg_jax.linear.epoch import Form, Hyperparameters, Iterate, run_epoch
from smg_jax.linear.rows import Rows
from smg_jax.shuffling.orders import Shuffle


class Lanes(NamedTuple):
    """`axes` are those of the members: (config, seed), or none for one run."""

    rows: Rows
    hyper: Hyperparameters
    form: Form
    order: str | None
    shuffle: Shuffle
    axes: tuple[int, ...]

    def epoch(
        self, state: Iterate, inputs: tuple[jax.Array, jax.Array | None], number: jax.Array
    ) -> EpochEnd:
        rate, row = inputs
        hyper = self.hyper._replace(rate=rate)
        size = len(self.rows.targets)

        def one_seed(before: Iterate, shuffle: Shuffle) -> tuple[Iterate, jax.Array, jax.Array]:
            order = shuffle.order(self.order, row, number, size)
            after, loss = run_epoch(before, self.rows, order, hyper, self.form)
            finite = jnp.isfinite(after.weights).all((0, 1)) & jnp.isfinite(after.intercept).all(0)
            return after, loss, finite & jnp.isfinite(loss)

        # Seeds take turns, as each has its own order.
        state, loss, finite = map_in_turn(one_seed, state, self.shuffle)
        loss, finite = loss.T.reshape(self.axes), finite.T.reshape(self.axes)
        return EpochEnd(state, {"loss": loss}, finite, jnp.zeros_like(finite))


def on_lanes(flags: jax.Array, leaf: jax.Array) -> jax.Array:
    seeds, *between, configs = leaf.shape
    return flags.reshape(configs, seeds).T.reshape(seeds, *(1 for _ in between), configs)


class ModelShape(NamedTuple):
    """How an iterate looks to the user. `kept` lists the columns in the lanes, if not all."""

    axes: tuple[int, ...]
    width: int
    outputs: tuple[int, ...]
    kept: Array | None

    def to_lanes(self, start: Iterate) -> Iterate:
        members = self.axes or (1, 1)
        start = _reshape(start, (*members, self.width, -1), (*members, -1))
        if self.kept is not None:
            weights, anchor = (
                jnp.take(x, self.kept, 2, mode="fill", fill_value=0) for x in start[:2]
            )
            start = start._replace(weights=weights, anchor=anchor)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), start)

    def zeros(self, dtype: np.dtype) -> Iterate:
        configs, seeds = self.axes or (1, 1)
        outputs = math.prod(self.outputs)
        width = self.width if self.kept is None else len(self.kept)
        matrix, vector = (seeds, width, outputs, configs), (seeds, outputs, configs)
        return Iterate(*(jnp.zeros(shape, dtype) for shape in (matrix, matrix, vector, vector)))

    def from_lanes(self, iterate: Iterate) -> Iterate:
        end = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), iterate)
        if self.kept is not None:
            # Dropped columns read the padding at the end of the kept ones, which stays at zero.
            count = len(self.kept)
            sources = jnp.full(self.width, count - 1, jnp.int32)
            sources = sources.at[self.kept].set(jnp.arange(count, dtype=jnp.int32), mode="drop")

            def widen(compact: jax.Array) -> jax.Array:
                # Member by member, or XLA would widen first and then transpose the large array.
                models = compact.reshape(-1, *compact.shape[2:])
                return map_in_turn(lambda model: jnp.take(model, sources, 0, mode="clip"), models)

            end = end._replace(weights=widen(end.weights), anchor=widen(end.anchor))
        return _reshape(end, (*self.axes, self.width, *self.outputs), (*self.axes, *self.outputs))


def _reshape(iterate: Iterate, matrix: tuple[int, ...], vector: tuple[int, ...]) -> Iterate:
    return Iterate(*map(jnp.reshape, iterate, (matrix, matrix, vector, vector)))
