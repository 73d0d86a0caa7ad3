"""Finds out whether a loss couples the rows of a batch, as a Cox loss or batch norm does.

If it does not, two batches that exchange their second halves keep the sum of their losses. That
holds for a mean and for a sum, with a penalty, and with noise that is drawn from one key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Numbers, Tree
from smg_jax._driver.devices import DataLayout
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import evaluation_key
from smg_jax.training.data import TrainingData
from smg_jax.training.loss import Variables

ROWS = 8
_TRIALS = 4
# Of the losses' size. It is more if the loss is computed in half precision.
_TOLERANCE = 1e-4


class RowCheck(NamedTuple):
    """`loss` is traced for a batch of `ROWS`."""

    loss: Staged[jax.Array]
    data: TrainingData
    key_kind: str | None

    def couples_rows(self, numbers: Numbers, variables: Variables) -> bool:
        """False if it cannot be measured, or if the user would see that as steps."""
        if self.loss.has_effects:
            return False
        halves = np.random.default_rng(0).integers(self.data.size, size=(4, _TRIALS, ROWS // 2))
        a, b, c, d = halves.astype(np.int32)
        batches = np.block([[a, b], [c, d], [a, d], [c, b]])
        losses = self._measured(numbers, variables, batches).reshape(2, 4, _TRIALS)
        with np.errstate(invalid="ignore"):
            mismatch = losses[:, 0] + losses[:, 1] - losses[:, 2] - losses[:, 3]
            return bool(np.any(np.abs(mismatch) > self._allowance(losses)[:, None]))

    def _allowance(self, losses: np.ndarray) -> np.ndarray:
        """For rounding, at each of the two points."""
        sizes = np.abs(np.where(np.isfinite(losses), losses, 0)).reshape(2, -1).max(axis=1)
        return max(_TOLERANCE, 4 * self.loss.resolution) * sizes

    def _measured(self, numbers: Numbers, variables: Variables, batches: np.ndarray) -> np.ndarray:
        """The batches' losses at the start, and beside it, where no weight is zero."""
        layout, inputs = self.data.layout, (self, numbers, variables)
        if not is_transformed(inputs):
            return np.asarray(layout.call(_losses, *_concrete(inputs), batches, like=0), float)
        if layout != DataLayout() or not self.loss.operations.stands_in:
            return np.full((2, len(batches)), np.nan)
        with jax.core.eval_context():
            return np.asarray(layout.call(_losses, *_concrete(inputs), batches, like=0), float)


def _losses(check: RowCheck, numbers: Numbers, start: Variables, batches: jax.Array) -> jax.Array:
    key = None if check.key_kind is None else evaluation_key(check.key_kind)
    layout = check.data.layout

    def at(shift: jax.Array) -> jax.Array:
        def shifted(x: jax.Array) -> jax.Array:
            pattern = jnp.sin(1 + jnp.arange(x.size, dtype=shift.dtype)).reshape(x.shape)
            return x + cast_like(shift * pattern, x)

        variables = start._replace(params=jax.tree.map(shifted, start.params))
        return jax.lax.map(
            lambda rows: check.loss(numbers, variables, layout.split(check.data.rows(rows)), key),
            batches,
        )

    return layout.replicate(jax.lax.map(at, np.array([0, 0.1], np.float32)))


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
