"""Weight decay and the prox, which act on the rule's step."""

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax.prox.step import Mask, Prox, proximal_updates
from smg_jax.transforms.adaptive.arithmetic import inverse, times, weighted
from smg_jax.transforms.adaptive.rule import Inputs, Move
from smg_jax.transforms.adaptive.state import AdaptiveState


def decay(
    params: optax.Params, rates: optax.Updates, strength: ArrayLike, mask: Mask
) -> optax.Updates:
    """What weight decay takes from each parameter: never more than all of it."""
    chooser = optax.add_decayed_weights(1.0, mask)
    chosen, _ = chooser.update(optax.tree.zeros_like(params), chooser.init(params), params)
    return jax.tree.map(lambda w, r: times(jnp.minimum(times(strength, r), 1), w), chosen, rates)


def with_prox(
    prox: Prox,
    params: optax.Params,
    free_steps: optax.Updates,
    move: Move,
    own: AdaptiveState,
    inputs: Inputs,
) -> tuple[optax.Updates, AdaptiveState]:
    """The distance is to the optimum with the penalty, so the sums get its gradient too."""
    clock = inputs.clock
    # An entry without a gradient has a huge step size. Its first gradient may yet come.
    is_early = clock.step <= jnp.minimum(inputs.window, clock.steps / 2)

    def step_size(rate: jax.Array, scale: jax.Array, mean_square: jax.Array) -> jax.Array:
        return jnp.where(is_early & (mean_square == 0), 0, rate * scale)

    step_sizes = jax.tree.map(step_size, move.rates, move.scales, own.mean_square)
    steps = proximal_updates(prox, params, free_steps, step_sizes)
    pull = jax.tree.map(_penalty_gradient, free_steps, steps, step_sizes)
    return steps, own._replace(
        gradient_sum=weighted(1.0, own.gradient_sum, clock.damping, pull),
        descent=own.descent + clock.damping * inputs.sums.dot(pull, inputs.way_back),
    )


def _penalty_gradient(free_step: jax.Array, step: jax.Array, step_size: jax.Array) -> jax.Array:
    """It shows in how far the prox changed the step."""
    return times(inverse(step_size), free_step - step)
