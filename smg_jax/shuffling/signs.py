"""Gives each pair's difference δ the sign that keeps their sum s small."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._base.trees import on_leading_axes
from smg_jax._base.types import PyTree, Tree
from smg_jax._xla import variance
from smg_jax._xla.forms import by_form
from smg_jax._xla.shards import ModelSums

# An accelerator decides so many pairs together. Twice as many save few kernels, and compile longer.
_GROUP = 32


class Pairs(NamedTuple):
    """Each pair's δ, and whether the batch completes that pair."""

    deltas: optax.Updates
    are_whole: jax.Array


def signed(
    pairs: Pairs, imbalance: Tree, sums: ModelSums, scan: Callable[..., PyTree]
) -> tuple[Tree, jax.Array]:
    """Returns s after all pairs, and whether each one's ⟨s, δ⟩ was negative."""
    one_pair = functools.partial(_one_pair, sums)
    if len(pairs.are_whole) == 1:
        return one_pair(imbalance, jax.tree.map(lambda x: x[0], pairs))
    return by_form(
        lambda: scan(one_pair, imbalance, pairs), lambda: _in_groups(sums, imbalance, pairs)
    )


def _sign(product: jax.Array, is_whole: jax.Array) -> jax.Array:
    """If ⟨s, δ⟩ < 0, then s ← s + δ, and otherwise s ← s − δ. With a sign of 0, s stays."""
    sign = jnp.where(product < 0, jnp.ones_like(product), -1)
    return jnp.where(is_whole & jnp.isfinite(product), sign, 0)


def _times(sign: jax.Array, values: jax.Array) -> jax.Array:
    """Along the leading axes. Here 0 · NaN is 0."""
    sign = on_leading_axes(sign, values)
    return jnp.where(sign == 0, 0, cast_like(sign, values) * values)


def _one_pair(sums: ModelSums, imbalance: Tree, pair: Pairs) -> tuple[Tree, jax.Array]:
    product = sums.dot(imbalance, pair.deltas)
    sign = _sign(product, pair.are_whole)
    return jax.tree.map(lambda s, x: s + _times(sign, x), imbalance, pair.deltas), product < 0


def _one_group(sums: ModelSums, imbalance: Tree, pairs: Pairs) -> tuple[Tree, jax.Array]:
    """The same signs, without kernels for each pair.

    A pair changes a later one's ⟨s, δ⟩ by the product of their differences. With those products
    at hand the signs follow from a few numbers, and s moves once for the whole group.
    """
    products = jax.vmap(sums.dot, (None, 0))(imbalance, pairs.deltas)
    changes = jnp.triu(sums.gram(pairs.deltas), 1)
    for i in range(len(products) - 1):
        products = _after_a_pair(products, products[i], pairs.are_whole[i], changes[i])
    signs = _sign(products, pairs.are_whole)
    moves = jax.tree.map(lambda x: _times(signs, x).sum(axis=0), pairs.deltas)
    return optax.tree.add(imbalance, moves), products < 0


@functools.partial(jax.jit, inline=True)  # So it is traced once.
def _after_a_pair(
    products: jax.Array, own: jax.Array, is_whole: jax.Array, changes: jax.Array
) -> jax.Array:
    return products + _times(_sign(own, is_whole), changes)


def _in_groups(sums: ModelSums, imbalance: Tree, pairs: Pairs) -> tuple[Tree, jax.Array]:
    count = len(pairs.are_whole)
    if count <= _GROUP:
        return _one_group(sums, imbalance, pairs)

    def grouped(x: jax.Array) -> jax.Array:
        padding = [(0, -count % _GROUP)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(-(-count // _GROUP), _GROUP, *x.shape[1:])

    one_group = functools.partial(_one_group, sums)
    imbalance, keeps = variance.scan(one_group, imbalance, jax.tree.map(grouped, pairs))
    return imbalance, keeps.ravel()[:count]
