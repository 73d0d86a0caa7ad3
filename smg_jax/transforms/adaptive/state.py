"""What `adaptive_smg` keeps from step to step. The fields are a checkpoint format."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like, wide_zeros
from smg_jax.transforms.smg import SMGState, scale_by_smg


class AdaptiveState(NamedTuple):
    """What `adaptive_smg` keeps beside an `SMGState`. Its trees are like the parameters.

    Attributes:
        total_steps: The number of updates so far.
        epoch_length: The number of updates in the last epoch.
        momentum: A short average of the gradient.
        mean_square: A long average of the square of SMG's direction. It is 0 only for an entry
            that has never had a gradient.
        start: The parameters at the first update.
        gradient_sum: A fading sum of the gradients, weighted by `damping` and the squared distance.
        descent: The sum of ⟨gradient, start − parameters⟩ with the same weights.
        fade: The factor that brings both sums to units of the next weight, and so keeps them small.
            It is 0 after an update at which the estimate started again.
        distance: The rate before `damping`. It is the largest descent / ‖gradient_sum‖₁ since
            the estimate started, scaled to the run's length, and within a limit on its growth.
        damping: The schedule times `rate_factor`, at the last update.
        beta: The anchor's share of the last update's direction.
    """

    total_steps: jax.Array
    epoch_length: jax.Array
    momentum: optax.Updates
    mean_square: optax.Updates
    start: optax.Params
    gradient_sum: optax.Updates
    descent: jax.Array
    fade: jax.Array
    distance: jax.Array
    damping: jax.Array
    beta: jax.Array

    @property
    def rate(self) -> jax.Array:
        """The rate of the last update, comparable to the learning rate of `optax.adamw`.

        An entry that has come further than noise would take it gets a higher one.
        """
        return self.damping * self.distance


RuleState: TypeAlias = tuple[SMGState, AdaptiveState]


def first_state(params: optax.Params, initial_rate: ArrayLike) -> RuleState:
    smg = scale_by_smg().init(params)
    return smg, AdaptiveState(
        total_steps=jnp.zeros_like(smg.step),
        epoch_length=jnp.zeros_like(smg.step),
        momentum=wide_zeros(params),
        mean_square=jax.tree.map(jnp.real, wide_zeros(params)),
        start=wide_zeros(params),
        gradient_sum=wide_zeros(params),
        descent=jnp.zeros_like(smg.weight),
        fade=jnp.ones_like(smg.weight),
        distance=jnp.full_like(smg.weight, cast_like(initial_rate, smg.weight)),
        damping=jnp.zeros_like(smg.weight),
        beta=jnp.zeros_like(smg.weight),
    )
