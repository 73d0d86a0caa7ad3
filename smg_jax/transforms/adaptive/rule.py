"""The formula of `adaptive_smg`, entry by entry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.dtypes import cast_like
from smg_jax._xla.control import choose
from smg_jax.transforms.adaptive.arithmetic import inverse, mixed, times, weighted
from smg_jax.transforms.adaptive.clock import Clock
from smg_jax.transforms.adaptive.state import RuleState
from smg_jax.transforms.shards import ModelSums
from smg_jax.transforms.smg import with_gradient

# The anchor's share of the direction. From 0.5 on, some fits overshoot onto a plateau.
BETA = 0.3
# Lower than Adam's, which overshoots in short runs.
_MOMENTUM = 0.75
# The warm-up: in a run of T steps, each multiplies the distance by at most e^(_GROWTH / T).
_GROWTH = 40.0
# However long the run, a step may add this share to the distance, and to an entry's own way.
_PACE = 0.03
# The estimate's sums fade by e^−_FORGETTING over the run, or old noise would hold it down.
_FORGETTING = 10.0
# ε, as a share of the root mean square of all entries. It stills a gradient that is only rounding.
_EPSILON = 1e-5


class Inputs(NamedTuple):
    """What one update reads.

    Attributes:
        grads: The gradient.
        params: The parameters.
        start: Those at the first update.
        full_beta: The anchor's share of the direction, once it is used.
        window: The number of steps over which squares are averaged.
        clock: The update's place in the run.
        sums: Adds up over all entries of the model.
        steps_per_epoch: With `extra_args`, it tells when an epoch ends.
        extra_args: Those of `update`.
    """

    grads: optax.Updates
    params: optax.Params
    start: optax.Params
    full_beta: ArrayLike
    window: jax.Array
    clock: Clock
    sums: ModelSums
    steps_per_epoch: ArrayLike | None
    extra_args: dict[str, Any]

    # These three are computed apart. XLA would store a difference that several sums share.
    @property
    def way(self) -> optax.Updates:
        return optax.tree.sub(self.params, self.start)

    @property
    def way_back(self) -> optax.Updates:
        return optax.tree.sub(self.start, self.params)

    @property
    def is_at_start(self) -> optax.Updates:
        return jax.tree.map(jnp.equal, self.params, self.start)


class Move(NamedTuple):
    """Each entry's step is −rate · scale · ahead."""

    rates: optax.Updates
    scales: optax.Updates
    ahead: optax.Updates

    def steps(self) -> optax.Updates:
        return jax.tree.map(lambda rate, scale, m: -times(rate * scale, m), *self)


def advance(state: RuleState, inputs: Inputs) -> tuple[Move, RuleState]:
    smg, own = state
    grads, clock, sums = inputs.grads, inputs.clock, inputs.sums

    # 1. The direction. The first epoch's mean is mostly the way from the start, and is unused.
    beta = cast_like(beta_in(smg.epoch, inputs.full_beta), own.beta)
    next_smg, ended = with_gradient(smg, grads, inputs.steps_per_epoch, **inputs.extra_args)
    # An epoch's last step uses the new anchor. To keep the old one would cost a pass over memory.
    anchor = choose(ended, mixed(beta, smg.anchor, next_smg.average), smg.anchor)
    direction = mixed(beta, anchor, grads)

    # 2. Its Nesterov momentum, and its mean square.
    momentum = clock.averaged(own.momentum, direction, 1 / (1 - _MOMENTUM))
    ahead = mixed(_MOMENTUM, momentum, direction)
    squares = jax.tree.map(lambda x: (x * x.conj()).real, direction)
    mean_square = clock.averaged(own.mean_square, squares, inputs.window)

    # 3. Prodigy's estimate of the distance to the optimum.
    fade = own.fade * jnp.exp(-_FORGETTING / clock.steps)
    gradient_sum = weighted(fade, own.gradient_sum, clock.damping, grads)
    gradient_sum = jax.tree.map(_unless_held, gradient_sum, own.gradient_sum, inputs.is_at_start)
    descent = fade * own.descent + clock.damping * sums.dot(grads, inputs.way_back)
    estimate = descent * inverse(sums.total(jnp.abs, gradient_sum))
    growth = jnp.exp(jnp.maximum(_GROWTH / clock.steps, _PACE))
    distance = jnp.clip(estimate, own.distance, growth * own.distance)

    # 4. The step.
    move = Move(rates_of(inputs.way, distance, clock), _scales(mean_square, sums), ahead)

    next_own = own._replace(
        total_steps=optax.safe_increment(own.total_steps),
        epoch_length=jnp.where(ended, smg.step + 1, own.epoch_length),
        momentum=momentum,
        mean_square=mean_square,
        gradient_sum=gradient_sum,
        descent=descent,
        fade=(own.distance / distance) ** 2,
        distance=distance,
        damping=clock.damping,
        beta=beta,
    )
    return move, (next_smg._replace(anchor=anchor), next_own)


def beta_in(epoch: jax.Array, full_beta: ArrayLike) -> jax.Array:
    return jnp.where(epoch >= 2, full_beta, 0.0)


def rates_of(way: optax.Updates, distance: jax.Array, clock: Clock) -> optax.Updates:
    """The distance sets them, unless an entry has come much further, as a small column's must."""

    def rate(own_way: jax.Array) -> jax.Array:
        length = jnp.abs(own_way)
        return times(clock.damping, jnp.maximum(cast_like(distance, length), _PACE * length))

    return jax.tree.map(rate, way)


def _unless_held(total: jax.Array, earlier: jax.Array, is_at_start: jax.Array) -> jax.Array:
    """An entry that has had a gradient and is still at its start is held there, as by a freeze.

    Its gradient says nothing of the distance that the others have to go. Its sum becomes the
    smallest number, which adds nothing but still tells that it has had a gradient.
    """
    return jnp.where(is_at_start & (earlier != 0), float(jnp.finfo(total.dtype).tiny), total)


def _scales(mean_square: optax.Updates, sums: ModelSums) -> optax.Updates:
    """1 / (√v + ε). As ε goes with v, the scale of the loss cancels."""

    def root(square: jax.Array) -> jax.Array:
        return jnp.sqrt(square + jnp.finfo(square.dtype).tiny)

    # The root must come last. XLA copies a sum that ends in anything cheaper into every kernel.
    mean = sums.total(lambda v: v, mean_square) / max(sums.count(mean_square), 1)
    epsilon = _EPSILON * root(mean)
    return jax.tree.map(lambda v: 1 / (root(v) + cast_like(epsilon, v)), mean_square)
