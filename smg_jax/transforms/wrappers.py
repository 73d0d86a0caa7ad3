"""What a training loop must know about optax's wrappers."""

import contextlib
import functools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.keywords import Keywords
from smg_jax._base.trees import find_states
from smg_jax._base.types import PyTree, Tree
from smg_jax.transforms.smg import SMGState

_REFUSED_NAME = re.compile(r"unexpected keyword argument '(\w+)'")
_MISSING_NAMES = re.compile(r"update\w*\(\) missing \d+ required keyword-only arguments?: (.*)")


def with_extras(
    optimizer: optax.GradientTransformation | optax.MultiSteps,
) -> optax.GradientTransformationExtraArgs:
    """`MultiSteps` is told nothing of steps and batches, since its own are not the data's."""
    if not isinstance(optimizer, optax.MultiSteps):
        return optax.with_extra_args_support(optimizer)

    def update(*args: PyTree, **extras: Any) -> tuple[optax.Updates, optax.OptState]:
        kept = {name: extras[name] for name in ("value", "epochs_left") if name in extras}
        return optimizer.update(*args, **kept)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def skips_steps(opt_state: optax.OptState) -> bool:
    """Whether the optimizer may leave out whole steps, so that counters inside it fall behind."""
    multi_steps = find_states(opt_state, optax.MultiStepsState)
    return bool(find_states(opt_state, optax.ApplyIfFiniteState)) or any(
        jax.tree.leaves(state.skip_state) for state in multi_steps
    )


def holds_lasting_nan(opt_state: optax.OptState) -> bool:
    """Whether `zero_nans` hides a NaN in the state. One in SMG's anchor lasts only for an epoch."""
    if not find_states(opt_state, optax.ZeroNansState):
        return False
    leaves = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, SMGState))
    arrays = [
        x for x in leaves if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.inexact)
    ]
    return any(np.isnan(x).any() for x in arrays)


def with_accepted(
    update: Callable[..., Tree], arguments: tuple[PyTree, ...], extras: dict[str, Any]
) -> Tree:
    """Calls `update` with all the `extras` but those whose names it does not take.

    Its signature tells which those are. A chain hides the signatures of its parts, such as that of
    optax's SAM, and there Python's error names the argument.
    """
    takes = Keywords.of(update)
    extras = {name: extras[name] for name in extras if name in takes.named or takes.takes_any}
    while True:
        try:
            return update(*arguments, **extras)
        except TypeError as error:
            if missing := _MISSING_NAMES.search(str(error)):
                raise ValueError(
                    f"The optimizer needs {missing[1]}, which fit and sweep do not supply. A line "
                    "search, as in optax.lbfgs, needs the same loss at every step. Call it on all "
                    "the data in a loop of your own, or pass linesearch=None and a learning_rate."
                ) from error
            refused = _REFUSED_NAME.search(str(error))
            if refused is None or refused[1] not in extras:
                raise
            del extras[refused[1]]


def refuse_plateaus(opt_state: optax.OptState, batches: int) -> None:
    """`reduce_on_plateau` compares the values that it gets, and those of batches are noise."""
    if batches > 1 and find_states(opt_state, optax.contrib.ReduceLROnPlateauState):
        raise ValueError(
            "optax.contrib.reduce_on_plateau needs an epoch's loss, but here it would get that of "
            f"each of the {batches} batches, and soon take the rate to 0. Use a decaying schedule "
            "or adaptive_smg, with patience= to stop; or call it in a loop of your own."
        )


@contextlib.contextmanager
def explaining_lookahead(opt_state: optax.OptState) -> Iterator[None]:
    """Names the cause if the loss or the update fails with `optax.lookahead`."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        if not find_states(opt_state, optax.LookaheadState):
            raise
        raise ValueError(
            "optax.lookahead keeps fast and slow parameters, and takes the gradient of the fast "
            "ones alone, but fit and sweep train one tree by its own gradient. Use lookahead in a "
            "loop of your own, or pass its inner optimizer with output='average'."
        ) from error


def is_recorded(loss: jax.Array, grads: optax.Updates, opt_state: optax.OptState) -> jax.Array:
    """Whether a batch enters the epoch's record.

    One with a non-finite loss is left out if its gradient is broken too. Then either the optimizer
    skips it, or the parameters turn non-finite and the run says so. To save time, only one entry
    of each leaf is read. That can miss a sparse gradient, so under optax's guards the loss decides.
    """
    if skips_steps(opt_state) or find_states(opt_state, optax.ZeroNansState):
        return jnp.isfinite(loss)
    entries = [g[(0,) * g.ndim] for g in jax.tree.leaves(grads) if g.size]
    has_sound_gradient = functools.reduce(operator.and_, map(jnp.isfinite, entries), True)
    return jnp.isfinite(loss) | has_sound_gradient
