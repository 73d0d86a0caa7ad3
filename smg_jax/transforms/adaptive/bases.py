"""The eigenbases of the gradients' covariances, as in SOAP (Vyas and others, ICLR 2025).

An array here is a stack of matrices in blocks; see `matrices.Stack`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from smg_jax._base.dtypes import is_positive
from smg_jax._xla.eigh import eigenvectors
from smg_jax.transforms.adaptive.matrices import Side, Stack

# By default a GPU or TPU multiplies with too few digits for a basis to stay orthogonal.
_product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
# The diagonal is raised by this share. Early covariances have a low rank, and their other
# eigenvectors would be any mixture of entries, however far apart their scales are.
_TIE_BREAK = 0.01


class Sides(NamedTuple):
    """A square matrix for each block of a stack's rows, and of its columns.

    Each has the axes (matrix, block, size, size), or is None if that side has no basis.
    """

    left: jax.Array | None
    right: jax.Array | None

    @classmethod
    def identities(cls, stack: Stack, dtype: DTypeLike) -> "Sides":
        def of(side: Side) -> jax.Array | None:
            if not side.has_basis:
                return None
            return jnp.tile(jnp.eye(side.size, dtype=dtype), (stack.matrices, side.blocks, 1, 1))

        return cls(of(stack.rows), of(stack.columns))

    def turn(self, array: jax.Array) -> jax.Array:
        """leftᵀ · G · right, for each block G."""
        if self.right is not None:
            array = _from_columns(_product(_columns(array), self.right), array.shape)
        if self.left is not None:
            array = _product(self.left.mT, _rows(array)).reshape(array.shape)
        return array

    def turn_back(self, array: jax.Array) -> jax.Array:
        """left · G · rightᵀ."""
        if self.left is not None:
            array = _product(self.left, _rows(array)).reshape(array.shape)
        if self.right is not None:
            array = _from_columns(_product(_columns(array), self.right.mT), array.shape)
        return array

    def covariances_of(self, array: jax.Array) -> "Sides":
        """G·Gᵀ and Gᵀ·G, for the sides that have a basis."""
        rows, columns = _rows(array), _columns(array)
        return Sides(
            None if self.left is None else _product(rows, rows.mT),
            None if self.right is None else _product(columns.mT, columns),
        )


def _rows(array: jax.Array) -> jax.Array:
    """Each block of rows as one wide matrix."""
    return array.reshape(*array.shape[:3], -1)


def _columns(array: jax.Array) -> jax.Array:
    """Each block of columns as one tall matrix."""
    return array.reshape(len(array), -1, *array.shape[3:]).swapaxes(1, 2)


def _from_columns(columns: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return columns.swapaxes(1, 2).reshape(shape)


def turned(bases: list[Sides], arrays: list[jax.Array]) -> list[jax.Array]:
    return list(map(Sides.turn, bases, arrays))


def rotations(covariances: list[Sides]) -> list[Sides]:
    """The eigenvectors of each block. Blocks of one size share a decomposition's program."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(covariances))
    found: dict[int, jax.Array] = {}
    for size in sorted({leaf.shape[-1] for leaf in leaves}):
        blocks = {n: x.reshape(-1, size, size) for n, x in enumerate(leaves) if x.shape[-1] == size}
        vectors = _eigenvectors_or_identity(jnp.concatenate(list(blocks.values())))
        parts = jax.lax.split(vectors, list(map(len, blocks.values())))
        found.update(zip(blocks, parts, strict=True))
    return jax.tree.unflatten(structure, [found[n].reshape(x.shape) for n, x in enumerate(leaves)])


def rotated_basis(basis: jax.Array, rotation: jax.Array) -> jax.Array:
    return _product(basis, rotation)


def rotated_covariance(covariance: jax.Array, rotation: jax.Array) -> jax.Array:
    return _product(rotation.mT, _product(covariance, rotation))


def _eigenvectors_or_identity(covariances: jax.Array) -> jax.Array:
    """The identity keeps the old basis, where there is no gradient or the decomposition fails."""
    identity = jnp.eye(covariances.shape[-1], dtype=covariances.dtype)[None]
    traces = jnp.trace(covariances, axis1=1, axis2=2)[:, None, None]
    is_sound = is_positive(traces) & jnp.isfinite(traces) & _is_finite(covariances)
    scaled = jnp.where(is_sound, covariances, identity) / jnp.where(is_sound, traces, 1)
    scaled += _TIE_BREAK * identity * scaled
    # Largest first. In that order, the next decomposition keeps more digits of the small ones.
    vectors = eigenvectors(scaled)[..., ::-1]
    return jnp.where(is_sound & _is_finite(vectors), vectors, identity)


def _is_finite(blocks: jax.Array) -> jax.Array:
    return jnp.isfinite(blocks).all(axis=(1, 2), keepdims=True)
