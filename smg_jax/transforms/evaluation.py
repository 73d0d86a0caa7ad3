"""The point at which to evaluate a model, for optimizers that train at another."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from optax.contrib import SAMState, ScheduleFreeState, SplitRealAndImaginaryState

from smg_jax._base.dtypes import at_least_float32, cast, cast_like
from smg_jax._base.trees import find_states, on_leading_axes
from smg_jax.transforms.nasg import NASGState

_ELSEWHERE = NASGState, ScheduleFreeState, SAMState


def eval_params(opt_state: optax.OptState, params: optax.Params) -> optax.Params:
    """The parameters at which to evaluate the model.

    They are NASG's iterate, a schedule-free optimizer's average, or SAM's iterate before its
    adversarial steps. For any other optimizer they are `params`. It looks inside chains and
    wrappers, so each part of an `optax.partition` gets its own point.

    Args:
        opt_state: The optimizer's state. It may have the leading axes of a sweep.
        params: The parameters that are being trained.

    Returns:
        A tree like `params`.

    Examples:
        >>> import smg_jax
        >>> optimizer, y = smg_jax.nasg(1.0, steps_per_epoch=1), jnp.zeros(())
        >>> state = optimizer.init(y)
        >>> for _ in range(2):
        ...     update, state = optimizer.update(jnp.ones(()), state, y)
        ...     y += update
        >>> print(y, eval_params(state, y))
        -2.25 -2.0
    """
    for state in find_states(opt_state, (*_ELSEWHERE, SplitRealAndImaginaryState)):
        if isinstance(state, NASGState):
            params = _where_held(lambda iterate, _: iterate, state.iterate, params)
        elif isinstance(state, ScheduleFreeState):
            params = _schedule_free_average(state, params)
        elif isinstance(state, SAMState):
            params = eval_params(state.opt_state, _before_adversarial_steps(state, params))
        elif evaluates_elsewhere(state.inner_state):
            params = _through_real_parts(state.inner_state, params)
    return params


def evaluates_elsewhere(opt_state: optax.OptState) -> bool:
    """Whether `eval_params` may differ from the parameters."""
    return any(
        not isinstance(state, SAMState)
        or state.cache is not None
        or evaluates_elsewhere(state.opt_state)
        for state in find_states(opt_state, _ELSEWHERE)
    )


def _through_real_parts(inner_state: optax.OptState, params: optax.Params) -> optax.Params:
    """For an optimizer inside `split_real_and_imaginary`, which sees a complex leaf as a pair."""
    keeper = optax.GradientTransformation(lambda pairs: pairs, optax.identity().update)
    pairs = optax.contrib.split_real_and_imaginary(keeper).init(params).inner_state

    def joined(param: jax.Array, own: optax.Params) -> jax.Array:
        return jax.lax.complex(*own) if jnp.iscomplexobj(param) else own

    return jax.tree.map(joined, params, eval_params(inner_state, pairs))


def _schedule_free_average(state: ScheduleFreeState, params: optax.Params) -> optax.Params:
    """The optimizer trains at y = b₁·x + (1 − b₁)·z, and x is the average."""

    def average(z: jax.Array, y: jax.Array) -> jax.Array:
        dtype = at_least_float32(z, y)
        b1 = on_leading_axes(cast(state.b1, dtype), y)
        return (cast(y, dtype) - (1 - b1) * cast(z, dtype)) / b1

    return _where_held(average, state.z, params)


def _before_adversarial_steps(state: SAMState, params: optax.Params) -> optax.Params:
    def true_iterate(cached: jax.Array, param: jax.Array) -> jax.Array:
        is_synced = on_leading_axes(state.steps_since_sync == 0, param)
        return jnp.where(is_synced, param, cast_like(cached, param))

    return _where_held(true_iterate, state.cache, params)


def _where_held(
    function: Callable[[jax.Array, jax.Array], jax.Array], held: optax.Params, params: optax.Params
) -> optax.Params:
    """`function(own, param)` for each leaf of which a state holds its own, and else the leaf."""

    def is_absent(node: object) -> bool:
        return node is None or isinstance(node, optax.MaskedNode)

    def of_leaf(own: jax.Array, leaf: jax.Array) -> jax.Array:
        return leaf if is_absent(own) else cast_like(function(own, leaf), leaf)

    def of_part(own: jax.Array, part: optax.Params) -> optax.Params:
        if is_absent(own) or getattr(part, "shape", None) == own.shape:
            return of_leaf(own, part)
        return jax.tree.map(of_leaf, _unflattened(own, part), part, is_leaf=is_absent)

    return jax.tree.map(of_part, held, params, is_leaf=is_absent)


def _unflattened(flat: jax.Array, params: optax.Params) -> optax.Params:
    """The vector of an optimizer inside `optax.flatten`, with None for leaves that are masked out.

    No state says which leaves those are, but their sizes may.
    """
    leaves, structure = jax.tree.flatten(params)
    sizes = [math.prod(jnp.shape(leaf)[flat.ndim - 1 :]) for leaf in leaves]
    numbers = _only_choice(sizes, flat.shape[-1])
    parts: list[jax.Array | None] = [None] * len(leaves)
    cuts = jax.lax.split(flat, [sizes[number] for number in numbers], axis=flat.ndim - 1)
    for number, cut in zip(numbers, cuts, strict=True):
        part = cut.reshape(jnp.shape(leaves[number]))
        parts[number] = part if jnp.iscomplexobj(leaves[number]) else part.real
    return jax.tree.unflatten(structure, parts)


def _only_choice(sizes: list[int], total: int) -> tuple[int, ...]:
    """The numbers of the sizes that add up to `total`."""
    if sum(sizes) == total:
        return tuple(range(len(sizes)))
    ways: dict[int, list[tuple[int, ...]]] = {0: [()]}
    for number, size in enumerate(sizes):
        for so_far, own in list(ways.items()):
            if so_far < (new := so_far + size) <= total:
                ways[new] = [*ways.get(new, []), *((*way, number) for way in own)][:2]
        if len(ways.get(total, [])) > 1:
            break
    if len(ways.get(total, [])) != 1:
        raise ValueError(
            "eval_params cannot tell which parameters an optimizer inside optax.flatten holds: "
            f"several choices of leaves, or none, have its {total:,} entries. Leave flatten out "
            "where it stands inside partition or masked. That changes no result."
        )
    return ways[total][0]
