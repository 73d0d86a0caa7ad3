"""The rule of `adaptive_smg`, run in the eigenbases of the gradients' covariances."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_inexact
from smg_jax._base.dtypes import at_least_float32, cast_like
from smg_jax._base.types import PyTree
from smg_jax._xla.control import rarely
from smg_jax.transforms.adaptive.bases import (
    Sides,
    rotated_basis,
    rotated_covariance,
    rotations,
    turned,
)
from smg_jax.transforms.adaptive.matrices import packed, stacks_of, unpacked
from smg_jax.transforms.adaptive.rule import Inputs, advance
from smg_jax.transforms.adaptive.state import AdaptiveState, first_state, wide_zeros
from smg_jax.transforms.smg import SMGState

# Each of these spans a tenth of the steps so far, but no fewer than so many.
_SQUARE_STEPS, _COVARIANCE_STEPS, _RENEWAL_STEPS = 10, 30, 10
_FIRST_RENEWAL = 3


class BasisState(NamedTuple):
    """What `precondition=True` adds to the state. The fields are a checkpoint format.

    The trees of the `SMGState` and the `AdaptiveState` beside it, all but `start`, are then lists
    of stacked matrices in these bases.

    Attributes:
        bases: For each stack of matrices, the orthogonal bases of its blocks.
        covariances: The mean covariances of the gradients, in those bases.
        next_renewal: The number of updates after which the bases are next renewed.
        had_gradient: Like the parameters: whether an entry has ever had a gradient.
    """

    bases: list[Sides]
    covariances: list[Sides]
    next_renewal: jax.Array
    had_gradient: optax.Params


class PreconditionedState(NamedTuple):
    """The whole state with `precondition=True`. Its fields are a checkpoint format too."""

    smg: SMGState
    own: AdaptiveState
    basis: BasisState


def first_preconditioned_state(
    params: optax.Params, initial_rate: ArrayLike
) -> PreconditionedState:
    check_inexact(params)
    _check_real(params)
    stacks, dtype = stacks_of(params), at_least_float32(*jax.tree.leaves(params))
    shapes: PyTree = [jax.ShapeDtypeStruct(stack.shape, dtype) for stack in stacks]
    bases: PyTree = [Sides.identities(stack, dtype) for stack in stacks]
    if not stacks:
        # optax.tree.map_params passes a model without leaves, and needs one for each of our lists.
        shapes = bases = jnp.zeros((), dtype)
    smg, own = first_state(shapes, initial_rate)
    start = wide_zeros(params)
    basis = BasisState(
        bases=bases,
        covariances=optax.tree.zeros_like(bases),
        next_renewal=jnp.full_like(own.total_steps, _FIRST_RENEWAL),
        had_gradient=optax.tree.zeros_like(start, bool),
    )
    return PreconditionedState(smg, own._replace(start=start), basis)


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
    state = _renewed_if_due(state)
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


class _Turning(NamedTuple):
    """All that a renewal changes."""

    bases: list[Sides]
    covariances: list[Sides]
    trees: list[list[jax.Array]]
    mean_square: list[jax.Array]


def _renewed_if_due(state: PreconditionedState) -> PreconditionedState:
    smg, own, basis = state
    is_due = own.total_steps == basis.next_renewal
    trees = [smg.anchor, smg.average, own.momentum, own.gradient_sum]
    new = rarely(is_due, _renewed, _Turning(basis.bases, basis.covariances, trees, own.mean_square))
    anchor, average, momentum, gradient_sum = new.trees
    wait = jnp.maximum(own.total_steps // 10, _RENEWAL_STEPS)
    return PreconditionedState(
        smg._replace(anchor=anchor, average=average),
        own._replace(momentum=momentum, gradient_sum=gradient_sum, mean_square=new.mean_square),
        basis._replace(
            bases=new.bases,
            covariances=new.covariances,
            next_renewal=jnp.where(is_due, own.total_steps + wait, basis.next_renewal),
        ),
    )


@jax.jit
def _renewed(old: _Turning) -> _Turning:
    turns = rotations(old.covariances)
    return _Turning(
        bases=jax.tree.map(rotated_basis, old.bases, turns),
        covariances=jax.tree.map(rotated_covariance, old.covariances, turns),
        trees=[turned(turns, tree) for tree in old.trees],
        mean_square=turned(jax.tree.map(jnp.square, turns), old.mean_square),
    )


def _check_real(params: optax.Params) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating):
            raise ValueError(
                f"precondition=True needs real parameters, but params{jax.tree_util.keystr(path)} "
                "is complex. Keep its real and imaginary parts apart, or leave precondition out."
            )


def _check_whole(inputs: Inputs) -> None:
    for path, grad in jax.tree.leaves_with_path(inputs.grads):
        if axes := inputs.sums.shard_axes(grad):
            raise ValueError(
                f"precondition=True needs whole gradients, but inside shard_map that of "
                f"params{jax.tree_util.keystr(path)} varies along {axes}. Call update outside "
                "shard_map, or if each device trains its own model, pass its loss as value=."
            )
