"""SMG's direction with Adam's scaling and Prodigy's rate. The paper's theorems do not cover it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_step_count, is_zero
from smg_jax._base.dtypes import cast_like
from smg_jax._base.trees import inexact_params, trained_params
from smg_jax._xla.control import choose, only_if
from smg_jax.prox.step import Mask, Prox, check_entrywise, proximal_updates
from smg_jax.transforms.epochs import count_step
from smg_jax.transforms.recipe import with_recipe
from smg_jax.transforms.shards import ModelSums
from smg_jax.transforms.smg import SMGState, extend_mean, scale_by_smg

# The anchor's share of the direction. From 0.5 on, some fits overshoot onto a plateau.
BETA = 0.3
# Lower than Adam's, which overshoots in short runs.
_MOMENTUM = 0.75
# Squares are averaged over an epoch, so that all examples are scaled alike, but over no less.
_SQUARE_STEPS = 10
# The first guess of the distance. Fine-tuning often ends before it has grown, so it suits that.
_FIRST_DISTANCE = 1e-4
# The warm-up: in a run of T steps, each multiplies the distance by at most e^(_GROWTH / T).
_GROWTH = 40.0
# However long the run, a step may add this share to the distance, and to an entry's own way.
_PACE = 0.03
# The estimate's sums fade by e^−_FORGETTING over the run, or old noise would hold it down.
_FORGETTING = 10.0
# ε, as a share of the root mean square of all entries. It stills a gradient that is only rounding.
_EPSILON = 1e-5
# Past the last epoch the schedule starts from this, and falls as 1/t, whose sum is infinite.
_AFTERWARDS = 0.01
# The length to assume for a first epoch whose end is yet to be signalled.
_LONG_EPOCH = 1000

# optax.inject_hyperparams would add a Python float to its state, which saved checkpoints lack.
_FULL_RATE = np.float32(1)


class AdaptiveState(NamedTuple):
    """What `adaptive_smg` keeps beside an `SMGState`. Its trees are like the parameters.

    Attributes:
        total_steps: The number of updates so far.
        epoch_length: The number of updates in the last epoch.
        momentum: A short average of SMG's direction.
        mean_square: A long average of its square.
        start: The parameters at the first update.
        gradient_sum: A fading sum of the gradients, weighted by `damping` and the squared distance.
        descent: The sum of ⟨gradient, start − parameters⟩ with the same weights.
        fade: The factor that brings both sums to units of the next weight, and so keeps them small.
        distance: The largest descent / ‖gradient_sum‖₁ so far, within a limit on its growth.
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

        An entry that has come over 33 times as far as `distance` gets a higher one.
        """
        return self.damping * self.distance


def adaptive_smg(
    epochs: ArrayLike,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    prox: Prox | None = None,
    rate_factor: optax.ScalarOrSchedule = _FULL_RATE,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer to use in place of a tuned `optax.adamw`. It has no learning rate.

    Each entry moves by −rate · momentum / √mean_square of SMG's direction. The rate is Prodigy's
    bound on the distance to the optimum (Mishchenko and Defazio, ICML 2024) times a cosine
    schedule. Multiplying the loss by a constant changes nothing. `update` needs the parameters.
    Put other transformations before it in a chain.

    Args:
        epochs: The length of the run. After it, training goes on at a small, falling rate.
        steps_per_epoch: With the extra arguments `end_of_epoch` and `batch_weight`, as in
            `scale_by_smg`.
        weight_decay: As in `optax.adamw`: it is multiplied by the rate.
        mask: The leaves that decay, as in `optax.adamw`.
        prox: As for `smg`, but its `step_size` is a tree like the parameters.
        rate_factor: A number or a step-indexed schedule that multiplies the rate, and so also the
            weight decay and the prox's step size. It is not a learning rate: 0.5 halves the step.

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
    for name, value in {"weight_decay": weight_decay, "rate_factor": rate_factor}.items():
        if not callable(value):
            check_non_negative(name, value)
    if prox is not None:
        check_entrywise(prox)
    optimizer = with_beta(
        BETA,
        epochs,
        steps_per_epoch,
        weight_decay=weight_decay,
        mask=mask,
        prox=prox,
        rate_factor=rate_factor,
    )
    numbers = {"epochs": epochs, "rate_factor": rate_factor}
    if not is_zero(weight_decay):
        numbers["weight_decay"] = weight_decay
    fixed = {"steps_per_epoch": steps_per_epoch, "mask": mask, "prox": prox}
    return with_recipe(optimizer, adaptive_smg, numbers, **fixed)


def with_beta(
    full_beta: float,
    epochs: ArrayLike,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    prox: Prox | None = None,
    rate_factor: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """`adaptive_smg` with any β, so that a benchmark can tell what the anchor adds."""
    init_smg = scale_by_smg(steps_per_epoch).init

    def init(params: optax.Params) -> tuple[SMGState, AdaptiveState]:
        params = inexact_params(params)
        smg = init_smg(params)

        def zeros() -> optax.Updates:
            return init_smg(params).anchor

        return smg, AdaptiveState(
            total_steps=jnp.zeros_like(smg.step),
            epoch_length=jnp.zeros_like(smg.step),
            momentum=zeros(),
            mean_square=jax.tree.map(jnp.real, zeros()),
            start=zeros(),
            gradient_sum=zeros(),
            descent=jnp.zeros_like(smg.weight),
            fade=jnp.ones_like(smg.weight),
            distance=jnp.full_like(smg.weight, _FIRST_DISTANCE),
            damping=jnp.zeros_like(smg.weight),
            beta=jnp.zeros_like(smg.weight),
        )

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
        smg, own = state
        given = trained_params(params, updates)
        params = jax.tree.map(cast_like, given, smg.anchor)
        grads = jax.tree.map(cast_like, updates, smg.anchor)
        sums = ModelSums.like(own.distance, extra_args.get("value"))
        clock = _Clock.of(state, epochs, steps_per_epoch, extra_args.get("epoch_batches"))
        damping = clock.schedule() * cast_like(_at(rate_factor, own.total_steps), own.damping)

        # 1. The direction. The first epoch's mean is mostly the way from the start, and is unused.
        beta = cast_like(jnp.where(smg.epoch >= 2, full_beta, 0.0), own.beta)
        next_smg = _with_gradient(smg, grads, beta, steps_per_epoch, extra_args)
        direction = _mixed(beta, next_smg.anchor, grads)

        # 2. Its Nesterov momentum, and its mean square.
        momentum = clock.averaged(own.momentum, direction, 1 / (1 - _MOMENTUM))
        ahead = _mixed(_MOMENTUM, momentum, direction)
        squares = jax.tree.map(lambda x: (x * x.conj()).real, direction)
        window = jnp.maximum(clock.epoch_length, _SQUARE_STEPS)
        mean_square = clock.averaged(own.mean_square, squares, window)

        # 3. Prodigy's estimate of the distance to the optimum.
        start = only_if(own.total_steps == 0, lambda: params, own.start)
        way_back = optax.tree.sub(start, params)
        fade = own.fade * jnp.exp(-_FORGETTING / clock.steps)
        gradient_sum = _weighted(fade, own.gradient_sum, damping, grads)
        descent = fade * own.descent + damping * sums.dot(grads, way_back)
        estimate = descent * _inverse(sums.total(jnp.abs, gradient_sum))
        growth = jnp.exp(jnp.maximum(_GROWTH / clock.steps, _PACE))
        distance = jnp.clip(estimate, own.distance, growth * own.distance)

        # 4. The step.
        rates = jax.tree.map(lambda w, w0: _times(damping, _reach(w, w0, distance)), given, start)
        step_sizes = optax.tree.mul(rates, _scales(mean_square, sums))
        steps = jax.tree.map(lambda size, m: -_times(size, m), step_sizes, ahead)
        if not is_zero(weight_decay):
            strength = _at(weight_decay, own.total_steps)
            steps = optax.tree.sub(steps, _decay(params, rates, strength, mask))
        if prox is not None:
            # An entry without a gradient has a huge step size. Its first gradient may yet come.
            is_early = clock.step <= jnp.minimum(window, clock.steps / 2)
            step_sizes = jax.tree.map(
                lambda size, v: jnp.where(is_early & (v == 0), 0, size), step_sizes, mean_square
            )
            free_steps = steps
            steps = proximal_updates(prox, params, free_steps, step_sizes)
            # The distance is to the optimum with the penalty, so its gradient counts too.
            pull = jax.tree.map(_penalty_gradient, free_steps, steps, step_sizes)
            gradient_sum = _weighted(1.0, gradient_sum, damping, pull)
            descent += damping * sums.dot(pull, way_back)

        next_own = AdaptiveState(
            total_steps=optax.safe_increment(own.total_steps),
            epoch_length=jnp.where(next_smg.step == 0, smg.step + 1, own.epoch_length),
            momentum=momentum,
            mean_square=mean_square,
            start=start,
            gradient_sum=gradient_sum,
            descent=descent,
            fade=(own.distance / distance) ** 2,
            distance=distance,
            damping=damping,
            beta=beta,
        )
        return jax.tree.map(cast_like, steps, updates), (next_smg, next_own)

    return optax.GradientTransformationExtraArgs(init, update)


class _Clock(NamedTuple):
    """Where in the run an update is, in floats. `step` counts from 1, and `done` is in epochs."""

    step: jax.Array
    done: jax.Array
    epochs: jax.Array
    epoch_length: jax.Array

    @classmethod
    def of(
        cls,
        state: tuple[SMGState, AdaptiveState],
        epochs: ArrayLike,
        steps_per_epoch: ArrayLike | None,
        epoch_batches: tuple[int, int] | None,
    ) -> "_Clock":
        smg, own = state
        if steps_per_epoch is None and epoch_batches is not None:
            steps_per_epoch = epoch_batches[1]
        if steps_per_epoch is None:
            guess = jnp.maximum(_LONG_EPOCH, 2 * smg.step)
            steps_per_epoch = jnp.where(own.epoch_length > 0, own.epoch_length, guess)

        def real(number: ArrayLike) -> jax.Array:
            return cast_like(number, own.distance)

        length = real(steps_per_epoch)
        done = real(smg.epoch) + jnp.minimum(real(smg.step), length - 1) / length
        return cls(real(own.total_steps) + 1, done, real(epochs), length)

    @property
    def steps(self) -> jax.Array:
        return self.epochs * self.epoch_length

    def schedule(self) -> jax.Array:
        share = self.done / self.epochs
        cosine = jnp.cos(jnp.pi / 2 * share) ** 2
        return jnp.where(share < 1, cosine, _AFTERWARDS / jnp.maximum(share, 1))

    def averaged(
        self, means: optax.Updates, values: optax.Updates, window: ArrayLike
    ) -> optax.Updates:
        """A moving average over about `window` steps. Until then it is the plain mean."""
        share = 1 / jnp.minimum(self.step, window)
        return jax.tree.map(lambda mean, x: mean + _times(share, x - mean), means, values)


def _with_gradient(
    smg: SMGState,
    grads: optax.Updates,
    decay: jax.Array,
    steps_per_epoch: ArrayLike | None,
    extra_args: dict[str, Any],
) -> SMGState:
    """The state that `scale_by_smg` would return.

    The step reads the anchor from it, so an epoch's last step already uses the new one. To keep the
    old one for that step would cost every step a further pass over memory.
    """
    batch_weight = extra_args.get("batch_weight", 1)
    check_non_negative("batch_weight", batch_weight)
    step, epoch, ended = count_step(smg.step, smg.epoch, steps_per_epoch, **extra_args)
    average, weight = extend_mean(smg.average, smg.weight, grads, batch_weight)
    anchor = only_if(ended, lambda: _mixed(decay, smg.anchor, average), smg.anchor)
    return SMGState(anchor, average, choose(ended, jnp.zeros_like(weight), weight), step, epoch)


def _scales(mean_square: optax.Updates, sums: ModelSums) -> optax.Updates:
    """1 / (√v + ε). As ε goes with v, the scale of the loss cancels."""

    def root(square: jax.Array) -> jax.Array:
        return jnp.sqrt(square + jnp.finfo(square.dtype).tiny)

    # The root must come last. XLA copies a sum that ends in anything cheaper into every kernel.
    mean = sums.total(lambda v: v, mean_square) / max(sums.count(mean_square), 1)
    epsilon = _EPSILON * root(mean)
    return jax.tree.map(lambda v: 1 / (root(v) + cast_like(epsilon, v)), mean_square)


def _reach(param: jax.Array, start: jax.Array, distance: jax.Array) -> jax.Array:
    """An entry's rate before the schedule.

    It is the distance, unless the entry has come much further, as a small column's weight must.
    """
    weight = cast_like(param, start)
    way = jnp.abs(weight - start)
    # A shorter step would be rounded away, as in half precision, and the distance never grow.
    resolution = float(jnp.finfo(jnp.result_type(param)).eps) * jnp.abs(weight)
    return jnp.maximum(cast_like(distance, way), jnp.maximum(_PACE * way, resolution))


def _decay(
    params: optax.Params, rates: optax.Updates, strength: ArrayLike, mask: Mask
) -> optax.Updates:
    """What weight decay takes from each parameter: never more than all of it."""
    chooser = optax.add_decayed_weights(1.0, mask)
    chosen, _ = chooser.update(optax.tree.zeros_like(params), chooser.init(params), params)
    return jax.tree.map(lambda w, r: _times(jnp.minimum(_times(strength, r), 1), w), chosen, rates)


def _penalty_gradient(free_step: jax.Array, step: jax.Array, step_size: jax.Array) -> jax.Array:
    """It shows in how far the prox changed the step."""
    return _times(_inverse(step_size), free_step - step)


def _at(value: optax.ScalarOrSchedule, count: jax.Array) -> ArrayLike:
    return value(count) if callable(value) else value


def _mixed(share: ArrayLike, first: optax.Updates, second: optax.Updates) -> optax.Updates:
    return _weighted(share, first, 1 - share, second)


def _weighted(
    a: ArrayLike, first: optax.Updates, b: ArrayLike, second: optax.Updates
) -> optax.Updates:
    """a · first + b · second."""
    return jax.tree.map(lambda x, y: _times(a, x) + _times(b, y), first, second)


def _times(factor: ArrayLike, array: jax.Array) -> jax.Array:
    return cast_like(factor, array) * array


def _inverse(value: jax.Array) -> jax.Array:
    """0 where `value` is."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))
