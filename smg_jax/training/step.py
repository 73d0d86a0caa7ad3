"""One step: the gradient, the optimizer, and what the step adds to the epoch's record."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like, strongly_typed
from smg_jax._xla.staging import Staged
from smg_jax.training.loss import Objective
from smg_jax.transforms.states import find_states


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
        counts = _counts(record["loss"], grads, opt_state) if self.may_skip else None
        return Carry(params, opt_state, model_state), (record, counts)


class Rebuilt(NamedTuple):
    """One of our optimizers that is nothing but its numbers. Our own code needs no staging."""

    factory: Any
    arguments: Staged

    def init(self, numbers: Any, params: Any) -> Any:
        return strongly_typed(self.factory(**self.arguments(numbers)).init(params))

    def update(self, numbers: Any, *args: Any, **position: Any) -> tuple[Any, Any]:
        return apply_optimizer(None, self.factory(**self.arguments(numbers)), *args, **position)


def with_extras(optimizer: Any) -> Any:
    """`MultiSteps` gets the loss alone, since its steps and batches are not the data's."""
    if not isinstance(optimizer, optax.MultiSteps):
        return optax.with_extra_args_support(optimizer)
    return optax.GradientTransformationExtraArgs(
        optimizer.init, lambda *args, value, **_: optimizer.update(*args, value=value)
    )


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
    updates, opt_state = _with_accepted(update, extras)
    params = jax.tree.map_with_path(_apply, carry.params, updates)
    # A traced hyperparameter widens some optimizers' states, which a loop cannot allow.
    return params, jax.tree.map(cast_like, opt_state, carry.opt_state)


def skips_steps(opt_state: Any) -> bool:
    """Whether the optimizer may leave out whole steps, so that counters inside it fall behind."""
    multi_steps = find_states(opt_state, optax.MultiStepsState)
    return bool(find_states(opt_state, optax.ApplyIfFiniteState)) or any(
        jax.tree.leaves(state.skip_state) for state in multi_steps
    )


def _with_accepted(update: Callable[..., Any], extras: dict[str, Any]) -> Any:
    """Some optimizers, such as optax's SAM, refuse extra arguments, also deep inside a chain."""
    try:
        return update(**extras)
    except TypeError:
        for count in reversed(range(len(extras))):
            for fewer in map(dict, itertools.combinations(extras.items(), count)):
                with contextlib.suppress(TypeError, ValueError):
                    result = update(**fewer)
                    try:  # If any name will do, then a name was not the trouble.
                        update(**fewer, unheard_of=None)
                    except TypeError:
                        return result
        raise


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


def _counts(loss: jax.Array, grads: Any, opt_state: Any) -> jax.Array:
    """A batch whose loss and gradient are both broken is left out of the record.

    Either the optimizer guards against it, or the parameters turn non-finite and say so. One entry
    of each leaf is enough to tell, unless the gradient is sparse; so optax's guards are known too.
    """
    guarded = skips_steps(opt_state) or find_states(opt_state, optax.ZeroNansState)
    entries = [g.ravel()[0] for g in jax.tree.leaves(grads) if g.size]
    sound = not guarded and functools.reduce(operator.and_, map(jnp.isfinite, entries), True)
    return jnp.isfinite(loss) | sound
