"""Sums over all entries of a model, also where a caller's `shard_map` has cut it into shards."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike, DTypeLike

from smg_jax._base.dtypes import at_least_float32, cast, product
from smg_jax._base.types import PyTree
from smg_jax._xla.control import computed_once
from smg_jax._xla.joint_sums import joint_sums
from smg_jax._xla.variance import varying_axes


class ModelSums(NamedTuple):
    """Sums in `dtype`. Along the mesh axes in `separate`, each device trains a model of its own."""

    dtype: DTypeLike
    separate: frozenset[str]

    @classmethod
    def like(cls, scalar: jax.Array, loss: ArrayLike | None) -> "ModelSums":
        """Shards of one model agree in the loss, and in a `scalar` of the optimizer's state."""
        separate = varying_axes(scalar) | (frozenset() if loss is None else varying_axes(loss))
        return cls(scalar.dtype, separate)

    def total(self, term: Callable[..., jax.Array], *trees: PyTree) -> jax.Array:
        """The sum of `term` over all entries. It takes a leaf of each tree."""
        terms = jax.tree.leaves(jax.tree.map(term, *trees))
        return sum(map(self._sum_of_leaf, terms), jnp.zeros((), self.dtype))

    def by_leaf(self, *trees: PyTree) -> list[jax.Array]:
        """For each tree, a vector with the sum of each leaf's entries."""
        leaves = [[cast(x, self.dtype) for x in jax.tree.leaves(tree)] for tree in trees]
        alike: dict[tuple[object, ...], list[int]] = {}
        for number, own in enumerate(leaves):
            alike.setdefault(tuple(map(jax.typeof, own)), []).append(number)
        found = {}
        for numbers in alike.values():
            sums = joint_sums(list(zip(*(leaves[number] for number in numbers), strict=True)))
            for place, number in enumerate(numbers):
                totals = map(self._over_shards, [own[place] for own in sums], leaves[number])
                found[number] = jnp.array(list(totals), self.dtype)
        return [found[number] for number in range(len(trees))]

    def dot(self, first: PyTree, second: PyTree) -> jax.Array:
        """The real inner product."""

        def terms(a: jax.Array, b: jax.Array) -> jax.Array:
            dtype = at_least_float32(a, b)
            return product(cast(a, dtype), cast(b, dtype))

        return self.total(terms, first, second)

    def gram(self, rows: PyTree) -> jax.Array:
        """`dot` of every two entries along the leading axis, with all digits."""

        def products(leaf: jax.Array) -> jax.Array:
            axes = tuple(range(1, leaf.ndim))
            sharding = jax.typeof(leaf).sharding
            whole = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
            own = jnp.tensordot(
                leaf, leaf.conj(), (axes, axes), precision="highest", out_sharding=whole
            )
            return self._over_shards(cast(own.real, self.dtype), leaf)

        return functools.reduce(jnp.add, map(products, jax.tree.leaves(rows)))

    def any(self, tree: PyTree) -> jax.Array:
        """Whether any entry is not 0."""
        return computed_once(self.total(jnp.abs, tree) > 0)

    def size(self, tree: PyTree) -> float:
        """The number of entries. JAX would take a Python integer for an int32, which overflows."""
        leaves = jax.tree.leaves(tree)
        return float(sum(x.size * jax.lax.axis_size(self.shard_axes(x)) for x in leaves))

    def _sum_of_leaf(self, leaf: jax.Array) -> jax.Array:
        return self._over_shards(cast(leaf.sum(), self.dtype), leaf)

    def _over_shards(self, own: jax.Array, leaf: jax.Array) -> jax.Array:
        return jax.lax.psum(own, axes) if (axes := self.shard_axes(leaf)) else own

    def shard_axes(self, leaf: jax.Array) -> tuple[str, ...]:
        return tuple(sorted(varying_axes(leaf) - self.separate))
