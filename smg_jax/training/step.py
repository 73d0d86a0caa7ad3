"""One step: the gradient, the optimizer, and what the step adds to the epoch's record."""

import functools
import operator
import re
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._base.settings import setting
from smg_jax._xla.staging import Staged
from smg_jax.training.loss import Objective
from smg_jax.transforms.recipe import is_ours, recipe_of
from smg_jax.transforms.states import find_states

_REFUSED_ARGUMENT = re.compile(r"unexpected keyword argument '(\w+)'")


class Carry(NamedTuple):
    params: Any
    opt_state: Any
    model_state: Any


class Step(NamedTuple):
    """A step on a batch of one size. Both parts take a member's traced numbers first."""

    gradient: Staged
    update: Staged

    def __call__(self, numbers: Any, carry: Carry, batch: Any, key: Any) -> tuple[Carry, Any]:
        """Returns too the batch's record, and whether it counts, or None if every batch does."""
        grads, model_state, record = self.gradient(
            numbers, carry.params, carry.model_state, batch, key
        )
        params, opt_state, counts = self.update(numbers, carry, batch, key, grads, record["loss"])
        return Carry(params, opt_state, model_state), (record, counts)


def apply_optimizer(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    carry: Carry,
    batch: Any,
    key: jax.Array | None,
    grads: Any,
    value: jax.Array,
    **position: Any,
) -> tuple[Any, Any, jax.Array | None]:
    position["batch_weight"] = len(jax.tree.leaves(batch)[0])
    factory, fixed, numbers = recipe = recipe_of(optimizer)
    if recipe.is_plain and not setting("jax_disable_jit"):
        statics = factory, tuple(fixed.items()), tuple(position.items())
        params, opt_state = _move_by_recipe(*statics, numbers, grads, carry, value)
        return params, opt_state, None

    def grad_fn(params: Any, _: int) -> Any:
        return objective.gradient(params, carry.model_state, batch, key)[0]

    params, opt_state = _move(
        optimizer, grads, carry, position | {"value": value, "grad_fn": grad_fn}
    )
    return params, opt_state, None if is_ours(optimizer) else _counts(value, grads, opt_state)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _move_by_recipe(
    factory: Any, fixed: Any, position: Any, numbers: Any, grads: Any, carry: Carry, value: Any
) -> tuple[Any, Any]:
    """Such an optimizer cannot change between calls, so jit may keep its trace."""
    return _move(factory(**dict(fixed), **numbers), grads, carry, dict(position, value=value))


def _move(optimizer: Any, grads: Any, carry: Carry, extra_args: dict[str, Any]) -> tuple[Any, Any]:
    updates, opt_state = _update(optimizer, grads, carry, extra_args)
    params = jax.tree.map_with_path(_apply, carry.params, updates)
    # A traced hyperparameter widens some optimizers' states, which a loop cannot allow.
    return params, jax.tree.map(cast_like, opt_state, carry.opt_state)


def skips_steps(opt_state: Any) -> bool:
    """Whether the optimizer may leave out whole steps, so that counters inside it fall behind."""
    multi_steps = find_states(opt_state, optax.MultiStepsState)
    return bool(find_states(opt_state, optax.ApplyIfFiniteState)) or any(
        jax.tree.leaves(state.skip_state) for state in multi_steps
    )


def _update(optimizer: Any, grads: Any, carry: Carry, extra_args: dict[str, Any]) -> Any:
    """Some optimizers, such as optax's SAM, refuse extra arguments that they don't know."""
    while True:
        try:
            return optimizer.update(grads, carry.opt_state, carry.params, **extra_args)
        except TypeError as error:
            refused = _REFUSED_ARGUMENT.search(str(error))
            if refused is None or extra_args.pop(refused[1], None) is None:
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
