"""What `adaptive_smg` keeps with `precondition=True`. The fields are a checkpoint format."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_inexact
from smg_jax._base.dtypes import at_least_float32, cast_like, wide_zeros
from smg_jax._base.types import PyTree
from smg_jax.transforms.adaptive.bases import Sides
from smg_jax.transforms.adaptive.matrices import stacks_of
from smg_jax.transforms.adaptive.state import AdaptiveState, first_state
from smg_jax.transforms.smg import SMGState

_FIRST_RENEWAL = 3


class BasisState(NamedTuple):
    """What `precondition=True` adds to the state.

    The trees of the `SMGState` and the `AdaptiveState` beside it, all but `start`, are then lists
    of stacked matrices in these bases.

    Attributes:
        bases: For each stack of matrices, the orthogonal bases of its blocks.
        covariances: The mean covariances of the gradients, in those bases.
        next_renewal: The number of updates after which the bases are next renewed.
        had_gradient: Like the parameters. An entry is 0 if it has never had a gradient. While it
            follows its steps, it is the parameter's absolute value before the last one, to tell
            whether it has moved, or the largest float if that step was too short to show. While it
            is held, it is minus the mean square of its gradient.
    """

    bases: list[Sides]
    covariances: list[Sides]
    next_renewal: jax.Array
    had_gradient: optax.Params


class PreconditionedState(NamedTuple):
    """The whole state with `precondition=True`."""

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
        had_gradient=wide_zeros(params),
    )
    return PreconditionedState(smg, own._replace(start=start), basis)


def _check_real(params: optax.Params) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating):
            raise ValueError(
                f"precondition=True needs real parameters, but params{jax.tree_util.keystr(path)} "
                "is complex. Keep its real and imaginary parts apart, or leave precondition out."
            )


def with_notes(opt_state: optax.OptState) -> optax.OptState:
    """Migrates format 5, whose `had_gradient` was boolean."""

    def migrated(node: PyTree) -> PyTree:
        if not isinstance(node, PreconditionedState):
            return node
        notes = jax.tree.map(cast_like, node.basis.had_gradient, node.own.start)
        return node._replace(basis=node.basis._replace(had_gradient=notes))

    return jax.tree.map(migrated, opt_state, is_leaf=lambda x: isinstance(x, PreconditionedState))
