"""The penalties and constraints themselves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_function, check_non_negative, is_traced, is_zero
from smg_jax._base.dtypes import at_least_float32, cast, cast_like, safe_sqrt
from smg_jax._base.types import Array, PyTree
from smg_jax.prox.step import Mask, Prox, StepSize, needs_one_step_size

Strength: TypeAlias = PyTree
"""A number, an array that broadcasts to each leaf, or a prefix of the parameters' tree."""

_ENTRYWISE = (
    "projection_box",
    "projection_hypercube",
    "projection_non_negative",
    "projection_linf_ball",
)


def l1(strength: Strength, *, mask: Mask = None) -> Prox:
    """The penalty strength·‖w‖₁, which makes weights exactly zero.

    Examples:
        >>> l1(0.5)(jnp.array([2.0, -0.25]), 1.0).tolist()
        [1.5, 0.0]
    """
    return _by_leaf(lambda w, amount: _shrink(w, jnp.abs(w), amount), mask, strength=strength)


def elastic_net(l1: Strength, l2: Strength, *, mask: Mask = None) -> Prox:
    """The penalty l1·‖w‖₁ + (l2/2)·‖w‖²."""

    def shrink(w: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return _shrink(w, jnp.abs(w), l1) / cast_like(1 + l2, w)

    return _by_leaf(shrink, mask, l1=l1, l2=l2)


def group_l2(strength: Strength, axis: int | tuple[int, ...] | None, *, mask: Mask = None) -> Prox:
    """The group lasso: strength times the sum of the groups' norms. It zeroes whole groups.

    Args:
        strength: The penalty's weight. An array of them has length 1 along `axis`.
        axis: The axes over which each norm is taken, or None for whole leaves. For a kernel of
            shape (inputs, outputs), 1 makes a group of each input's weights.
        mask: Which leaves to penalise.
    """

    def shrink(w: jax.Array, amount: jax.Array) -> jax.Array:
        if axis is not None and not all(-w.ndim <= a < w.ndim for a in np.atleast_1d(axis)):
            raise ValueError(
                f"group_l2 has axis={axis}, but a leaf has shape {w.shape}. Leave it out, as with "
                "mask=lambda params: jax.tree.map(lambda p: p.ndim > 1, params)."
            )
        norms = safe_sqrt((w * w.conj()).real.sum(axis, keepdims=True))
        _check_fits("strength", amount, norms)
        return _shrink(w, norms, amount)

    return needs_one_step_size(_by_leaf(shrink, mask, strength=strength), "group_l2")


def projection(
    project: Callable[..., optax.Params], *args: Any, mask: Mask = None, **kwargs: Any
) -> Prox:
    """A constraint, from any function of `optax.projections`.

    Args:
        project: Called as `project(params, *args, **kwargs)`, on all unmasked leaves at once.
        *args: Its further arguments, such as the bounds of a box.
        mask: What to constrain. Leaves that it leaves out are None in the tree that `project` gets.
        **kwargs: Its keywords.

    Examples:
        >>> box = projection(optax.projections.projection_box, 0.0, 1.0)
        >>> box(jnp.array([2.0, -0.25]), 1.0).tolist()
        [1.0, 0.0]
    """
    check_function("project", project)
    name = getattr(project, "__name__", repr(project))

    def prox(params: optax.Params, _: StepSize) -> optax.Params:
        def take(w: jax.Array, on: Array) -> jax.Array | None:
            if is_zero(on):
                return None
            return w if name in _ENTRYWISE or not np.ndim(on) else w[on]

        def put(w: jax.Array, on: Array, new: jax.Array | None) -> jax.Array:
            if new is None or jnp.shape(new) == jnp.shape(w):
                return w if new is None else jnp.where(on, new, w)
            return jnp.asarray(w).at[on].set(new)

        flags = _flags(mask, params)
        chosen = jax.tree.map(take, params, flags)
        own, named = args, kwargs
        if name == "projection_box":  # It wants a bound for each leaf.
            own = tuple(jax.tree.broadcast(bound, chosen) for bound in args)
            named = {key: jax.tree.broadcast(bound, chosen) for key, bound in kwargs.items()}
        return jax.tree.map(put, params, flags, project(chosen, *own, **named))

    return prox if name in _ENTRYWISE else needs_one_step_size(prox, name)


def _shrink(w: jax.Array, norm: jax.Array, threshold: jax.Array) -> jax.Array:
    """Shortens `w` by `threshold`, but not past zero. NaN stays NaN, so that divergence shows."""
    vanishes = norm <= threshold
    unit = w / cast_like(jnp.where(vanishes, 1, norm), w)
    return jnp.where(vanishes, 0, w - cast_like(threshold, w) * unit)


def _by_leaf(shrink: Callable[..., jax.Array], mask: Mask, **strengths: Strength) -> Prox:
    """`shrink` gets a leaf, and each strength times the step size."""
    for name, tree in strengths.items():
        for values in (x for x in jax.tree.leaves(tree) if not is_traced(x) and np.size(x)):
            for extreme in (np.min(values), np.max(values)) if np.ndim(values) else [values]:
                check_non_negative(name, extreme)

    def one_leaf(leaf: jax.Array, on: ArrayLike, step: ArrayLike, *weights: ArrayLike) -> jax.Array:
        if is_zero(on):
            return leaf
        w = jnp.where(on, cast(leaf, at_least_float32(leaf)), 0)
        amounts = [cast_like(step, w.real) * cast_like(weight, w.real) for weight in weights]
        return jnp.where(on, cast_like(shrink(w, *amounts), leaf), leaf)

    def prox(params: optax.Params, step_size: StepSize) -> optax.Params:
        trees = (_spread(*item, params) for item in {"step_size": step_size, **strengths}.items())
        return jax.tree.map(one_leaf, params, _flags(mask, params), *trees)

    return prox


def _flags(mask: Mask, params: optax.Params) -> PyTree:
    # An Equinox model full of bools is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    flags = _spread("mask", True if mask is None else mask, params)

    def whole(on: ArrayLike, w: jax.Array) -> ArrayLike:
        return np.broadcast_to(on, np.shape(w)) != 0 if np.ndim(on) and not is_traced(on) else on

    return jax.tree.map(whole, flags, params)


def _spread(name: str, values: PyTree, params: optax.Params) -> PyTree:
    try:
        values = jax.tree.broadcast(values, params)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, or a tree like params. {error}") from None
    jax.tree.map(lambda value, leaf: _check_fits(name, value, leaf), values, params)
    return values


def _check_fits(name: str, value: ArrayLike, target: jax.Array) -> None:
    given, needed = np.shape(value), np.shape(target)
    pairs = zip(reversed(given), reversed(needed), strict=False)
    if len(given) > len(needed) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast to {needed}. Reshape it, or give "
            "a tree like params, with an entry for each leaf."
        )
