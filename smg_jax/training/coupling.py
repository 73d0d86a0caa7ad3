"""Finds out whether a loss couples the rows of a batch, as a Cox loss or batch norm does.

If it does not, two batches that exchange their second halves keep the sum of their losses. That
holds for a mean and for a sum, with a penalty, and with noise that is drawn from one key. Whether
it is a mean shows beside the losses of its single rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Numbers, Tree
from smg_jax._driver.devices import DataLayout, find_layout
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import evaluation_key
from smg_jax.training.balancing import single_gradients
from smg_jax.training.data import TrainingData
from smg_jax.training.loss import Gradient, Variables

ROWS = 8
_TRIALS = 8
# By how many standard errors a random loss must differ from the mean of its rows.
_BEYOND_CHANCE = 6
# Of the losses' size. It is more if the loss is computed in half precision.
_TOLERANCE = 1e-4


class RowCheck(NamedTuple):
    """`loss` is traced for a batch of `ROWS`. With `single`, for one row, it must be their mean."""

    loss: Staged[jax.Array]
    single: Staged[Gradient] | None
    data: TrainingData
    key_kind: str | None

    def fails(self, numbers: Numbers, variables: Variables) -> bool:
        """False if it cannot be measured, or if the user would see that as steps."""
        if self.loss.has_effects:
            return False
        halves = np.random.default_rng(0).integers(self.data.size, size=(4, _TRIALS, ROWS // 2))
        a, b, c, d = halves.astype(np.int32)
        batches = np.block([[a, b], [c, d], [a, d], [c, b]])
        losses, excess = self._measured(numbers, variables, batches)
        sizes = np.abs(np.where(np.isfinite(losses), losses, 0)).max(axis=1, keepdims=True)
        rounding = max(_TOLERANCE, 4 * self.loss.resolution) * sizes
        rounding += np.finfo(np.float32).tiny  # A GPU keeps denormals, which have fewer digits.
        with np.errstate(invalid="ignore"):
            ab, cd, ad, cb = np.split(losses, 4, axis=1)
            if self.key_kind is not None:
                error = excess.std(axis=1, keepdims=True) / len(batches) ** 0.5
                excess = np.abs(excess.mean(axis=1, keepdims=True)) - _BEYOND_CHANCE * error
                excess = np.maximum(excess, 0)
            return bool(np.any(np.abs(np.hstack([ab + cd - ad - cb, excess])) > rounding))

    def _measured(self, numbers: Numbers, variables: Variables, batches: np.ndarray) -> np.ndarray:
        """The batches' losses, and their excess over the mean of their rows.

        Each is taken at the start, and beside it, where no weight is zero.
        """
        layout, inputs = self.data.layout, (self, numbers, variables)
        if not is_transformed(inputs):
            return np.asarray(layout.call(_losses, *_concrete(inputs), batches, like=0), float)
        if layout != DataLayout(form=layout.form) or not self.loss.operations.stands_in:
            return np.full((2, 2, len(batches)), np.nan)
        with jax.core.eval_context():
            layout = find_layout(None, (), ())
            return np.asarray(layout.call(_losses, *_concrete(inputs), batches, like=0), float)


def _losses(check: RowCheck, numbers: Numbers, start: Variables, batches: jax.Array) -> jax.Array:
    layout, single = check.data.layout, check.single
    key = None if check.key_kind is None else evaluation_key(check.key_kind)

    def of_batch(variables: Variables, rows: jax.Array, number: jax.Array) -> jax.Array:
        batch = check.data.rows(rows)
        loss = check.loss(numbers, variables, layout.split(batch), key)
        if single is None:
            return jnp.stack([loss, jnp.zeros_like(loss)])
        own = None if key is None else jax.random.fold_in(key, number)
        singles = single_gradients(single, numbers, variables, batch, own).record["loss"]
        whole = loss if own is None else check.loss(numbers, variables, layout.split(batch), own)
        return jnp.stack([loss, whole - singles.mean()])

    def at(shift: jax.Array) -> jax.Array:
        def shifted(x: jax.Array) -> jax.Array:
            pattern = jnp.sin(1 + jnp.arange(x.size, dtype=shift.dtype)).reshape(x.shape)
            return x + cast_like(shift * pattern, x)

        variables = start._replace(params=jax.tree.map(shifted, start.params))
        items = batches, jnp.arange(len(batches))
        return jax.lax.map(lambda item: of_batch(variables, *item), items)

    measured = jax.lax.map(at, np.array([0, 0.1], np.float32))
    return layout.replicate(jnp.moveaxis(measured, -1, 0))


def _concrete(tree: Tree) -> Tree:
    """Whether a loss couples rows hardly depends on values, so unknown ones are made up."""
    rng = np.random.default_rng(0)

    def made_up(leaf: Array | jax.ShapeDtypeStruct) -> Array:
        if not isinstance(leaf, jax.ShapeDtypeStruct) and not is_traced(leaf):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), leaf.shape)
        values = rng.random(leaf.shape, np.float32)
        is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return np.asarray(values if is_inexact else np.round(values)).astype(leaf.dtype)

    return jax.tree.map(made_up, tree)
