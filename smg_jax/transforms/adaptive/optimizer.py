"""`adaptive_smg` and its options."""

from __future__ import annotations

from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_positive, check_step_count, is_zero
from smg_jax.prox.step import Mask, Prox, check_entrywise
from smg_jax.transforms.adaptive import format_3
from smg_jax.transforms.adaptive.rule import FULL_RATE, INITIAL_RATE, adaptive_rule
from smg_jax.transforms.recipe import with_recipe


def adaptive_smg(
    epochs: ArrayLike | None = None,
    steps_per_epoch: ArrayLike | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    mask: Mask = None,
    prox: Prox | None = None,
    rate_factor: optax.ScalarOrSchedule = FULL_RATE,
    initial_rate: ArrayLike = INITIAL_RATE,
    precondition: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer to use in place of a tuned `optax.adamw`. It has no learning rate.

    Each entry moves by −rate · momentum / √mean_square of SMG's direction. The rate is Prodigy's
    bound on the distance to the optimum (Mishchenko and Defazio, ICML 2024), scaled to the run's
    length, times a cosine schedule. Multiplying the loss by a constant changes nothing. `update`
    needs the parameters. Put clipping before it in a chain, and a projection after it.

    Args:
        epochs: The length of the run, which your own loop must give. Past it, that loop goes on
            at a small, falling rate. In `fit` and `sweep` the run lasts at least to the end of
            the call, so give it there only for a run that you will split over several calls.
        steps_per_epoch: With the extra arguments `end_of_epoch` and `batch_weight`, as in
            `scale_by_smg`.
        weight_decay: As in `optax.adamw`: it is multiplied by the rate.
        mask: The leaves that decay, as in `optax.adamw`.
        prox: As for `smg`, but its `step_size` is a tree like the parameters.
        rate_factor: A number or a step-indexed schedule that multiplies the rate, and so also the
            weight decay and the prox's step size. It is not a learning rate: 0.5 halves the step.
        initial_rate: Where the rate starts, and the lowest that it starts again from when an array
            gets its first gradient late. Raise it for a run of under about 15 steps.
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
    for name, count in {"epochs": epochs, "steps_per_epoch": steps_per_epoch}.items():
        if count is not None:
            check_step_count(name, count)
    for name, value in {"weight_decay": weight_decay, "rate_factor": rate_factor}.items():
        if not callable(value):
            check_non_negative(name, value)
    check_positive("initial_rate", initial_rate)
    if prox is not None:
        check_entrywise(prox)
    _check_precondition(precondition, prox)

    numbers: dict[str, Any] = {"rate_factor": rate_factor, "initial_rate": initial_rate}
    if epochs is not None:
        numbers["epochs"] = epochs
    if not is_zero(weight_decay):
        numbers["weight_decay"] = weight_decay
    fixed: dict[str, Any] = {"steps_per_epoch": steps_per_epoch, "mask": mask, "prox": prox}
    if precondition:
        fixed["precondition"] = True
    init, rule = adaptive_rule(**numbers, **fixed)
    if not precondition:
        rule = format_3.taking_over(rule, epochs, steps_per_epoch, rate_factor)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        _check_arguments(state, params, precondition)
        return rule(updates, state, params, **extra_args)

    optimizer = optax.GradientTransformationExtraArgs(init, update)
    return with_recipe(optimizer, adaptive_smg, numbers, **fixed)


def _check_arguments(
    state: optax.OptState, params: optax.Params | None, precondition: bool
) -> None:
    if params is None:
        raise ValueError("adaptive_smg needs the parameters: call update(grads, state, params).")
    if (len(state) > 2) != precondition:
        raise ValueError(
            f"This state was made with precondition={not precondition}. Keep that option, or start "
            "a new state with init."
        )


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
