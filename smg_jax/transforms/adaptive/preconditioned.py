"""The rule of `adaptive_smg`, run in the eigenbases of the gradients' covariances."""

import functools

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax.transforms.adaptive.bases import Sides, turned
from smg_jax.transforms.adaptive.basis_state import PreconditionedState
from smg_jax.transforms.adaptive.matrices import Stack, packed, stacks_of, unpacked
from smg_jax.transforms.adaptive.renewal import renewed_if_due
from smg_jax.transforms.adaptive.rule import Inputs, Move, advance

# These averages span a tenth of the steps so far, but no fewer than so many.
_SQUARE_STEPS = 10
_COVARIANCE_STEPS = 30
# An entry's rate is at least this share of its own way. It is twice the plain rule's.
_PACE = 0.06
# A scaled step above this gets a lower pace, or each rare gradient would multiply its entry's way.
_SPIKE = 2.0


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
        # In the bases the parameters are the origin, so that only the start has to be turned.
        params=[jnp.zeros((), dtype)] * len(stacks),
        start=turned(basis.bases, packed(stacks, inputs.way_back, dtype)),
        window=_square_window(state.smg.epoch, inputs),
    )
    move, (smg, own) = advance((state.smg, state.own), in_bases)
    move = move._replace(rates=_rates_in_bases(move, own.distance, in_bases))
    steps = unpacked(stacks, list(map(Sides.turn_back, basis.bases, move.steps())), like=grads)

    had_gradient = jax.tree.map(lambda had, g: had | (g != 0), basis.had_gradient, grads)
    steps = jax.tree.map(
        functools.partial(_own_step, own.rate), steps, grads, is_held, had_gradient
    )

    deviations = optax.tree.sub(in_bases.grads, own.momentum)
    latest = list(map(Sides.covariances_of, basis.bases, deviations))
    windows = [_covariance_window(stack, clock.step) for stack in stacks]
    covariances = list(map(clock.averaged, basis.covariances, latest, windows))
    basis = basis._replace(covariances=covariances, had_gradient=had_gradient)
    return steps, PreconditionedState(smg, own, basis)


def _square_window(epoch: jax.Array, inputs: Inputs) -> jax.Array:
    """From the second epoch on, it is no shorter than the plain rule's, which is an epoch.

    The anchor repeats a rare gradient for a whole epoch. If the mean square forgot that gradient
    sooner, the anchor would drive its entry at the full rate, with nothing to stop it.
    """
    window = _span(inputs.clock.step, _SQUARE_STEPS)
    return jnp.where(epoch == 0, window, jnp.maximum(window, inputs.window))


def _covariance_window(stack: Stack, steps: jax.Array) -> jax.Array:
    """A step adds only one direction to a column's covariance, so it needs a step for each row."""
    if stack.columns.length == 1:
        return _span(steps, max(stack.rows.size, _COVARIANCE_STEPS))
    return _span(steps, _COVARIANCE_STEPS)


def _rates_in_bases(move: Move, distance: jax.Array, inputs: Inputs) -> optax.Updates:
    """The steep directions set the distance. A flat one has only its own way to raise its rate."""

    def rate(way: jax.Array, scale: jax.Array, ahead: jax.Array) -> jax.Array:
        pace = _PACE / jnp.maximum(scale * jnp.abs(ahead) / _SPIKE, 1)
        return inputs.clock.damping * jnp.maximum(distance, pace * jnp.abs(way))

    return jax.tree.map(rate, inputs.way, move.scales, move.ahead)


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
