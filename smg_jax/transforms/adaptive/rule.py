"""The formula of `adaptive_smg`, with or without preconditioning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import is_zero
from smg_jax._base.dtypes import cast_like, is_positive
from smg_jax._base.trees import inexact_params, trained_params
from smg_jax._xla.control import choose
from smg_jax.prox.step import Mask, Prox
from smg_jax.transforms.adaptive import format_3
from smg_jax.transforms.adaptive.arithmetic import (
    inverse,
    mixed,
    quotient,
    resolution,
    scaled,
    times,
    tiny,
    weighted,
)
from smg_jax.transforms.adaptive.axes import SQUARE_STEPS, OwnAxes
from smg_jax.transforms.adaptive.basis_state import PreconditionedState, first_preconditioned_state
from smg_jax.transforms.adaptive.clock import Clock, value_at
from smg_jax.transforms.adaptive.penalties import decay, proximal_steps, way_outwards
from smg_jax.transforms.adaptive.preconditioned import EigenAxes
from smg_jax.transforms.adaptive.state import RuleState, first_state
from smg_jax.transforms.shards import ModelSums
from smg_jax.transforms.smg import with_gradient

# inject_hyperparams would add a Python float to its state, which saved checkpoints lack.
FULL_RATE = np.float32(1)
# Fine-tuning often ends before the rate has grown, so its start suits that.
INITIAL_RATE = np.float32(1e-4)

# The anchor's share of the direction. From 0.5 on, some fits overshoot onto a plateau.
BETA = 0.3
# Lower than Adam's, which overshoots in short runs.
_MOMENTUM = 0.75
# In a run of so many steps, the rate equals the distance. Networks want no less.
_USUAL_STEPS = 400.0, 1600.0
# A rate of k times the distance overshoots, and a run needs k times this many steps to return.
_STEPS_TO_RETURN = 3.0
# The warm-up: in a run of T steps, each multiplies the rate by at most e^(_GROWTH / T).
_GROWTH = 40.0
# However long the run, a step may multiply it by e to this power.
LEAST_GROWTH = 0.03
# How quickly an entry speeds up, once it has come further than noise would take it.
_PACE = 3.0
# The estimate's sums fade by e^−_FORGETTING over the run, or old noise would hold it down.
_FORGETTING = 10.0
# ε, as a share of the root mean square of all entries. It stills a gradient that is only rounding.
_EPSILON = 1e-5


def adaptive_rule(
    epochs: ArrayLike | None = None,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    prox: Prox | None = None,
    rate_factor: optax.ScalarOrSchedule = FULL_RATE,
    initial_rate: ArrayLike = INITIAL_RATE,
    precondition: bool = False,
    full_beta: ArrayLike = BETA,
) -> optax.GradientTransformationExtraArgs:
    """`adaptive_smg` without its checks. `full_beta` lets a benchmark leave the anchor out."""

    def init(params: optax.Params) -> RuleState | PreconditionedState:
        first = first_preconditioned_state if precondition else first_state
        return first(inexact_params(params), initial_rate)

    def update(
        updates: optax.Updates,
        state: RuleState | PreconditionedState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RuleState | PreconditionedState]:
        _check_arguments(state, params, precondition)
        smg, own, *basis = state
        given = trained_params(params, updates)
        params, grads = (jax.tree.map(cast_like, tree, own.start) for tree in (given, updates))
        sums = ModelSums.like(own.distance, extra_args.get("value"))
        clock = Clock.of(smg, own, epochs, steps_per_epoch, **extra_args)
        damping = clock.schedule * cast_like(value_at(rate_factor, own.total_steps), own.damping)
        reach = _reach(clock.steps)
        own = format_3.taken_over(smg, own, params, clock, full_beta)

        # 1. The estimate starts at the first step, and again when an array gets its first gradient.
        is_first = own.total_steps == 0
        had_gradient = basis[0].had_gradient if precondition else own.mean_square
        wakes = _any_wakes(had_gradient, grads, sums) & ~is_first
        own = own._replace(
            start=choose(is_first | wakes, params, own.start),
            distance=jnp.where(wakes, cast_like(initial_rate, own.distance), own.distance),
            fade=jnp.where(wakes, 0, own.fade),
        )

        # Steps 2 to 5 go entry by entry, along the parameters' own axes or in the eigenbases.
        axes = (
            EigenAxes(PreconditionedState(smg, own, *basis), grads, params, clock, sums)
            if precondition
            else OwnAxes(smg, own, grads, params, clock)
        )
        smg, own, grads = axes.smg, axes.own, axes.grads

        # 2. The direction. The first epoch's mean is mostly the way from the start, and is unused.
        beta = cast_like(jnp.where(smg.epoch >= 2, full_beta, 0.0), own.beta)
        next_smg, ended = with_gradient(smg, grads, steps_per_epoch, **extra_args)
        # An epoch's last step uses the new anchor. To keep the old would cost a pass over memory.
        anchor = choose(ended, mixed(beta, smg.anchor, next_smg.average), smg.anchor)
        direction = mixed(beta, anchor, grads)

        # 3. Its Nesterov momentum, and its mean square.
        momentum = clock.averaged(own.momentum, direction, 1 / (1 - _MOMENTUM))
        ahead = mixed(_MOMENTUM, momentum, direction)
        squares = jax.tree.map(lambda x: (x * x.conj()).real, direction)
        mean_square = clock.averaged(own.mean_square, squares, axes.window)
        # In a long mean, a rare or first gradient would all but vanish, and throw its entry far.
        least = jnp.where(wakes, 1, jnp.minimum(reach**2, 1 / SQUARE_STEPS))
        mean_square = jax.tree.map(jnp.maximum, mean_square, scaled(least, squares))
        mean_square = jax.tree.map(_without_underflow, mean_square, own.mean_square, direction)
        scales = _scales(mean_square, sums)

        # 4. Prodigy's estimate of the distance to the optimum, as the rate that covers it.
        fade = own.fade * jnp.exp(-_FORGETTING / clock.steps)
        gradient_sum = weighted(fade, own.gradient_sum, damping, grads)
        gradient_sum = jax.tree.map(_unless_held, gradient_sum, own.gradient_sum, axes.is_at_start)
        descent = fade * own.descent + damping * sums.dot(grads, axes.way_back)
        estimate = reach * descent * inverse(sums.total(jnp.abs, gradient_sum))
        growth = jnp.exp(jnp.maximum(_GROWTH / clock.steps, LEAST_GROWTH))
        distance = jnp.clip(estimate, own.distance, growth * own.distance)

        # 5. The step. Noise alone takes an entry √T times its rate from the start. One that has
        # come further, as a small column's must, sets its own rate.
        def rate(way: jax.Array) -> jax.Array:
            as_noise = times(clock.steps**-0.5, jnp.abs(way))
            shared = cast_like(distance, as_noise)
            return times(damping, jnp.maximum(shared, _PACE * (as_noise - shared)))

        steps = jax.tree.map(lambda w, s, m: -times(rate(w) * s, m), axes.way, scales, ahead)
        steps = axes.turned_back(steps, damping * distance)

        # 6. Rounding, weight decay and the prox concern the parameters themselves.
        wanted = jax.tree.map(rate, optax.tree.sub(params, own.start))
        rates = wanted if prox is None else jax.tree.map(rate, way_outwards(params, own.start))
        rates = _above_resolution(rates, given, damping, clock.schedule)
        steps = jax.tree.map(lambda x, r, w: times(quotient(r, w), x), steps, rates, wanted)
        if not is_zero(weight_decay):
            strength = value_at(weight_decay, own.total_steps)
            steps = optax.tree.sub(steps, decay(params, rates, strength, mask))
        if prox is not None:
            # An entry without a gradient has a huge step size. Its first gradient may yet come.
            is_early = clock.step <= jnp.minimum(axes.window, clock.steps / 2)
            sizes = jax.tree.map(
                lambda r, s, v: jnp.where(is_early & (v == 0), 0, r * s), rates, scales, mean_square
            )
            steps, pull = proximal_steps(prox, params, steps, sizes)
            # The distance is to the optimum with the penalty, so the sums get its gradient too.
            gradient_sum = weighted(1.0, gradient_sum, damping, pull)
            descent += damping * sums.dot(pull, axes.way_back)

        own = own._replace(
            total_steps=optax.safe_increment(own.total_steps),
            epoch_length=jnp.where(ended, smg.step + 1, own.epoch_length),
            momentum=momentum,
            mean_square=mean_square,
            gradient_sum=gradient_sum,
            descent=descent,
            fade=(own.distance / distance) ** 2,
            distance=distance,
            damping=format_3.unmistakable(damping),
            beta=beta,
        )
        state = axes.next_state(next_smg._replace(anchor=anchor), own, steps, given)
        return jax.tree.map(cast_like, steps, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _check_arguments(
    state: RuleState | PreconditionedState, params: optax.Params | None, precondition: bool
) -> None:
    if params is None:
        raise ValueError("adaptive_smg needs the parameters: call update(grads, state, params).")
    if (len(state) > 2) != precondition:
        raise ValueError(
            f"This state was made with precondition={not precondition}. Keep that option, or start "
            "a new state with init."
        )


def _reach(steps: jax.Array) -> jax.Array:
    """The rate that covers a distance of 1. Outside the usual lengths, it goes as 1/√T."""
    nearest = jnp.clip(steps, *_USUAL_STEPS)
    return jnp.minimum(jnp.sqrt(nearest / steps), steps / _STEPS_TO_RETURN)


def _any_wakes(had_gradient: optax.Updates, grads: optax.Updates, sums: ModelSums) -> jax.Array:
    def wakes(had: jax.Array, grad: jax.Array) -> jax.Array:
        return sums.any(grad) & ~sums.any(had)

    return sums.any(jax.tree.map(wakes, had_gradient, grads))


def _without_underflow(square: jax.Array, earlier: jax.Array, direction: jax.Array) -> jax.Array:
    """So a mean square is 0 only if its entry has never had a gradient."""
    return jnp.where((earlier != 0) | (direction != 0), jnp.maximum(square, tiny(square)), square)


def _scales(mean_square: optax.Updates, sums: ModelSums) -> optax.Updates:
    """1 / (√v + ε). As ε goes with v, the scale of the loss cancels."""

    def root(square: jax.Array) -> jax.Array:
        return jnp.sqrt(square + tiny(square))

    # The root must come last. XLA copies a sum that ends in anything cheaper into every kernel.
    mean = sums.total(lambda v: v, mean_square) / max(sums.size(mean_square), 1.0)
    epsilon = _EPSILON * root(mean)
    return jax.tree.map(lambda v: 1 / (root(v) + cast_like(epsilon, v)), mean_square)


def _unless_held(total: jax.Array, earlier: jax.Array, is_at_start: jax.Array) -> jax.Array:
    """An entry that has had a gradient and is still at its start is held there, as by a freeze.

    Its gradient says nothing of the distance that the others have to go. Its sum becomes the
    smallest number, which adds nothing but still tells that it has had a gradient.
    """
    return jnp.where(is_at_start & (earlier != 0), tiny(total), total)


def _above_resolution(
    rates: optax.Updates, params: optax.Params, damping: jax.Array, schedule: jax.Array
) -> optax.Updates:
    """A shorter step would be rounded away, as in half precision, and the distance never grow.

    So `rate_factor` does not lower this bound, unless it is 0.
    """
    share = jnp.where(is_positive(damping), jnp.maximum(damping, schedule), 0)
    return jax.tree.map(lambda r, w: jnp.maximum(r, times(share, resolution(w, r))), rates, params)
