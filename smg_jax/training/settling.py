"""A model state, such as batch statistics, for parameters at which no step was taken."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import at_least_float32, cast, tree_norm
from smg_jax._base.types import ModelState
from smg_jax._xla import variance

# This share of a running mean's way may be left. Its change in a pass falls in step with that.
_LEFT = 1e-3
# At a momentum of 0.999 that takes 7,000 batches, and at 0.99 a tenth of them.
_MOST_BATCHES = 10_000


class _Passes(NamedTuple):
    """So many have led to this state. Each array's `largest` and `latest` change."""

    number: jax.Array
    state: ModelState
    largest: jax.Array
    latest: jax.Array


def settle(
    one_pass: Callable[[ModelState], ModelState], state: ModelState, batches: int
) -> ModelState:
    """Repeats a pass over so many `batches` until the floats of `state` no longer move.

    Each pass starts from the same keys and counters, or their noise would never let it rest.
    """

    def goes_on(passes: _Passes) -> jax.Array:
        is_moving = (passes.latest > _LEFT * passes.largest).any()
        return (passes.number == 0) | is_moving & (passes.number < -(-_MOST_BATCHES // batches))

    def advance(passes: _Passes) -> _Passes:
        new = one_pass(jax.tree.map(lambda a, b: b if _is_float(a) else a, state, passes.state))
        latest = _changes(passes.state, new)
        return _Passes(passes.number + 1, new, jnp.maximum(passes.largest, latest), latest)

    start = _Passes(jnp.int32(0), state, *[jnp.zeros_like(_changes(state, state))] * 2)
    return jax.lax.while_loop(goes_on, advance, variance.settled(advance, start)).state


def _is_float(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _changes(old: ModelState, new: ModelState) -> jax.Array:
    def wide(array: jax.Array) -> jax.Array:
        return cast(array, at_least_float32(array))

    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    floats = [(a, b) for a, b in pairs if _is_float(a)]
    return jnp.array([cast(tree_norm(wide(b) - wide(a)), jnp.float32) for a, b in floats])
