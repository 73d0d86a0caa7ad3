"""One step: the gradient, the optimizer, and what the step adds to the epoch's record."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._xla.staging import Staged
from smg_jax.training.loss import Objective
from smg_jax.transforms.wrappers import batch_counts, with_accepted


class Carry(NamedTuple):
    params: Any
    opt_state: Any
    model_state: Any


class Step(NamedTuple):
    """A step on a batch of one size. Both parts take a member's traced numbers first."""

    gradient: Staged
    update: Any
    may_skip: bool

    def __call__(self, numbers: Any, carry: Carry, batch: Any, key: Any) -> tuple[Carry, Any]:
        """Returns too the batch's record, and whether it counts, or None if every batch does."""
        grads, model_state, record = self.gradient(
            numbers, carry.params, carry.model_state, batch, key
        )
        params, opt_state = self.update(numbers, carry, batch, key, grads, record["loss"])
        counts = batch_counts(record["loss"], grads, opt_state) if self.may_skip else None
        return Carry(params, opt_state, model_state), (record, counts)


class Rebuilt(NamedTuple):
    """One of our optimizers that is nothing but its numbers. Our own code needs no staging."""

    factory: Callable[..., Any]
    arguments: Staged

    def update(self, numbers: Any, *args: Any, **position: Any) -> tuple[Any, Any]:
        return apply_optimizer(None, self.factory(**self.arguments(numbers)), *args, **position)


def apply_optimizer(
    objective: Objective | None,
    optimizer: optax.GradientTransformationExtraArgs,
    carry: Carry,
    batch: Any,
    key: jax.Array | None,
    grads: Any,
    value: jax.Array,
    **extras: Any,
) -> tuple[Any, Any]:
    extras |= {"batch_weight": len(jax.tree.leaves(batch)[0]), "value": value}
    if objective is not None:
        extras["grad_fn"] = lambda w, _: objective.gradient(w, carry.model_state, batch, key)[0]
    update = functools.partial(optimizer.update, grads, carry.opt_state, carry.params)
    updates, opt_state = with_accepted(update, extras)
    params = jax.tree.map_with_path(_apply, carry.params, updates)
    # A traced hyperparameter widens some optimizers' states, which a loop cannot allow.
    return params, jax.tree.map(cast_like, opt_state, carry.opt_state)


def _apply(path: Any, param: jax.Array, update: jax.Array) -> jax.Array:
    if jnp.shape(update) != param.shape:
        raise ValueError(
            f"The optimizer's update of params{jax.tree_util.keystr(path)} has shape "
            f"{jnp.shape(update)}, not {param.shape}. One that wants a gradient for each example, "
            "such as optax.contrib.dpsgd, needs a loop of your own."
        )
    return param + cast_like(update, param)


def check_model_state(old: Any, new: Any) -> None:
    try:
        if old is not None:
            chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    except AssertionError as error:
        raise TypeError(f"loss_fn must return a model_state like the one it got. {error}") from None
