"""SMG that chooses its own rate. The paper and its theorems do not cover it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_step_count
from smg_jax._base.dtypes import at_least_float32, cast, cast_like, is_positive, safe_sqrt
from smg_jax._xla.control import choose
from smg_jax._xla.shards import ModelSums
from smg_jax.prox.step import Prox, check_prox, proximal_updates
from smg_jax.transforms.epochs import count_step
from smg_jax.transforms.recipe import with_recipe
from smg_jax.transforms.smg import SMGState, scale_by_smg

_BETA = 0.5
# After each epoch the base rate is multiplied by exp(_GAIN · (cosine + _BIAS)), where the cosine is
# that between the old anchor and the new.
_GAIN = 0.7
_BIAS = -0.1
# If the loss rose by more than _NOISE of its scatter, it is also multiplied by exp(−_SETBACK).
_NOISE = 0.1
_SETBACK = 0.7
# The rate is cut once squared gradients exceed the last epoch's by this ratio.
_GUARD = 2.0
# In that comparison, the last epoch counts as so many steps of this one.
_PRIOR_STEPS = 2.0
# A loss that lies this many times its own range above zero is taken to have an offset.
_OFFSET = 10.0
# A loss that falls by more than _SLOW of itself an epoch, while its scatter is over _NOISY of it,
# is heading for zero. Its noise then dies out without a schedule, so the rate gets a boost.
_SLOW = 0.05
_NOISY = 0.3
# The boosted rate is the base rate times _BOOST times that excess, or at most times _MOST_BOOST.
_BOOST = 100.0
_MOST_BOOST = 10.0
# It is also at most this many times the Polyak ratio of the step's own batch.
_OWN = 3.0


class Means(NamedTuple):
    """Weighted means over an epoch's batches.

    Attributes:
        loss: Of the loss.
        scatter: Of its distance from the mean so far.
        square: Of the gradient's squared norm.
    """

    loss: jax.Array
    scatter: jax.Array
    square: jax.Array


class AutoState(NamedTuple):
    """How `auto_smg` chooses its rate. All arrays are scalars.

    Attributes:
        learning_rate: The rate of the latest step.
        base_rate: At most Polyak's ratio. It falls while the anchor jitters, and recovers while
            the anchor drifts.
        schedule: This epoch's multiplier of the base rate.
        running: This epoch's means so far.
        last: The last epoch's means.
        record: The lowest mean loss of an epoch.
        fall: A moving average of the share by which an epoch lowers that record.
        lowest: The lowest batch loss ever seen.
        highest: The highest.
    """

    learning_rate: jax.Array
    base_rate: jax.Array
    schedule: jax.Array
    running: Means
    last: Means
    record: jax.Array
    fall: jax.Array
    lowest: jax.Array
    highest: jax.Array


def auto_smg(
    epochs: ArrayLike, steps_per_epoch: ArrayLike | None = None, *, prox: Prox | None = None
) -> optax.GradientTransformationExtraArgs:
    """SMG with nothing to tune. `update` needs the batch's loss, as `value=`.

    The rate starts from Polyak's ratio, mean loss / mean ‖gradient‖², is lowered while the anchor
    jitters, and falls to zero over `epochs`. The iterates do not change when the loss
    is multiplied by a constant. `optax.tree.get(state, "learning_rate")` is the current rate.

    Args:
        epochs: The length of the run. After it, training goes on at a small, falling rate.
        steps_per_epoch: With the extra arguments `end_of_epoch` and `batch_weight`, as in
            `scale_by_smg`.
        prox: As for `smg`. `value` is then the loss without the penalty.

    Returns:
        The optimizer, whose state is an `SMGState` and an `AutoState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, smg_jax
        >>> optimizer, w = smg_jax.auto_smg(epochs=20, steps_per_epoch=3), jnp.zeros(())
        >>> state = optimizer.init(w)
        >>> for target in [2.0, 4.0, 3.0] * 20:
        ...     value, grad = jax.value_and_grad(lambda w: (w - target) ** 2)(w)
        ...     update, state = optimizer.update(grad, state, w, value=value)
        ...     w = optax.apply_updates(w, update)
        >>> print(f"{w:.1f}")
        3.0
    """
    check_step_count("epochs", epochs)
    if prox is not None:
        check_prox(prox)
    optimizer = _self_tuning(epochs, steps_per_epoch, prox)
    fixed = {"steps_per_epoch": steps_per_epoch, "prox": prox}
    return with_recipe(optimizer, auto_smg, {"epochs": epochs}, **fixed)


def _self_tuning(
    epochs: ArrayLike, steps_per_epoch: ArrayLike | None, prox: Prox | None
) -> optax.GradientTransformationExtraArgs:
    # With a decay of β the anchor is the last epoch's mean direction.
    momentum = scale_by_smg(steps_per_epoch, _BETA, anchor_decay=_BETA)

    def init(params: optax.Params) -> tuple[SMGState, AutoState]:
        anchors = momentum.init(params)
        scalar = functools.partial(jnp.full, (), dtype=anchors.weight.dtype)
        top = jnp.finfo(anchors.weight.dtype).max
        return anchors, AutoState(
            learning_rate=scalar(0),
            base_rate=scalar(1),
            schedule=scalar(1),
            running=Means(scalar(0), scalar(0), scalar(0)),
            last=Means(scalar(0), scalar(0), scalar(0)),
            record=scalar(top),
            fall=scalar(0),
            lowest=scalar(top),
            highest=scalar(-top),
        )

    def update(
        updates: optax.Updates,
        state: tuple[SMGState, AutoState],
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        batch_weight: ArrayLike = 1,
        **extra_args: Any,
    ) -> tuple[optax.Updates, tuple[SMGState, AutoState]]:
        value = _checked_value(value)
        before, auto = state
        directions, after = momentum.update(
            updates, before, batch_weight=batch_weight, **extra_args
        )
        _, _, ended = count_step(before.step, before.epoch, steps_per_epoch, **extra_args)
        weight = cast_like(batch_weight, auto.schedule)
        share = jnp.where(weight > 0, weight / (before.weight + weight), 0)
        sums = ModelSums.like(auto.schedule, value)
        loss = cast_like(value, share)
        square = sums.dot(updates, updates)
        auto = _observe(auto, loss, square, share)
        auto = _choose_rate(auto, before, share, batch_ratio=_ratio(loss, square, 0))
        rate = auto.learning_rate
        steps = jax.tree.map(lambda direction: _scaled(-rate, direction), directions)
        if prox is not None:
            steps = proximal_updates(prox, params, steps, rate)
        if ended is not False:
            turn = _agreement(before.anchor, after.anchor, sums)
            auto = choose(ended, _next_epoch(auto, turn, after.epoch, epochs), auto)
        return steps, (after, auto)

    return optax.GradientTransformationExtraArgs(init, update)


def _checked_value(value: ArrayLike | None) -> ArrayLike:
    if value is None or jnp.shape(value):
        found = "no value" if value is None else f"a value of shape {jnp.shape(value)}"
        raise ValueError(
            f"auto_smg needs the batch's mean loss, but got {found}. Call "
            "`loss, grads = jax.value_and_grad(loss_fn)(params, batch)`, and then "
            "`optimizer.update(grads, state, params, value=loss)`. Wrappers that drop extra "
            "arguments, such as Flax's TrainState, cannot hold it."
        )
    return value


def _observe(auto: AutoState, loss: jax.Array, square: jax.Array, share: jax.Array) -> AutoState:
    means = auto.running
    mean_loss = means.loss + share * (loss - means.loss)
    running = Means(
        loss=mean_loss,
        scatter=means.scatter + share * (jnp.abs(loss - mean_loss) - means.scatter),
        square=means.square + share * (square - means.square),
    )
    seen = running, jnp.minimum(auto.lowest, loss), jnp.maximum(auto.highest, loss)
    counts = jnp.isfinite(loss + square) & (share > 0)
    running, lowest, highest = choose(counts, seen, (means, auto.lowest, auto.highest))
    return auto._replace(running=running, lowest=lowest, highest=highest)


def _choose_rate(
    auto: AutoState, smg: SMGState, share: jax.Array, batch_ratio: jax.Array
) -> AutoState:
    steps = cast_like(smg.step, share) + 1
    is_first = smg.epoch == 0
    # Until the loss has shown its scale, a step is at most 1 long.
    base_rate = jnp.where(is_first, _polyak(auto, safe_sqrt(auto.running.square)), auto.base_rate)
    allowed = _GUARD * auto.last.square * (steps + _PRIOR_STEPS)
    found = _PRIOR_STEPS * auto.last.square + steps * auto.running.square
    guard = jnp.minimum(_ratio(allowed, found, 1), 1)
    boost = jnp.clip(_BOOST * (auto.fall - _SLOW), 0, _MOST_BOOST)
    boosted = jnp.minimum(boost * base_rate, _OWN * batch_ratio)
    # A short batch takes a short step, so that every example pulls alike.
    rate = jnp.maximum(base_rate * auto.schedule * guard, boosted) * jnp.minimum(share * steps, 1)
    return auto._replace(learning_rate=rate, base_rate=base_rate)


def _polyak(auto: AutoState, progress: jax.Array) -> jax.Array:
    """The loss's height above its floor, over the gradient's squared norm.

    The floor is 0, unless the loss has been negative or looks offset. Then the height is judged
    by how the loss scatters and by its `progress`. Without a ratio, the old one stays.
    """
    means = auto.running
    judged = 2 * means.scatter + progress
    is_offset = auto.lowest > _OFFSET * (auto.highest - auto.lowest)
    height = jnp.where(is_offset, jnp.minimum(means.loss, judged), means.loss)
    height = jnp.where((auto.lowest < 0) | (means.loss <= 0), judged, height)
    return _ratio(height, means.square, auto.base_rate)


def _next_epoch(auto: AutoState, turn: jax.Array, epoch: jax.Array, epochs: ArrayLike) -> AutoState:
    means = auto.running
    done = cast_like(epoch, turn)
    total = cast_like(epochs, turn)
    unscheduled = _ratio(2 * jnp.abs(auto.last.loss - means.loss), auto.schedule, 0)
    progress = jnp.where(epoch == 1, safe_sqrt(means.square), unscheduled)
    change = _GAIN * turn
    rose = (epoch > 1) & (means.loss - auto.last.loss > _NOISE * means.scatter)
    change = jnp.where(rose, jnp.minimum(change, 0) - _SETBACK, change)
    # Past the end the rates still sum to infinity, so no optimum is out of reach.
    schedule = jnp.where(done < total, jnp.sin(jnp.pi / 2 * (1 - done / total)) ** 3, 0.25 / done)
    # Only new records count, or the way back from an overshoot would. The first epoch's mean
    # includes the start, and batches that agree have no noise for a schedule to remove.
    fall = jnp.maximum(1 - _ratio(means.loss, auto.record, 1), 0)
    is_telling = (epoch > 2) & (auto.lowest >= 0) & (means.scatter > _NOISY * means.loss)
    fall = jnp.where(is_telling, (auto.fall + fall) / 2, 0)
    base_rate = jnp.minimum(auto.base_rate * jnp.exp(change), _polyak(auto, progress))
    return auto._replace(
        base_rate=base_rate,
        schedule=schedule,
        last=means,
        fall=fall,
        record=jnp.minimum(auto.record, means.loss),
    )


def _ratio(top: jax.Array, bottom: jax.Array, otherwise: ArrayLike) -> jax.Array:
    """top / bottom where that is positive and finite. An epsilon would tie it to a scale."""
    usable = is_positive(jnp.minimum(top, bottom)) & (bottom > top / jnp.finfo(top.dtype).max)
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), otherwise)


def _scaled(rate: jax.Array, direction: jax.Array) -> jax.Array:
    dtype = at_least_float32(direction)  # The rate need not fit half precision.
    return cast_like(cast(rate, dtype) * cast(direction, dtype), direction)


def _agreement(old: optax.Updates, new: optax.Updates, sums: ModelSums) -> jax.Array:
    """The two anchors' cosine plus `_BIAS`. It is 0 if either is zero, as in the first epoch."""
    norms = safe_sqrt(sums.dot(old, old)) * safe_sqrt(sums.dot(new, new))
    cosine = sums.dot(old, new) / jnp.where(norms > 0, norms, 1)
    return jnp.where((norms > 0) & jnp.isfinite(cosine), cosine + _BIAS, 0)
