"""The penalties and constraints themselves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_function, check_non_negative
from smg_jax._base.dtypes import at_least_float32, cast, cast_like, safe_sqrt
from smg_jax.prox.step import Prox


def l1(strength: ArrayLike, *, mask: Any = None) -> Prox:
    """The penalty strength·‖w‖₁, which makes weights exactly zero.

    Examples:
        >>> l1(0.5)(jnp.array([2.0, -0.25]), 1.0).tolist()
        [1.5, 0.0]
    """
    check_non_negative("strength", strength)
    return _by_leaf(lambda w, step: _shrink(w, jnp.abs(w), step * cast_like(strength, step)), mask)


def elastic_net(l1: ArrayLike, l2: ArrayLike, *, mask: Any = None) -> Prox:
    """The penalty l1·‖w‖₁ + (l2/2)·‖w‖²."""
    check_non_negative("l1", l1)
    check_non_negative("l2", l2)

    def shrink(w: jax.Array, step: jax.Array) -> jax.Array:
        sparse = _shrink(w, jnp.abs(w), step * cast_like(l1, step))
        return sparse / cast_like(1 + step * cast_like(l2, step), w)

    return _by_leaf(shrink, mask)


def group_l2(strength: ArrayLike, axis: int | tuple[int, ...] | None, *, mask: Any = None) -> Prox:
    """The group lasso: strength times the sum of the groups' norms. It zeroes whole groups.

    Args:
        strength: The penalty's weight.
        axis: The axes over which each norm is taken, or None for whole leaves. For a kernel of
            shape (inputs, outputs), 1 makes a group of each input's weights.
        mask: Which leaves to penalise.
    """
    check_non_negative("strength", strength)

    def shrink(w: jax.Array, step: jax.Array) -> jax.Array:
        if axis is not None and not all(-w.ndim <= a < w.ndim for a in np.atleast_1d(axis)):
            raise ValueError(
                f"group_l2 has axis={axis}, but a leaf has shape {w.shape}. Leave it out, as with "
                "mask=lambda params: jax.tree.map(lambda p: p.ndim > 1, params)."
            )
        norms = safe_sqrt((w * w.conj()).real.sum(axis, keepdims=True))
        return _shrink(w, norms, step * cast_like(strength, step))

    return _by_leaf(shrink, mask)


def projection(project: Callable[..., Any], *args: Any, mask: Any = None, **kwargs: Any) -> Prox:
    """A constraint, from any function of `optax.projections`.

    Args:
        project: Called as `project(params, *args, **kwargs)`, on all unmasked leaves at once.
        *args: Its further arguments, such as the bounds of a box.
        mask: Which leaves to constrain. The others are None in the tree that `project` gets.
        **kwargs: Its keywords.

    Examples:
        >>> box = projection(optax.projections.projection_box, 0.0, 1.0)
        >>> box(jnp.array([2.0, -0.25]), 1.0).tolist()
        [1.0, 0.0]
    """
    check_function("project", project)
    return _masked(lambda params, _: project(params, *args, **kwargs), mask)


def _shrink(w: jax.Array, norm: jax.Array, threshold: jax.Array) -> jax.Array:
    """Shortens `w` by `threshold`, but not past zero. NaN stays NaN, so that divergence shows."""
    vanishes = norm <= threshold
    unit = w / cast_like(jnp.where(vanishes, 1, norm), w)
    return jnp.where(vanishes, 0, w - cast_like(threshold, w) * unit)


def _by_leaf(shrink: Callable[[jax.Array, jax.Array], jax.Array], mask: Any) -> Prox:
    def one_leaf(leaf: Any, step_size: ArrayLike) -> jax.Array:
        dtype = at_least_float32(leaf)
        return cast_like(shrink(cast(leaf, dtype), cast(step_size, jnp.finfo(dtype).dtype)), leaf)

    return _masked(lambda params, step: jax.tree.map(lambda w: one_leaf(w, step), params), mask)


def _masked(prox: Prox, mask: Any) -> Prox:
    def masked(params: optax.Params, step_size: Any) -> optax.Params:
        # An Equinox model full of bools is callable too.
        is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
        flags = mask(params) if is_function else mask
        chosen = jax.tree.map(lambda on, part: part if on else None, flags, params)
        moved = prox(chosen, step_size)
        return jax.tree.map(lambda on, old, new: new if on else old, flags, params, moved)

    return prox if mask is None else masked
