"""Shuffling Momentum Gradient."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

from smg_jax._base.checks import (
    check_inexact,
    check_non_negative,
    check_step_count,
    is_traced,
    is_zero,
    real_number,
)
from smg_jax._base.dtypes import at_least_float32, cast, cast_like, mixed, wide_zeros
from smg_jax._base.warnings import StabilityWarning, warn
from smg_jax._xla.control import Flag, choose
from smg_jax._xla.handover import cleared, hand_over
from smg_jax.prox.step import Prox
from smg_jax.transforms.epochs import count_step
from smg_jax.transforms.learning_rate import scale_by_rate, with_prox
from smg_jax.transforms.recipe import with_recipe

# optax.inject_hyperparams adds every Python float among the arguments to its state, defaults too.
# It passes over this zero, so that state keeps the form that saved checkpoints have.
NO_DECAY = np.float32(0)


class SMGState(NamedTuple):
    """State of `scale_by_smg`.

    Attributes:
        anchor: m₀, the weighted mean gradient of the last finished epoch; zero in the first.
        average: v, the weighted mean gradient of this epoch so far. While `weight` is 0 its
            content is ignored, and need not be zero.
        weight: The sum of this epoch's batch weights so far.
        step: The number of updates in this epoch so far.
        epoch: The number of finished epochs.
    """

    anchor: optax.Updates
    average: optax.Updates
    weight: jax.Array
    step: jax.Array
    epoch: jax.Array


def scale_by_smg(
    steps_per_epoch: ArrayLike | None = None,
    beta: ArrayLike = 0.5,
    *,
    accumulator_dtype: DTypeLike | None = None,
    anchor_decay: ArrayLike = NO_DECAY,
) -> optax.GradientTransformationExtraArgs:
    """Turns a gradient g into SMG's direction, β·anchor + (1 − β)·g.

    The anchor is the mean gradient of the last epoch, and stays fixed through this one. `update`
    takes two optional keyword arguments and ignores any other:

    - `batch_weight`, this gradient's weight in the epoch's mean: pass the batch's size if sizes
      differ. The step itself is not weighted.
    - `end_of_epoch`, true on an epoch's last update. It may be traced.

    Args:
        steps_per_epoch: Ends an epoch after this many updates, unless `end_of_epoch` does so
            earlier. Without it, every update must be given `end_of_epoch`.
        beta: The anchor's share of the direction, in [0, 1). With 0 this is plain SGD.
        accumulator_dtype: The dtype of the state; by default the parameters', and at least float32.
        anchor_decay: The old anchor's share of the new one, in [0, 1). The paper has 0. Below
            2β − 1, SMG is unstable at practical rates and gives a `StabilityWarning`.

    Returns:
        A transformation whose state is an `SMGState`.
    """
    check_momentum(beta, anchor_decay)
    if steps_per_epoch is not None:
        check_step_count("steps_per_epoch", steps_per_epoch)
    if accumulator_dtype is not None and not jnp.issubdtype(accumulator_dtype, jnp.inexact):
        raise ValueError(f"accumulator_dtype must be a float dtype, got {accumulator_dtype}.")

    def init(params: optax.Params) -> SMGState:
        check_inexact(params)
        anchor = wide_zeros(params, accumulator_dtype)
        real_dtype = jnp.finfo(at_least_float32(*jax.tree.leaves(anchor))).dtype
        return SMGState(
            anchor=anchor,
            average=wide_zeros(params, accumulator_dtype),
            weight=jnp.zeros((), real_dtype),
            step=jnp.zeros((), jnp.int32),
            epoch=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: optax.Updates,
        state: SMGState,
        params: optax.Params | None = None,
        *,
        batch_weight: ArrayLike = 1,
        **extra_args: Any,
    ) -> tuple[optax.Updates, SMGState]:
        del params
        # v ← the mean of the epoch's gradients, now with g.
        state, ended = with_gradient(
            state, updates, steps_per_epoch, batch_weight=batch_weight, **extra_args
        )
        average = state.average
        # At the epoch's end, m₀ ← v, or with decay δ·m₀ + (1 − δ)·v.
        if ended is not False and not is_zero(anchor_decay):
            average = _decayed(state.anchor, average, anchor_decay, ended)
        anchor, next_anchor, average = hand_over(ended, state.anchor, average)
        # m ← β·m₀ + (1 − β)·g.
        direction = mixed(beta, anchor, updates)
        return direction, state._replace(anchor=next_anchor, average=average)

    return optax.GradientTransformationExtraArgs(init, update)


def smg(
    learning_rate: optax.ScalarOrSchedule,
    steps_per_epoch: ArrayLike | None = None,
    beta: ArrayLike = 0.5,
    *,
    accumulator_dtype: DTypeLike | None = None,
    anchor_decay: ArrayLike = NO_DECAY,
    prox: Prox | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The Shuffling Momentum Gradient optimizer.

    Each step is w ← w − learning_rate·(β·anchor + (1 − β)·g), where the anchor is the mean
    gradient of the last epoch. This is Algorithm 1 of Tran, Tran-Dinh and Nguyen, *Shuffling
    Momentum Gradient Algorithm for Convex Optimization* (arXiv 2403.03180).

    Args:
        learning_rate: The rate of one step, or a step-indexed optax schedule.
        steps_per_epoch: See `scale_by_smg`.
        beta: See `scale_by_smg`.
        accumulator_dtype: See `scale_by_smg`.
        anchor_decay: See `scale_by_smg`.
        prox: A penalty or constraint from `smg_jax.prox`, or any `prox(params, step_size)`. It
            follows each step, so `update` needs `params` and nothing may follow it in a chain.
            This goes beyond the paper.

    Returns:
        `scale_by_smg` chained with the learning rate.

    Examples:
        >>> import jax.numpy as jnp, smg_jax
        >>> optimizer = smg_jax.smg(0.1, steps_per_epoch=2)
        >>> state = optimizer.init(jnp.zeros(()))
        >>> for gradient in (1.0, 3.0, 0.0):
        ...     update, state = optimizer.update(jnp.array(gradient), state)
        ...     print(f"update {update:.2f}, anchor {state[0].anchor:.0f}")
        update -0.05, anchor 0
        update -0.15, anchor 2
        update -0.10, anchor 2
    """
    fixed: dict[str, Any] = {
        "steps_per_epoch": steps_per_epoch,
        "accumulator_dtype": accumulator_dtype,
    }
    optimizer = optax.chain(
        scale_by_smg(beta=beta, anchor_decay=anchor_decay, **fixed),
        scale_by_rate(learning_rate) if prox is None else with_prox(learning_rate, prox),
    )
    numbers = {"learning_rate": learning_rate, "beta": beta}
    if not is_zero(anchor_decay):
        numbers["anchor_decay"] = anchor_decay
    return with_recipe(optimizer, smg, numbers, prox=prox, **fixed)


def with_gradient(
    state: SMGState,
    grads: optax.Updates,
    steps_per_epoch: ArrayLike | None,
    /,
    *,
    batch_weight: ArrayLike = 1,
    **extra_args: Any,
) -> tuple[SMGState, Flag]:
    """Counts a step and adds its gradient to the average. Returns too whether that ends an epoch.

    If it does, the caller must renew the anchor from the average.
    """
    check_non_negative("batch_weight", batch_weight)
    step, epoch, ended = count_step(state.step, state.epoch, steps_per_epoch, **extra_args)
    average, weight = _extend_mean(state.average, state.weight, grads, batch_weight)
    weight = choose(ended, jnp.zeros_like(weight), weight)
    return SMGState(state.anchor, average, weight, step, epoch), ended


def _extend_mean(
    means: optax.Updates, weight: jax.Array, grads: optax.Updates, batch_weight: ArrayLike
) -> tuple[optax.Updates, jax.Array]:
    """A running mean: it needs no epoch length, and does not drift as a long sum does."""
    added = cast_like(batch_weight, weight)
    total = weight + added
    share, is_live = added / jnp.maximum(total, jnp.finfo(total.dtype).tiny), weight > 0

    def extend(grad: jax.Array, mean: jax.Array) -> jax.Array:
        dtype = at_least_float32(mean)
        so_far = cleared(cast(mean, dtype), is_live)
        if is_traced(batch_weight) or not batch_weight:  # 0 · NaN would enter the mean.
            grad = jnp.where(added > 0, grad, 0)
        return cast_like(so_far + cast(share, dtype) * (cast(grad, dtype) - so_far), mean)

    return jax.tree.map(extend, grads, means), total


def _decayed(
    anchors: optax.Updates, means: optax.Updates, decay: ArrayLike, ended: Flag
) -> optax.Updates:
    def mix(anchor: jax.Array, mean: jax.Array) -> jax.Array:
        # A NaN would never decay.
        return jnp.where(ended & jnp.isfinite(anchor), mixed(decay, anchor, mean), mean)

    return jax.tree.map(mix, anchors, means)


def check_beta(beta: ArrayLike) -> None:
    if not is_traced(beta) and not 0 <= real_number("beta", beta) < 1:
        raise ValueError(f"beta must be in [0, 1), got {beta}. The paper recommends 0.5.")


def check_momentum(beta: ArrayLike, anchor_decay: ArrayLike) -> None:
    check_beta(beta)
    if not is_traced(anchor_decay) and not 0 <= real_number("anchor_decay", anchor_decay) < 1:
        raise ValueError(f"anchor_decay must be in [0, 1), got {anchor_decay}. Try beta's value.")
    if is_traced((beta, anchor_decay)):
        return
    beta, anchor_decay = real_number("beta", beta), real_number("anchor_decay", anchor_decay)
    if anchor_decay < 2 * beta - 1 - 1e-6:
        warn(
            f"With beta={beta:g} and anchor_decay={anchor_decay:g}, below "
            "2*beta - 1, the anchor grows from epoch to epoch at practical rates. Pass "
            f"anchor_decay={beta:g} (--anchor-decay on the command line), or keep beta at "
            "0.5 or less. The theory's safe rates are valid for any beta.",
            StabilityWarning,
            topic="stability",
        )
