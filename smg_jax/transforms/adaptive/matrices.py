"""Which matrices a model consists of, and how their sides are cut into blocks."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from smg_jax._base.dtypes import cast

# A model up to this size is one column in one block, so that weights and biases share a basis.
_SMALL_MODEL = 512
_LARGEST_BLOCK = 128
# A longer side, such as a vocabulary, gets no basis.
_LONGEST_SIDE = 4096

LeafShapes: TypeAlias = dict[int, tuple[int, ...]]
"""The shapes of some leaves, by their numbers in the model."""


class Side(NamedTuple):
    """A side of a matrix, padded with zeros to so many `blocks` of one `size`."""

    length: int
    blocks: int
    size: int
    has_basis: bool

    @classmethod
    def of(cls, length: int) -> "Side":
        if not 1 < length <= _LONGEST_SIDE:
            return cls.without_basis(length)
        blocks = math.ceil(length / _LARGEST_BLOCK)
        return cls(length, blocks, math.ceil(length / blocks), has_basis=True)

    @classmethod
    def without_basis(cls, length: int) -> "Side":
        return cls(length, blocks=1, size=length, has_basis=False)

    @property
    def padded(self) -> int:
        return self.blocks * self.size


@dataclasses.dataclass(frozen=True)
class Stack:
    """So many matrices of one shape, which hold the entries of the leaves with these numbers.

    They are one array with the axes (matrix, row block, row, column block, column). So the program
    grows with a model's shapes, and not with its layers.
    """

    leaves: tuple[int, ...]
    matrices: int
    rows: Side
    columns: Side

    @property
    def shape(self) -> tuple[int, ...]:
        rows, columns = self.rows, self.columns
        return self.matrices, rows.blocks, rows.size, columns.blocks, columns.size

    def packed(self, leaves: list[jax.Array]) -> jax.Array:
        rows, columns = self.rows, self.columns
        entries = jnp.concatenate([leaves[number].ravel() for number in self.leaves])
        matrices = entries.reshape(self.matrices, rows.length, columns.length)
        padding = (0, 0), (0, rows.padded - rows.length), (0, columns.padded - columns.length)
        return jnp.pad(matrices, padding).reshape(self.shape)

    def unpacked(self, array: jax.Array, sizes: list[int]) -> dict[int, jax.Array]:
        """Each leaf's entries by its number. `sizes` are those of all leaves."""
        rows, columns = self.rows, self.columns
        matrices = array.reshape(self.matrices, rows.padded, columns.padded)
        entries = matrices[:, : rows.length, : columns.length].ravel()
        parts = jax.lax.split(entries, [sizes[number] for number in self.leaves])
        return dict(zip(self.leaves, parts, strict=True))


def stacks_of(params: optax.Params) -> list[Stack]:
    leaves = enumerate(jax.tree.leaves(params))
    shapes = {number: np.shape(leaf) for number, leaf in leaves if 0 not in np.shape(leaf)}
    size = sum(map(math.prod, shapes.values()))
    if 0 < size <= _SMALL_MODEL:
        return [_as_column(shapes, Side(size, blocks=1, size=size, has_basis=size > 1))]

    # A network's biases and scales gain nothing from a basis, and theirs would cost the most.
    vectors = {number: shape for number, shape in shapes.items() if len(shape) < 2}
    in_vectors = sum(map(math.prod, vectors.values()))
    if not 0 < in_vectors < size / 2:
        return _by_shape(shapes)
    matrices = {number: shape for number, shape in shapes.items() if number not in vectors}
    return [*_by_shape(matrices), _as_column(vectors, Side.without_basis(in_vectors))]


def _as_column(shapes: LeafShapes, rows: Side) -> Stack:
    return Stack(tuple(shapes), matrices=1, rows=rows, columns=Side.of(1))


def _by_shape(shapes: LeafShapes) -> list[Stack]:
    groups: dict[tuple[int, int], list[int]] = {}
    for number, shape in shapes.items():
        groups.setdefault(_as_matrix(shape), []).append(number)
    return [
        Stack(tuple(numbers), len(numbers), Side.of(rows), Side.of(columns))
        for (rows, columns), numbers in sorted(groups.items())
    ]


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """The leading axes against the trailing ones, split as evenly as can be. A vector is a column.

    That sets inputs against outputs in a convolution's kernel, and in attention's with its heads.
    """
    splits = [
        (math.prod(shape[:axes]), math.prod(shape[axes:])) for axes in range(len(shape), -1, -1)
    ]
    return min(splits, key=max)


def packed(stacks: list[Stack], tree: optax.Updates, dtype: DTypeLike) -> list[jax.Array]:
    leaves = [_whole(cast(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return [stack.packed(leaves) for stack in stacks]


def unpacked(stacks: list[Stack], arrays: list[jax.Array], like: optax.Updates) -> optax.Updates:
    leaves, structure = jax.tree.flatten(like)
    sizes = [leaf.size for leaf in leaves]
    for stack, array in zip(stacks, arrays, strict=True):  # Empty leaves are in no stack.
        for number, entries in stack.unpacked(array, sizes).items():
            old = leaves[number]
            leaves[number] = _placed_like(cast(entries, old.dtype).reshape(old.shape), old)
    return jax.tree.unflatten(structure, leaves)


def _whole(leaf: jax.Array) -> jax.Array:
    """Blocks do not follow shards, so on an explicit mesh each device gets all of a leaf."""
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=jax.sharding.PartitionSpec()))


def _placed_like(array: jax.Array, leaf: jax.Array) -> jax.Array:
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(array, sharding) if any(sharding.spec) else array
