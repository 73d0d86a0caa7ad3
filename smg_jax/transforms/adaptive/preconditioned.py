"""The rule of `adaptive_smg`, run in the eigenbases of the gradients' covariances."""

import functools

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax.transforms.adaptive.bases import Sides, turned
from smg_jax.transforms.adaptive.basis_state import PreconditionedState
from smg_jax.transforms.adaptive.matrices import packed, stacks_of, unpacked
from smg_jax.transforms.adaptive.renewal import renewed_if_due
from smg_jax.transforms.adaptive.rule import Inputs, advance

# These averages span a tenth of the steps so far, but no fewer than so many.
_SQUARE_STEPS = 10
_COVARIANCE_STEPS = 30


def advance_in_bases(
    state: PreconditionedState, inputs: Inputs
) -> tuple[optax.Updates, PreconditionedState]:
    """`inputs` and the steps are in the parameters' own basis."""
    _check_whole(inputs)
    stacks, dtype = stacks_of(inputs.grads), state.own.distance.dtype
    if not stacks:  # There is nothing to do but to count.
        zero = jnp.zeros((), dtype)
        _, counted = advance(
            (state.smg, state.own), inputs._replace(grads=zero, params=zero, start=zero)
        )
        return inputs.grads, PreconditionedState(*counted, state.basis)

    # This comes first, so that XLA need not copy what it leaves as it is.
    state = renewed_if_due(state)
    grads, clock, basis = inputs.grads, inputs.clock, state.basis

    # An entry that does not follow its steps, as a frozen one, must not steer the others.
    is_held = jax.tree.map(jnp.logical_and, basis.had_gradient, inputs.is_at_start)
    free_grads = jax.tree.map(lambda held, g: jnp.where(held, 0, g), is_held, grads)

    in_bases = inputs._replace(
        grads=turned(basis.bases, packed(stacks, free_grads, dtype)),
        # In the bases, the parameters are counted from their start.
        params=turned(basis.bases, packed(stacks, inputs.way, dtype)),
        start=[jnp.zeros((), dtype)] * len(stacks),
        window=_span(clock.step, _SQUARE_STEPS),
    )
    move, (smg, own) = advance((state.smg, state.own), in_bases)
    steps = unpacked(stacks, list(map(Sides.turn_back, basis.bases, move.steps())), like=grads)

    had_gradient = jax.tree.map(lambda had, g: had | (g != 0), basis.had_gradient, grads)
    steps = jax.tree.map(
        functools.partial(_own_step, own.rate), steps, grads, is_held, had_gradient
    )

    latest = list(map(Sides.covariances_of, basis.bases, in_bases.grads))
    covariances = clock.averaged(basis.covariances, latest, _span(clock.step, _COVARIANCE_STEPS))
    basis = basis._replace(covariances=covariances, had_gradient=had_gradient)
    return steps, PreconditionedState(smg, own, basis)


def _own_step(
    rate: jax.Array, step: jax.Array, grad: jax.Array, is_held: jax.Array, had_gradient: jax.Array
) -> jax.Array:
    """A basis mixes entries, but one without any gradient stays, and a held one tries alone."""
    alone = -cast_like(rate, step) * jnp.sign(grad)
    return jnp.where(is_held | ~had_gradient, alone, step)


def _span(steps: jax.Array, least: int) -> jax.Array:
    return jnp.maximum(steps / 10, least)


def _check_whole(inputs: Inputs) -> None:
    for path, grad in jax.tree.leaves_with_path(inputs.grads):
        if axes := inputs.sums.shard_axes(grad):
            raise ValueError(
                f"precondition=True needs whole gradients, but inside shard_map that of "
                f"params{jax.tree_util.keystr(path)} varies along {axes}. Call update outside "
                "shard_map, or if each device trains its own model, pass its loss as value=."
            )
