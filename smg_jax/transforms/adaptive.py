"""SMG with a scale and a rate for each parameter. The paper and its theorems do not cover it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_step_count, is_zero
from smg_jax._base.dtypes import cast, cast_like, safe_sqrt, tree_dot
from smg_jax._xla.control import choose, only_if
from smg_jax.prox.step import Prox, check_entrywise, proximal_updates
from smg_jax.transforms.epochs import count_step
from smg_jax.transforms.recipe import with_recipe
from smg_jax.transforms.smg import SMGState, decayed, extend_mean, scale_by_smg

# Nesterov's momentum, lower than Adam's, which overshoots while the rate is still growing.
_MOMENTUM = 0.7
# Squares are averaged over an epoch, so that all examples are scaled alike, but over no less.
_SQUARE_STEPS = 10
# The first guess of the distance. It grows only slowly where gradients are mostly noise, so it is
# above Prodigy's. For each parameter, the distance is also at least this share of its size.
_FIRST_DISTANCE, _LEAST_SHARE = 1e-4, 1e-3
# An entry's rate goes with its own way so far plus the first of these many distances. It never
# exceeds the second, since noise alone lengthens a way, but not the distance.
_COMMON, _MOST = 1.5, 10.0
# The share of that length in a step is _PACE/√steps, as for a sum of noisy steps. A short run gets
# _HASTE/steps, as it would otherwise end before the distance has grown from its first guess.
_PACE, _HASTE = 2.0, 40.0
# The anchor's share where gradients are all noise, and the power by which that falls with the
# noise. Without noise to average away, an old gradient only overshoots.
_BETA, _NOISE_POWER = 0.5, 4
# After an epoch the damping is multiplied by exp(_GAIN · (cosine − _DRIFT)) of the two anchors.
_GAIN, _DRIFT = 0.7, 0.1
# Past the last epoch the schedule starts from this, and falls as 1/t, whose sum is infinite.
_AFTERWARDS = 0.01
# The length to assume for a first epoch whose end is yet to be signalled.
_LONG_EPOCH = 1000


class AdaptiveState(NamedTuple):
    """What `adaptive_smg` keeps beside an `SMGState`. Its trees are like the parameters.

    Attributes:
        total_steps: The number of updates so far.
        epoch_length: The number of updates in the last epoch.
        momentum: A short average of SMG's direction.
        mean_square: A long average of its square.
        start: The parameters at the first update.
        gradient_sum: The sum of all gradients, weighted by the schedule and the squared distance.
        descent: The sum of ⟨gradient, start − parameters⟩ with the same weights.
        fade: The factor that brings both sums to units of the next weight, and so keeps them small.
        distance: The largest descent / ‖gradient_sum‖₁ so far.
        damping: A factor of the rate, at most 1. It falls while the anchor jitters.
        beta: The anchor's share of the direction in this epoch.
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


def adaptive_smg(
    epochs: ArrayLike,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    prox: Prox | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer to use in place of a tuned `optax.adamw`. It has no learning rate.

    Each entry moves by −rate · momentum / √mean_square of SMG's direction. Its rate follows from
    how far it has come, from Prodigy's bound on the distance to the optimum (Mishchenko and
    Defazio, ICML 2024), and from a cosine schedule. Multiplying the loss by a constant changes
    nothing. `update` needs the parameters. Put other transformations before it in a chain.

    Args:
        epochs: The length of the run. After it, training goes on at a small, falling rate.
        steps_per_epoch: With the extra arguments `end_of_epoch` and `batch_weight`, as in
            `scale_by_smg`.
        weight_decay: As in `optax.adamw`: it is multiplied by the rate.
        mask: The leaves that decay, as in `optax.adamw`.
        prox: As for `smg`, but its `step_size` is a tree like the parameters.

    Returns:
        The optimizer, whose state is an `SMGState` and an `AdaptiveState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, smg_jax
        >>> optimizer, w = smg_jax.adaptive_smg(epochs=40, steps_per_epoch=3), jnp.zeros(())
        >>> state, update = optimizer.init(w), jax.jit(optimizer.update)
        >>> for target in [2.0, 4.0, 3.0] * 40:
        ...     step, state = update(2 * (w - target), state, w)
        ...     w = optax.apply_updates(w, step)
        >>> print(f"{w:.1f}")
        3.0
    """
    check_step_count("epochs", epochs)
    if not callable(weight_decay):
        check_non_negative("weight_decay", weight_decay)
    if prox is not None:
        check_entrywise(prox)
    optimizer = with_largest_beta(_BETA, epochs, steps_per_epoch, weight_decay, mask, prox)
    numbers = {"epochs": epochs} | ({} if is_zero(weight_decay) else {"weight_decay": weight_decay})
    fixed = {"steps_per_epoch": steps_per_epoch, "mask": mask, "prox": prox}
    return with_recipe(optimizer, adaptive_smg, numbers, **fixed)


def with_largest_beta(
    beta: float,
    epochs: ArrayLike,
    steps_per_epoch: ArrayLike | None = None,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Any = None,
    prox: Prox | None = None,
) -> optax.GradientTransformationExtraArgs:
    start = scale_by_smg(steps_per_epoch).init

    def init(params: optax.Params) -> tuple[SMGState, AdaptiveState]:
        smg, count = start(params), jnp.zeros((), jnp.int32)
        trees = [start(params).anchor for _ in range(4)]
        trees[1] = jax.tree.map(jnp.real, trees[1])
        scalars = [jnp.full((), x, smg.weight.dtype) for x in (0, 1, _FIRST_DISTANCE, 1, 0)]
        return smg, AdaptiveState(count, jnp.zeros_like(count), *trees, *scalars)

    def update(
        updates: optax.Updates,
        state: tuple[SMGState, AdaptiveState],
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, tuple[SMGState, AdaptiveState]]:
        if params is None:
            raise ValueError(
                "adaptive_smg needs the parameters: call update(grads, state, params)."
            )
        (before, own), given = state, params
        grads, params = (jax.tree.map(cast_like, x, before.anchor) for x in (updates, params))
        length = _epoch_length(before, own, steps_per_epoch, extra_args.get("epoch_batches"))
        schedule, pace = _schedule_and_pace(before, own, length, cast_like(epochs, length))
        weight = extra_args.get("batch_weight", 1)

        # This comes first, since it reads arrays that the step can then overwrite in place.
        ended = count_step(before.step, before.epoch, steps_per_epoch, **extra_args)[2]
        same = False, own.epoch_length, own.damping, own.beta
        ended, *next_epoch = only_if(
            ended, lambda: (True, *_steer(before, own, grads, weight, length, beta)), same
        )
        anchored = scale_by_smg(None, own.beta, anchor_decay=own.beta)
        direction, after = anchored.update(grads, before, batch_weight=weight, end_of_epoch=ended)
        own = own._replace(start=choose(own.total_steps == 0, params, own.start))
        # The rates subtract the other way round, or XLA would store one difference for both.
        back = optax.tree.sub(own.start, params)
        own = _with_distance(_with_moments(own, direction, length), grads, back, schedule)

        def rate(param: Any, way: jax.Array) -> jax.Array:
            return _times(schedule * own.damping, _rate(param, way, own.distance, pace))

        rates, scales = jax.tree.map(rate, given, optax.tree.sub(params, own.start)), _scales(own)
        ahead = optax.tree.update_moment(direction, own.momentum, _MOMENTUM, 1)
        steps = jax.tree.map(lambda r, s, m: _times(-r * s, m), rates, scales, ahead)
        if not is_zero(weight_decay):
            decay = weight_decay(own.total_steps - 1) if callable(weight_decay) else weight_decay
            steps = optax.tree.sub(steps, _decay(params, rates, decay, mask))
        if prox is not None:
            steps = proximal_updates(prox, params, steps, optax.tree.mul(rates, scales))
        own = own._replace(epoch_length=next_epoch[0], damping=next_epoch[1], beta=next_epoch[2])
        return jax.tree.map(cast_like, steps, updates), (after, own)

    return optax.GradientTransformationExtraArgs(init, update)


def _epoch_length(smg: SMGState, own: AdaptiveState, given: Any, batches: Any) -> jax.Array:
    if given is None and batches is None:
        guess = jnp.maximum(_LONG_EPOCH, 2 * smg.step)
        given = jnp.where(own.epoch_length > 0, own.epoch_length, guess)
    return cast_like(batches[1] if given is None else given, own.distance)


def _schedule_and_pace(
    smg: SMGState, own: AdaptiveState, length: jax.Array, epochs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    epoch, step, count = (cast_like(x, length) for x in (smg.epoch, smg.step, own.total_steps))
    done, total = (epoch + jnp.minimum(step, length - 1) / length) / epochs, length * epochs
    cosine, afterwards = jnp.cos(jnp.pi / 2 * done) ** 2, _AFTERWARDS / jnp.maximum(done, 1)
    steps = jnp.sqrt((count + 1) * total)  # Between those so far and all.
    pace = jnp.minimum(jnp.maximum(_PACE / jnp.sqrt(steps), _HASTE / total), 1)
    return jnp.where(epoch < epochs, cosine, afterwards), pace


def _with_moments(own: AdaptiveState, direction: Any, length: jax.Array) -> AdaptiveState:
    count = optax.safe_increment(own.total_steps)

    def averaged(means: Any, values: Any, steps: Any) -> Any:
        share = 1 / jnp.minimum(cast_like(count, length), steps)  # At first, the plain mean.
        return jax.tree.map(lambda mean, value: mean + _times(share, value - mean), means, values)

    squares = jax.tree.map(lambda x: (x * x.conj()).real, direction)
    return own._replace(
        total_steps=count,
        momentum=averaged(own.momentum, direction, 1 / (1 - _MOMENTUM)),
        mean_square=averaged(own.mean_square, squares, jnp.maximum(length, _SQUARE_STEPS)),
    )


def _with_distance(own: AdaptiveState, grads: Any, back: Any, weight: jax.Array) -> AdaptiveState:
    """Prodigy's estimate. For a convex loss it bounds the optimum's largest entry from below."""
    total = jax.tree.map(
        lambda s, g: _times(own.fade, s) + _times(weight, g), own.gradient_sum, grads
    )
    descent = own.fade * own.descent + weight * cast_like(tree_dot(grads, back), weight)
    distance = jnp.maximum(own.distance, _ratio(descent, _l1_norm(total, weight)))
    fade = (own.distance / distance) ** 2
    return own._replace(gradient_sum=total, descent=descent, fade=fade, distance=distance)


def _rate(param: Any, way: jax.Array, distance: jax.Array, pace: jax.Array) -> jax.Array:
    size = cast_like(jnp.abs(param), way.real)
    distance = jnp.maximum(cast_like(distance, size), _LEAST_SHARE * size)
    rate = jnp.minimum(_times(pace, jnp.abs(way) + _COMMON * distance), _MOST * distance)
    # In half precision a shorter step would be rounded away, and the distance never grow.
    return jnp.maximum(rate, float(jnp.finfo(jnp.result_type(param)).eps) * size)


def _scales(own: AdaptiveState) -> Any:
    return jax.tree.map(lambda square: _ratio(1, safe_sqrt(square)), own.mean_square)


def _decay(params: Any, rates: Any, strength: Any, mask: Any) -> Any:
    """What weight decay takes from each parameter: never more than all of it."""
    chooser = optax.add_decayed_weights(1.0, mask)
    chosen, _ = chooser.update(optax.tree.zeros_like(params), chooser.init(params), params)
    return jax.tree.map(lambda w, r: _times(jnp.minimum(_times(strength, r), 1), w), chosen, rates)


def _steer(
    smg: SMGState, own: AdaptiveState, grads: Any, weight: Any, length: Any, largest_beta: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """At an epoch's last gradient: its length, and the next one's damping and β."""
    mean, _ = extend_mean(smg.average, smg.weight, grads, weight)
    own = _with_moments(own, decayed(smg.anchor, grads, own.beta, True), length)
    scales = _scales(own)

    def dot(first: Any, second: Any) -> jax.Array:
        return cast_like(tree_dot(jax.tree.map(_times, scales, first), second), own.beta)

    old, new = smg.anchor, decayed(smg.anchor, mean, own.beta, True)
    norms = safe_sqrt(dot(old, old)) * safe_sqrt(dot(new, new))
    turn = jnp.where(norms > 0, _ratio(dot(old, new), norms) - _DRIFT, 0)
    size = _l1_norm(jax.tree.map(safe_sqrt, own.mean_square), own.beta) / (1 - own.beta)
    noise = jnp.maximum(1 - _ratio(_l1_norm(mean, size), size), 0)
    # The first epoch's mean is mostly the way from the start, so the second does without it.
    beta = jnp.where((smg.epoch > 0) & (noise > 0), largest_beta * noise**_NOISE_POWER, 0)
    return smg.step + 1, jnp.minimum(own.damping * jnp.exp(_GAIN * turn), 1), beta


def _l1_norm(tree: Any, like: jax.Array) -> jax.Array:
    return sum(
        (cast_like(jnp.abs(x).sum(), like) for x in jax.tree.leaves(tree)), jnp.zeros_like(like)
    )


def _times(factor: Any, array: jax.Array) -> jax.Array:
    return cast(factor, array.dtype) * array


def _ratio(top: Any, bottom: jax.Array) -> jax.Array:
    """0 where `bottom` is. An epsilon would tie the result to the loss's scale."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))
