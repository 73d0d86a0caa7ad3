"""Finds out whether a loss couples the rows of a batch, as a Cox loss or batch norm does.

If it does not, two batches that exchange their second halves keep the sum of their losses. That
holds for a mean and for a sum, with a penalty, and with noise that is drawn from one key. Whether
it is a mean shows beside the losses of its single rows. Every row takes part in such a *trial*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_traced, is_transformed
from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Batch, Dataset, Numbers, Tree
from smg_jax._driver.devices import DataLayout, find_layout
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import evaluation_key
from smg_jax.training.balancing import for_each_row
from smg_jax.training.loss import Variables

ROWS = 8
_LEAST_TRIALS = 32
# Trials go side by side, up to so many, and so many bytes.
_AT_ONCE = 16
_BYTES = 64 << 20
# How far beside the start to try, where no weight is zero. Where a loss is not finite, the next.
_SHIFTS = 0.1, 0.001, 0.00001
# A difference under this share of the losses is none. Half precision makes it more.
_TOLERANCE = 1e-4
# So many of the largest differences are measured again, at so many points that are this close.
_SUSPECTS, _REPEATS, _NEARBY = 16, 16, 0.05
# By how many standard deviations a difference must stand out from rounding, or from chance.
_BEYOND_NOISE = 6


class RowCheck(NamedTuple):
    """`loss` is traced for a batch of `ROWS`. With `single`, for one row, it must be their mean.

    The `arrays` hold `size` examples.
    """

    loss: Staged[jax.Array]
    single: Staged[jax.Array] | None
    arrays: Dataset
    size: Array
    layout: DataLayout
    key_kind: str | None

    @property
    def can_be_tried(self) -> bool:
        """Not on unknown values, nor if the user would take the calls for steps."""
        has_place = self.layout == DataLayout(form=self.layout.form) or not is_transformed(self)
        return has_place and not is_traced(self) and not self.loss.calls_back

    def fails(self, numbers: Numbers, variables: Variables) -> bool:
        size = int(self.size)
        trials = max(-(-size // (2 * ROWS)), _LEAST_TRIALS)
        rows = np.random.default_rng(0).permutation(trials * 2 * ROWS).reshape(trials, -1) % size
        inputs = _concrete((numbers, variables))
        for shift in _SHIFTS:
            found = self._losses(*inputs, rows, shift)
            if self._stands_out(inputs, rows, shift, found):
                return True
            if not len(rows := rows[~np.isfinite(found).all(axis=1)]):
                break
        return False

    def _stands_out(
        self, inputs: tuple[Numbers, Variables], rows: np.ndarray, shift: float, found: np.ndarray
    ) -> bool:
        """Large terms that cancel leave few digits, or show their rounding when the point moves."""
        found = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, 0)
        differences, losses = _differences(found), found[:, :4]
        resolutions = np.array([self.loss.resolution(size=1), self.loss.resolution()])
        sizes, digit = np.abs(losses).max(axis=1, keepdims=True), _last_digit(losses)[:, None]
        # A GPU keeps denormals, which have fewer digits.
        allowed = np.maximum(4 * resolutions, _TOLERANCE) * sizes + np.finfo(np.float32).tiny
        has_cancelled = digit > 16 * resolutions[0] * sizes  # Fewer zero bits are often chance.
        allowed += np.where(has_cancelled, _BEYOND_NOISE * digit, 0)
        if self.key_kind is not None:  # A random loss is the mean of its rows only on average.
            excess = differences[:, 1]
            chance = _BEYOND_NOISE * excess.std() / len(excess) ** 0.5
            if abs(excess.mean()) > chance + allowed[:, 1].mean():
                return True
            allowed[:, 1] = np.inf
        ratios = (np.abs(differences) / allowed).max(axis=1)
        if ratios.max() <= 1:
            return False
        suspects = np.argsort(-ratios)[:_SUSPECTS]
        shifts = shift * (1 + np.linspace(0, _NEARBY, _REPEATS))
        again = [self._losses(*inputs, rows[suspects], own) for own in shifts]
        with np.errstate(invalid="ignore"):
            spread = _differences(np.array(again))
            mean, noise = spread.mean(axis=0), spread.std(axis=0)
            return bool(np.any(np.abs(mean) > allowed[suspects] + _BEYOND_NOISE * noise))

    def _losses(
        self, numbers: Numbers, variables: Variables, rows: np.ndarray, shift: float
    ) -> np.ndarray:
        """For each trial: those of its four batches, and the first one's excess over its rows."""
        at_once = int(np.clip(_BYTES // (16 * self.loss.numbers), 1, _AT_ONCE))
        blocks = np.resize(rows.astype(np.int32), (-(-len(rows) // at_once), at_once, 2 * ROWS))
        arguments = _trials, self, numbers, variables, blocks, np.float32(shift)
        if is_transformed(self):
            with jax.core.eval_context():
                found = find_layout(None, (), self).call(*arguments, like=0)
        else:
            found = self.layout.call(*arguments, like=0)
        return np.asarray(found, float).reshape(-1, 5)[: len(rows)]


def _differences(found: np.ndarray) -> np.ndarray:
    """The change of the sum by the exchange, and the excess."""
    ab, cd, ad, cb, excess = np.moveaxis(found, -1, 0)
    return np.stack([ab + cd - ad - cb, excess], axis=-1)


def _last_digit(losses: np.ndarray) -> np.ndarray:
    """For each trial, the largest power of 2 of which one of its losses is a multiple."""
    fractions, exponents = np.frexp(losses)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.ldexp(digits & -digits, exponents - 53).max(axis=1)


def _trials(
    check: RowCheck, numbers: Numbers, start: Variables, blocks: jax.Array, shift: jax.Array
) -> jax.Array:
    layout, key = check.layout, None if check.key_kind is None else evaluation_key(check.key_kind)

    def shifted(x: jax.Array) -> jax.Array:
        pattern = jnp.sin(1 + jnp.arange(x.size, dtype=shift.dtype)).reshape(x.shape)
        return x + cast_like(shift * pattern, x)

    variables = start._replace(params=jax.tree.map(shifted, start.params))

    def loss(batch: Batch, key: jax.Array | None = key) -> jax.Array:
        return check.loss(numbers, variables, layout.split(batch), key)

    def excess(batch: Batch, row: jax.Array) -> jax.Array:
        assert check.single is not None
        own = None if key is None else jax.random.fold_in(key, row)
        return loss(batch, own) - for_each_row(check.single, numbers, variables, batch, own).mean()

    def trial(rows: jax.Array, number: jax.Array) -> jax.Array:
        a, b, c, d = jnp.split(rows, 4)
        batches = layout.gather(check.arrays, jnp.block([[a, b], [c, d], [a, d], [c, b]]))
        losses = jax.vmap(loss)(batches)
        first = jax.tree.map(lambda x: x[0], batches)
        more = jnp.zeros_like(losses[0]) if check.single is None else excess(first, number)
        return jnp.append(losses, more)

    places = jnp.arange(blocks[..., 0].size, dtype=jnp.int32).reshape(blocks.shape[:2])
    return layout.replicate(jax.lax.map(lambda block: jax.vmap(trial)(*block), (blocks, places)))


def _concrete(tree: Tree) -> Tree:
    """A mean over rows is one at any parameters, so zeros can stand in for those not yet known."""

    def known(leaf: Array | jax.ShapeDtypeStruct) -> Array:
        if not isinstance(leaf, jax.ShapeDtypeStruct) and not is_traced(leaf):
            return leaf
        with jax.core.eval_context():
            return jnp.zeros(leaf.shape, leaf.dtype)

    return jax.tree.map(known, tree)
