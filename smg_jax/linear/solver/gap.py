"""The duality gap between the weights and the rows' slopes: a term for each row and column.

Without an L2 term that gap is infinite, or falls only with the square root of the true one. So a
weak spring ties each weight to where it is now. The gap is zero at the optimum and nowhere else.
It bounds the true gap as long as the objective curves more than the springs in every direction.
"""

from typing import Any

import jax
import jax.numpy as jnp

from smg_jax.linear.losses import LOSSES


def soft_threshold(w: jax.Array, by: Any) -> jax.Array:
    """With selects, since a minimum or maximum would also test for NaN."""
    inside = jnp.where(w < by, w, by)
    return w - jnp.where(inside > -by, inside, -by)


def curvature_between(loss: str, old: jax.Array, new: jax.Array) -> Any:
    """The loss's highest second derivative between two slopes."""
    if loss not in ("logistic", "softmax"):
        return LOSSES[loss].curvature
    # A slope's size is a probability p or its complement, and the curvature is p·(1 − p).
    old, new = jnp.abs(old), jnp.abs(new)
    nearest = jnp.clip(0.5, jnp.minimum(old, new), jnp.maximum(old, new))
    curvature = nearest * (1 - nearest)
    return curvature[0] if loss == "logistic" else 2 * curvature.max(axis=0)


def conjugate(loss: str, slopes: jax.Array, label: jax.Array) -> jax.Array:
    """The loss's convex conjugate: the highest slopes·z − loss(z) over all z."""
    if loss == "squared":
        return slopes[0] * (label + slopes[0] / 2)
    if loss == "squared_hinge":
        return slopes[0] * (label + slopes[0] / 4)
    if loss == "logistic":
        shares = jnp.stack([jnp.abs(slopes[0]), 1 - jnp.abs(slopes[0])])
    else:
        shares = slopes + (jnp.arange(len(slopes), dtype=label.dtype) == label).astype(slopes.dtype)
    return (shares * jnp.log(jnp.maximum(shares, 1e-300))).sum()


def column_gap(w: jax.Array, anchor: jax.Array, springs: Any, l2: Any, l1: Any) -> jax.Array:
    """How far anchor·w + penalty(w) could fall against the springs."""
    pull = springs * w - anchor
    best = soft_threshold(pull, l1) / (l2 + springs)
    smooth = (w - best) * (anchor + l2 / 2 * (w + best) - springs / 2 * (w - best))
    return smooth + l1 * (jnp.abs(w) - jnp.abs(best))
