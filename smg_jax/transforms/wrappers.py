"""What a training loop must know about optax's wrappers."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.types import Tree
from smg_jax.transforms.states import find_states


def with_extras(
    optimizer: optax.GradientTransformation | optax.MultiSteps,
) -> optax.GradientTransformationExtraArgs:
    """`MultiSteps` gets the loss alone, since its steps and batches are not the data's."""
    if not isinstance(optimizer, optax.MultiSteps):
        return optax.with_extra_args_support(optimizer)
    return optax.GradientTransformationExtraArgs(
        optimizer.init, lambda *args, value, **_: optimizer.update(*args, value=value)
    )


def skips_steps(opt_state: optax.OptState) -> bool:
    """Whether the optimizer may leave out whole steps, so that counters inside it fall behind."""
    multi_steps = find_states(opt_state, optax.MultiStepsState)
    return bool(find_states(opt_state, optax.ApplyIfFiniteState)) or any(
        jax.tree.leaves(state.skip_state) for state in multi_steps
    )


def with_accepted(update: Callable[..., Tree], extras: dict[str, Any]) -> Tree:
    """Some optimizers, such as optax's SAM, refuse extra arguments, also deep inside a chain.

    This calls `update` with as many of the `extras` as it takes.
    """
    try:
        return update(**extras)
    except TypeError:
        for count in reversed(range(len(extras))):
            for fewer in map(dict, itertools.combinations(extras.items(), count)):
                with contextlib.suppress(TypeError, ValueError):
                    result = update(**fewer)
                    try:  # If it takes any name at all, the first error had another cause.
                        update(**fewer, unheard_of=None)
                    except TypeError:
                        return result
        raise


def batch_counts(loss: jax.Array, grads: optax.Updates, opt_state: optax.OptState) -> jax.Array:
    """A batch whose loss and gradient are both broken is left out of the record.

    Either the optimizer guards against it, or the parameters turn non-finite and say so. One entry
    of each leaf is enough to tell, unless the gradient is sparse; so optax's guards are known too.
    """
    guarded = skips_steps(opt_state) or find_states(opt_state, optax.ZeroNansState)
    entries = [g.ravel()[0] for g in jax.tree.leaves(grads) if g.size]
    sound = not guarded and functools.reduce(operator.and_, map(jnp.isfinite, entries), True)
    return jnp.isfinite(loss) | sound
