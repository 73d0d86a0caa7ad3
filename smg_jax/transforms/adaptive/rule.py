"""The formula of `adaptive_smg`, with or without preconditioning.

The helpers that take single leaves are jitted, so that all leaves of one shape are traced once.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import is_zero
from smg_jax._base.dtypes import cast_like, is_positive, mixed, product, safe_sqrt
from smg_jax._base.trees import inexact_params, trained_params
from smg_jax._xla.control import Flag, choose, computed_once
from smg_jax._xla.shards import ModelSums
from smg_jax.prox.step import Mask, Prox, proximal_updates
from smg_jax.transforms.adaptive.arithmetic import (
    inverse,
    resolution,
    scaled,
    square,
    times,
    tiny,
    weighted,
)
from smg_jax.transforms.adaptive.axes import SQUARE_STEPS, EigenAxes, OwnAxes
from smg_jax.transforms.adaptive.basis_state import PreconditionedState, first_preconditioned_state
from smg_jax.transforms.adaptive.clock import Clock, value_at
from smg_jax.transforms.adaptive.state import RuleState, first_state
from smg_jax.transforms.smg import with_gradient

# inject_hyperparams would add a Python float to its state, which saved checkpoints lack.
FULL_RATE = np.float32(1)
# Fine-tuning often ends before the rate has grown, so its start suits that.
INITIAL_RATE = np.float32(1e-4)

# The anchor's share of the direction. From 0.5 on, some fits overshoot onto a plateau.
BETA = 0.3
# The momentum spans so many steps, at first and at most. A long one overshoots early in a run.
_SPANS = 4.0, 10.0
# It lengthens by one in so many steps.
_STEPS_PER_SPAN = 50.0
# The rate that pretrained weights bear, as a share of their size.
_BEARABLE = 0.01
# In a run of so many steps, the rate equals the distance. Networks want no less.
_USUAL_STEPS = 400.0, 1600.0
# A rate of k times the distance overshoots, and a run needs k times this many steps to return.
_STEPS_TO_RETURN = 3.0
# The warm-up: in a run of T steps, each multiplies the rate by at most e^(_GROWTH / T).
_GROWTH = 40.0
# However long the run, a step may multiply it by e to this power.
LEAST_GROWTH = 0.03
# A squared gradient under this share of its mean has collapsed, and the growth slows with it.
_COLLAPSED = 0.25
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
    """`adaptive_smg` without checks or migration. `full_beta=0` leaves the anchor out.

    An update with `starts_here` takes its parameters for the start, as the first one does.
    """

    def init(params: optax.Params) -> RuleState | PreconditionedState:
        first = first_preconditioned_state if precondition else first_state
        return first(inexact_params(params), initial_rate)

    def update(
        updates: optax.Updates,
        state: RuleState | PreconditionedState,
        params: optax.Params | None = None,
        *,
        starts_here: Flag = False,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RuleState | PreconditionedState]:
        smg, own, *basis = state
        given = trained_params(params, updates)
        params, grads = (jax.tree.map(cast_like, tree, own.start) for tree in (given, updates))
        sums = ModelSums.like(own.distance, extra_args.get("value"))
        clock = Clock.of(smg, own, epochs, steps_per_epoch, **extra_args)
        damping = clock.schedule * cast_like(value_at(rate_factor, own.total_steps), own.damping)
        damping, reach = computed_once(damping), _reach(clock.steps)
        is_first = own.total_steps == 0
        own = own._replace(start=choose(computed_once(is_first | starts_here), params, own.start))
        # Waking is judged for each array. The bases stack arrays, so there it needs its own sums.
        unstacked = []
        if precondition:
            unstacked = [jax.tree.map(square, grads), jax.tree.map(jnp.abs, basis[0].had_gradient)]

        # Steps 1 to 5 go entry by entry, along the parameters' own axes or in the eigenbases.
        axes = (
            EigenAxes(PreconditionedState(smg, own, *basis), grads, params, clock, sums)
            if precondition
            else OwnAxes(smg, own, grads, params, clock)
        )
        smg, own, grads = axes.smg, axes.own, axes.grads

        # 1. Prodigy's estimate of the distance to the optimum, as the rate that covers it.
        fade = computed_once(own.fade * jnp.exp(-_FORGETTING / clock.steps))
        gradient_sum = weighted(fade, own.gradient_sum, damping, grads)
        gradient_sum = jax.tree.map(_unless_held, gradient_sum, own.gradient_sum, axes.is_at_start)
        weights, *totals = sums.by_leaf(
            jax.tree.map(square, params),
            jax.tree.map(product, grads, axes.way_back),
            jax.tree.map(jnp.abs, gradient_sum),
            jax.tree.map(square, grads),
            own.mean_square,
            *unstacked,
        )
        gain, spread, latest, usual = map(jnp.sum, totals[:4])
        has, had = totals[-2:]
        descent = fade * own.descent + damping * gain
        estimate = reach * descent * inverse(spread)
        # As the gradient collapses, steps fall far below the rate, so no overshoot would stop it.
        share_tried = latest * inverse(jnp.maximum(latest, _COLLAPSED * usual))
        growth = jnp.exp(share_tried * jnp.maximum(_GROWTH / clock.steps, LEAST_GROWTH))
        distance = jnp.clip(estimate, own.distance, growth * own.distance)
        entries = np.maximum([sums.size(leaf) for leaf in jax.tree.leaves(params)], 1.0)
        bearable = _bearable_rate(had, has, weights / cast_like(entries, weights), initial_rate)
        starts_again = (bearable < distance) & ~is_first
        distance = jnp.where(starts_again, bearable, distance)

        # 2. The gradient's Nesterov momentum.
        span = jnp.clip(clock.step / _STEPS_PER_SPAN, *_SPANS)
        momentum = clock.averaged(own.momentum, grads, span)
        ahead = mixed(1 / span, grads, momentum)

        # 3. The anchor. The first epoch's mean is mostly the way from the start, and is unused.
        beta = computed_once(cast_like(jnp.where(smg.epoch >= 2, full_beta, 0.0), own.beta))
        next_smg, ended = with_gradient(smg, grads, steps_per_epoch, **extra_args)
        ended = computed_once(ended)
        # An epoch's last step uses the new anchor. To keep the old would cost a pass over memory.
        anchor = choose(ended, mixed(beta, smg.anchor, next_smg.average), smg.anchor)
        valid = jax.tree.map(_as_borne_out, anchor, momentum)
        direction, ahead = mixed(beta, valid, grads), mixed(beta, valid, ahead)

        # 4. The direction's mean square.
        squares = jax.tree.map(square, direction)
        mean_square = clock.averaged(own.mean_square, squares, axes.window)
        # In a long mean, a rare or first gradient would all but vanish, and throw its entry far.
        least = jnp.where(starts_again, 1, jnp.minimum(reach**2, 1 / SQUARE_STEPS))
        mean_square = jax.tree.map(jnp.maximum, mean_square, scaled(least, squares))
        mean_square = jax.tree.map(_without_underflow, mean_square, own.mean_square, direction)
        scales = _scales(mean_square, (usual + latest) / max(sums.size(grads), 1.0))

        # 5. The step. Noise alone takes an entry √T times its rate from the start. One that has
        # come further, as a small column's must, sets its own rate.
        shared = computed_once(damping * distance)
        as_noise = computed_once(damping / jnp.sqrt(clock.steps))
        rate = functools.partial(_rate, shared, as_noise)
        way = (
            optax.tree.sub(params, own.start) if prox is None else _way_outwards(params, own.start)
        )
        rates = _above_resolution(jax.tree.map(rate, way), given, damping, clock.schedule)
        downhill = jax.tree.map(lambda scale, x: times(-scale, x), scales, ahead)
        steps = axes.steps(downhill, rates, rate, shared)

        # 6. Weight decay and the prox concern the parameters themselves.
        if not is_zero(weight_decay):
            strength = value_at(weight_decay, own.total_steps)
            steps = optax.tree.sub(steps, _decay(params, rates, strength, mask))
        if prox is not None:
            # An entry without a gradient has a huge step size. Its first gradient may yet come.
            is_early = clock.step <= jnp.minimum(axes.window, clock.steps / 2)
            sizes = jax.tree.map(
                lambda r, s, v: jnp.where(is_early & (v == 0), 0, r * s), rates, scales, mean_square
            )
            steps, pull = _proximal_steps(prox, params, steps, sizes)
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
            fade=jnp.where(starts_again, 0, (own.distance / distance) ** 2),
            distance=distance,
            damping=damping,
            beta=beta,
        )
        state = axes.next_state(next_smg._replace(anchor=anchor), own, steps, given)
        return jax.tree.map(cast_like, steps, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _reach(steps: jax.Array) -> jax.Array:
    """The rate that covers a distance of 1. Outside the usual lengths, it goes as 1/√T."""
    nearest = jnp.clip(steps, *_USUAL_STEPS)
    return jnp.minimum(jnp.sqrt(nearest / steps), steps / _STEPS_TO_RETURN)


def _bearable_rate(
    had: jax.Array, has: jax.Array, mean_squares: jax.Array, initial_rate: ArrayLike
) -> jax.Array:
    """The highest for the arrays that never `had` a gradient and have one now, or else infinite.

    Such an array may be pretrained, and the others' rate wreck it. Zeros have nothing to lose.
    """
    sizes = safe_sqrt(mean_squares)
    wakes = (had == 0) & (has > 0) & (sizes > 0)
    smallest = jnp.min(jax.lax.stop_gradient(sizes), where=wakes, initial=jnp.inf)
    return jnp.maximum(_BEARABLE * smallest, cast_like(initial_rate, smallest))


@jax.jit
def _as_borne_out(anchor: jax.Array, momentum: jax.Array) -> jax.Array:
    """At most twice the momentum's size. With β < 1/3, it then cannot outweigh recent gradients.

    Past the optimum they may stay far below the anchor, as for a rare label's intercept.
    """
    limit = 2 * jnp.abs(momentum)
    if jnp.iscomplexobj(anchor):
        return times(jnp.minimum(jnp.abs(anchor), limit), jnp.sign(anchor))
    return jnp.clip(anchor, -limit, limit)  # The same, in fewer kernels.


@jax.jit
def _without_underflow(mean: jax.Array, earlier: jax.Array, direction: jax.Array) -> jax.Array:
    """So a mean square is 0 only if its entry has never had a gradient."""
    return jnp.maximum(mean, jnp.minimum(earlier + jnp.abs(direction), tiny(mean)))


def _scales(mean_square: optax.Updates, typical: jax.Array) -> optax.Updates:
    """1 / (√v + ε). As ε goes with the `typical` v, the scale of the loss cancels."""
    epsilon = computed_once(_EPSILON * _root(typical))
    return jax.tree.map(functools.partial(_scale, epsilon), mean_square)


@jax.jit
def _scale(epsilon: jax.Array, mean_square: jax.Array) -> jax.Array:
    return 1 / (_root(mean_square) + cast_like(epsilon, mean_square))


def _root(value: jax.Array) -> jax.Array:
    return jnp.sqrt(value + tiny(value))


@jax.jit
def _rate(shared: jax.Array, as_noise: jax.Array, way: jax.Array) -> jax.Array:
    least = cast_like(shared, way.real)
    return jnp.maximum(least, _PACE * (times(as_noise, jnp.abs(way)) - least))


@jax.jit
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
    share = computed_once(jnp.where(is_positive(damping), jnp.maximum(damping, schedule), 0))
    return jax.tree.map(functools.partial(_raised, share), rates, params)


@jax.jit
def _raised(share: jax.Array, rate: jax.Array, param: jax.Array) -> jax.Array:
    return jnp.maximum(rate, times(share, resolution(param, rate)))


def _decay(
    params: optax.Params, rates: optax.Updates, strength: ArrayLike, mask: Mask
) -> optax.Updates:
    """What weight decay takes from each parameter: never more than all of it."""
    chooser = optax.add_decayed_weights(1.0, mask)
    chosen, _ = chooser.update(optax.tree.zeros_like(params), chooser.init(params), params)
    return jax.tree.map(lambda w, r: times(jnp.minimum(times(strength, r), 1), w), chosen, rates)


def _way_outwards(params: optax.Params, start: optax.Params) -> optax.Updates:
    """How much each entry has grown. Under a prox, only this part of its way sets its own rate.

    A penalty would otherwise speed itself up, and take an entry to 0 before its gradient has grown.
    """
    return jax.tree.map(lambda w, w0: jnp.maximum(jnp.abs(w) - jnp.abs(w0), 0), params, start)


def _proximal_steps(
    prox: Prox, params: optax.Params, free_steps: optax.Updates, step_sizes: optax.Updates
) -> tuple[optax.Updates, optax.Updates]:
    """Returns too the penalty's gradient, which shows in how far the prox changed each step."""
    steps = proximal_updates(prox, params, free_steps, step_sizes)
    changes = optax.tree.sub(free_steps, steps)
    return steps, jax.tree.map(lambda size, x: times(inverse(size), x), step_sizes, changes)
