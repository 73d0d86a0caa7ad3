"""Entries that do not follow their steps, as behind a freeze or at a bound of a projection.

In a basis such an entry would steer the others, which make room for a move that never comes. So it
leaves the bases, and takes steps of its own until it is well clear of where it was held. That place
becomes its start. The *note* that an entry keeps for this is `BasisState.had_gradient`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._base.dtypes import cast_like
from smg_jax.transforms.adaptive.arithmetic import resolution, times, tiny

# A held entry is free again when it is this many full steps from its start.
_CLEARANCE = 10.0


def has_moved(note: jax.Array, param: jax.Array, start: jax.Array) -> jax.Array:
    return (param != start) & (cast_like(note, param) != _size(param))


class Entries(NamedTuple):
    """The entries of one array at an update.

    Attributes:
        is_held: Whether one stays out of the bases.
        has_gradient: Whether it has ever had one, now included.
        start: Where its way starts.
        grad: Its gradient.
        mean_square: That of its gradient, since it has been held.
    """

    is_held: jax.Array
    has_gradient: jax.Array
    start: jax.Array
    grad: jax.Array
    mean_square: jax.Array

    @classmethod
    def of(
        cls,
        note: jax.Array,
        param: jax.Array,
        start: jax.Array,
        grad: jax.Array,
        *,
        others_moved: jax.Array,
        rate: jax.Array,
        window: jax.Array,
    ) -> "Entries":
        note = cast_like(note, start)
        is_caught = (note > 0) & ~has_moved(note, param, start) & others_moved
        stays_held = (note < 0) & (jnp.abs(param - start) <= cast_like(_CLEARANCE * rate, start))
        earlier = jnp.where(stays_held, -note, grad**2)
        return cls(
            is_held=is_caught | stays_held,
            has_gradient=(note != 0) | (grad != 0),
            start=jnp.where(is_caught, param, start),
            grad=grad,
            mean_square=jnp.maximum(earlier + times(1 / window, grad**2 - earlier), tiny(grad)),
        )

    def free_grad(self) -> jax.Array:
        return jnp.where(self.is_held, 0, self.grad)

    def step(self, from_bases: jax.Array, rate: jax.Array) -> jax.Array:
        """A basis mixes entries, but one without any gradient stays."""
        alone = -times(rate, self.grad * jax.lax.rsqrt(self.mean_square))
        return jnp.where(self.is_held | ~self.has_gradient, alone, from_bases)

    def note(self, param: jax.Array, step: jax.Array) -> jax.Array:
        is_visible = jnp.abs(step) > resolution(param, step)
        size = jnp.where(is_visible, _size(cast_like(param, step)), _unknown(step))
        return jnp.where(self.is_held, -self.mean_square, jnp.where(self.has_gradient, size, 0))


def _unknown(like: jax.Array) -> float:
    """No parameter's size. If rounding may swallow a step, standing still proves nothing."""
    return float(jnp.finfo(like.dtype).max)


def _size(param: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(param), tiny(param))
