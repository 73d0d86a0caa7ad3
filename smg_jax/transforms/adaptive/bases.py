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
        blocks = _swapped(array)
        if self.right is not None:
            blocks = _products(blocks, self.right[:, None])
        if self.left is not None:
            blocks = _products(self.left.mT[:, :, None], blocks)
        return _swapped(blocks)

    def turn_back(self, array: jax.Array) -> jax.Array:
        """left · G · rightᵀ."""
        return jax.tree.map(jnp.matrix_transpose, self).turn(array)

    def covariances_of(self, array: jax.Array) -> "Sides":
        """G·Gᵀ and Gᵀ·G, for the sides that have a basis."""
        blocks = _swapped(array)
        return Sides(
            None if self.left is None else _products(blocks, blocks.mT).sum(axis=2),
            None if self.right is None else _products(blocks.mT, blocks).sum(axis=1),
        )


def _swapped(array: jax.Array) -> jax.Array:
    """To the axes (matrix, row block, column block, row, column), or back."""
    return array.swapaxes(2, 3)


def _products(first: jax.Array, second: jax.Array) -> jax.Array:
    """Block by block, so that a stack's products have one shape. A GPU is tuned for each shape."""
    blocks = jnp.broadcast_shapes(first.shape[:3], second.shape[:3])
    first, second = (
        jnp.broadcast_to(x, blocks + x.shape[3:]).reshape(-1, *x.shape[3:]) for x in (first, second)
    )
    product = _product(first, second)
    return product.reshape(blocks + product.shape[1:])


def turned(bases: list[Sides], arrays: list[jax.Array]) -> list[jax.Array]:
    return list(map(Sides.turn, bases, arrays))


def renewed(bases: list[Sides], covariances: list[Sides]) -> tuple[list[Sides], ...]:
    """The rotations to the covariances' eigenvectors, and both arguments after them.

    Blocks of one size are taken together, and so share a program.
    """
    leaves, structure = jax.tree.flatten(bases)
    pairs = list(map(jnp.stack, zip(leaves, jax.tree.leaves(covariances), strict=True)))
    found: dict[int, jax.Array] = {}
    for size in sorted({leaf.shape[-1] for leaf in leaves}):
        own = {n: x.reshape(2, -1, size, size) for n, x in enumerate(pairs) if x.shape[-1] == size}
        basis, covariance = jnp.concatenate(list(own.values()), axis=1)
        turn = _eigenvectors_or_identity(jax.lax.stop_gradient(covariance))
        new = turn, _product(basis, turn), _product(turn.mT, _product(covariance, turn))
        parts = jax.lax.split(jnp.stack(new), [x.shape[1] for x in own.values()], axis=1)
        found.update(zip(own, parts, strict=True))
    return tuple(
        jax.tree.unflatten(structure, [found[n][i].reshape(x.shape) for n, x in enumerate(leaves)])
        for i in range(3)
    )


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
