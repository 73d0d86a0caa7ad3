"""Weight decay and the prox, which act on the rule's step."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax.prox.step import Mask, Prox, proximal_updates
from smg_jax.transforms.adaptive.arithmetic import inverse, times


def decay(
    params: optax.Params, rates: optax.Updates, strength: ArrayLike, mask: Mask
) -> optax.Updates:
    """What weight decay takes from each parameter: never more than all of it."""
    chooser = optax.add_decayed_weights(1.0, mask)
    chosen, _ = chooser.update(optax.tree.zeros_like(params), chooser.init(params), params)
    return jax.tree.map(lambda w, r: times(jnp.minimum(times(strength, r), 1), w), chosen, rates)


def way_outwards(params: optax.Params, start: optax.Params) -> optax.Updates:
    """How much each entry has grown. Under a prox, only this part of its way sets its own rate.

    A penalty would otherwise speed itself up, and take an entry to 0 before its gradient has grown.
    """
    return jax.tree.map(lambda w, w0: jnp.maximum(jnp.abs(w) - jnp.abs(w0), 0), params, start)


def proximal_steps(
    prox: Prox, params: optax.Params, free_steps: optax.Updates, step_sizes: optax.Updates
) -> tuple[optax.Updates, optax.Updates]:
    """Returns too the penalty's gradient, which shows in how far the prox changed each step."""
    steps = proximal_updates(prox, params, free_steps, step_sizes)
    changes = optax.tree.sub(free_steps, steps)
    return steps, jax.tree.map(lambda size, x: times(inverse(size), x), step_sizes, changes)
