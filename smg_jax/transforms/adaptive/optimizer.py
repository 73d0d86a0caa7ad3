"""`adaptive_smg`: its options, and all that surrounds the formula in an update."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_positive, check_step_count, is_zero
from smg_jax._base.dtypes import cast_like
from smg_jax._base.trees import inexact_params, trained_params
from smg_jax._xla.control import choose
from smg_jax.prox.step import Mask, Prox, check_entrywise
from smg_jax.transforms.adaptive.arithmetic import inverse, times
from smg_jax.transforms.adaptive.basis_state import PreconditionedState, first_preconditioned_state
from smg_jax.transforms.adaptive.clock import Clock, Plan, value_at
from smg_jax.transforms.adaptive.format_3 import is_format_3, taken_over
from smg_jax.transforms.adaptive.penalties import decay, with_prox
from smg_jax.transforms.adaptive.preconditioned import advance_in_bases
from smg_jax.transforms.adaptive.rule import BETA, Inputs, advance, rates_of
from smg_jax.transforms.adaptive.state import RuleState, first_state
from smg_jax.transforms.recipe import with_recipe
from smg_jax.transforms.shards import ModelSums

# Squares are averaged over an epoch, so that all examples are scaled alike, but over no less.
_SQUARE_STEPS = 10
# Fine-tuning often ends before the rate has grown, so its start suits that.
_INITIAL_RATE = 1e-4

# optax.inject_hyperparams would add a Python float to its state, which saved checkpoints lack.
_FULL_RATE = np.float32(1)
_USUAL_START = np.float32(_INITIAL_RATE)


def adaptive_smg(
    epochs: ArrayLike,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    prox: Prox | None = None,
    rate_factor: optax.ScalarOrSchedule = _FULL_RATE,
    initial_rate: ArrayLike = _USUAL_START,
    precondition: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer to use in place of a tuned `optax.adamw`. It has no learning rate.

    Each entry moves by −rate · momentum / √mean_square of SMG's direction. The rate is Prodigy's
    bound on the distance to the optimum (Mishchenko and Defazio, ICML 2024) times a cosine
    schedule. Multiplying the loss by a constant changes nothing. `update` needs the parameters.
    Put other transformations before it in a chain.

    Give each stage of a staged run a new optimizer. A part of the model whose gradient arrives
    late meets the rate that the others have grown, which can wreck a pretrained one.

    Args:
        epochs: The length of the run. After it, training goes on at a small, falling rate.
        steps_per_epoch: With the extra arguments `end_of_epoch` and `batch_weight`, as in
            `scale_by_smg`.
        weight_decay: As in `optax.adamw`: it is multiplied by the rate.
        mask: The leaves that decay, as in `optax.adamw`.
        prox: As for `smg`, but its `step_size` is a tree like the parameters.
        rate_factor: A number or a step-indexed schedule that multiplies the rate, and so also the
            weight decay and the prox's step size. It is not a learning rate: 0.5 halves the step.
        initial_rate: Where the rate starts. It grows from there, but never falls below it except
            by the schedule. Raise it for a run of few steps, or to train a trained model further.
        precondition: Runs the rule in the eigenbases of the gradients' covariances, as SOAP does
            with Adam. It helps with correlated or unscaled features and with transformers, and
            costs time and memory. It takes no `prox` and no complex parameters.

    Returns:
        The optimizer, whose state is an `SMGState` and an `AdaptiveState`, and with `precondition`
        also a `BasisState`.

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
    if steps_per_epoch is not None:
        check_step_count("steps_per_epoch", steps_per_epoch)
    for name, value in {"weight_decay": weight_decay, "rate_factor": rate_factor}.items():
        if not callable(value):
            check_non_negative(name, value)
    check_positive("initial_rate", initial_rate)
    if initial_rate is _USUAL_START:  # A run in float64 gets all its digits.
        initial_rate = _INITIAL_RATE
    if prox is not None:
        check_entrywise(prox)
    _check_precondition(precondition, prox)

    plan = Plan(epochs, steps_per_epoch, rate_factor)
    optimizer = Adaptive(
        plan, initial_rate, weight_decay, mask, prox, precondition
    ).transformation()
    numbers = {"epochs": epochs, "rate_factor": rate_factor, "initial_rate": initial_rate}
    if not is_zero(weight_decay):
        numbers["weight_decay"] = weight_decay
    fixed = {"steps_per_epoch": steps_per_epoch, "mask": mask, "prox": prox}
    if precondition:
        fixed["precondition"] = True
    return with_recipe(optimizer, adaptive_smg, numbers, **fixed)


def _check_precondition(precondition: object, prox: Prox | None) -> None:
    if not isinstance(precondition, bool | np.bool_):
        raise ValueError(
            f"precondition must be True or False, got {precondition!r}. It sets the form of the "
            "state, so in a sweep it needs static=['precondition']."
        )
    if precondition and prox is not None:
        raise ValueError(
            "precondition=True takes no prox, since a prox acts on single entries, and a "
            "preconditioned step mixes them. Leave one of the two out."
        )


class Adaptive(NamedTuple):
    """The checked options. `beta` is one too, so that a benchmark can tell what the anchor adds."""

    plan: Plan
    initial_rate: ArrayLike = _INITIAL_RATE
    weight_decay: optax.ScalarOrSchedule = 0.0
    mask: Mask = None
    prox: Prox | None = None
    precondition: bool = False
    beta: ArrayLike = BETA

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        return optax.GradientTransformationExtraArgs(self.init, self.update)

    def init(self, params: optax.Params) -> RuleState | PreconditionedState:
        first = first_preconditioned_state if self.precondition else first_state
        return first(inexact_params(params), self.initial_rate)

    def update(
        self,
        updates: optax.Updates,
        state: RuleState | PreconditionedState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, RuleState | PreconditionedState]:
        if params is None:
            raise ValueError(
                "adaptive_smg needs the parameters: call update(grads, state, params)."
            )
        smg, own, *basis = state
        if bool(basis) != self.precondition:
            raise ValueError(
                f"This state was made with precondition={bool(basis)}. Keep that option, or start "
                "a new state with init."
            )
        given = trained_params(params, updates)
        params = jax.tree.map(cast_like, given, own.start)
        clock = Clock.of(self.plan, (smg, own), extra_args)

        is_old = is_format_3((smg, own), clock, self.beta)
        start = choose((own.total_steps == 0) | is_old, params, own.start)
        own = taken_over(own, clock, is_old)._replace(start=start)

        inputs = Inputs(
            grads=jax.tree.map(cast_like, updates, start),
            params=params,
            start=start,
            full_beta=self.beta,
            window=jnp.maximum(clock.epoch_length, _SQUARE_STEPS),
            clock=clock,
            sums=ModelSums.like(own.distance, extra_args.get("value")),
            steps_per_epoch=self.plan.steps_per_epoch,
            extra_args=extra_args,
        )
        if self.precondition:
            steps, state = self._preconditioned(
                PreconditionedState(smg, own, *basis), given, inputs
            )
        else:
            steps, state = self._plain((smg, own), given, inputs)
        return jax.tree.map(cast_like, steps, updates), state

    def _plain(
        self, state: RuleState, given: optax.Params, inputs: Inputs
    ) -> tuple[optax.Updates, RuleState]:
        move, (smg, own) = advance(state, inputs)
        move = move._replace(rates=_above_resolution(move.rates, given, inputs.clock))
        steps = self._with_decay(move.steps(), inputs.params, move.rates, state[1].total_steps)
        if self.prox is not None:
            steps, own = with_prox(self.prox, inputs.params, steps, move, own, inputs)
        return steps, (smg, own)

    def _preconditioned(
        self, state: PreconditionedState, given: optax.Params, inputs: Inputs
    ) -> tuple[optax.Updates, PreconditionedState]:
        """Resolution and weight decay belong to the parameters' own basis."""
        steps, next_state = advance_in_bases(state, inputs)
        wanted = rates_of(inputs.way, next_state.own.distance, inputs.clock)
        rates = _above_resolution(wanted, given, inputs.clock)
        steps = jax.tree.map(lambda step, r, w: step * (r * inverse(w)), steps, rates, wanted)
        return self._with_decay(steps, inputs.params, rates, state.own.total_steps), next_state

    def _with_decay(
        self, steps: optax.Updates, params: optax.Params, rates: optax.Updates, count: jax.Array
    ) -> optax.Updates:
        if is_zero(self.weight_decay):
            return steps
        strength = value_at(self.weight_decay, count)
        return optax.tree.sub(steps, decay(params, rates, strength, self.mask))


def _above_resolution(rates: optax.Updates, params: optax.Params, clock: Clock) -> optax.Updates:
    """A shorter step would be rounded away, as in half precision, and the distance never grow.

    So `rate_factor` does not lower this bound, unless it is 0.
    """
    share = jnp.where(clock.damping > 0, jnp.maximum(clock.damping, clock.schedule), 0)

    def raised(rate: jax.Array, param: jax.Array) -> jax.Array:
        resolution = float(jnp.finfo(jnp.result_type(param)).eps) * cast_like(jnp.abs(param), rate)
        return jnp.maximum(rate, times(share, resolution))

    return jax.tree.map(raised, rates, params)
