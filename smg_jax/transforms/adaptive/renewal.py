"""Now and then the bases follow the covariances, and the state turns with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._xla.control import rarely
from smg_jax.transforms.adaptive.bases import (
    Sides,
    rotated_basis,
    rotated_covariance,
    rotations,
    turned,
)
from smg_jax.transforms.adaptive.basis_state import PreconditionedState

# The wait for the next renewal is a tenth of the steps so far, but no shorter than this.
_SHORTEST_WAIT = 10


class _Turning(NamedTuple):
    """All that a renewal changes."""

    bases: list[Sides]
    covariances: list[Sides]
    trees: list[list[jax.Array]]
    mean_square: list[jax.Array]


def renewed_if_due(state: PreconditionedState) -> PreconditionedState:
    smg, own, basis = state
    is_due = own.total_steps == basis.next_renewal
    trees = [smg.anchor, smg.average, own.momentum, own.gradient_sum]
    new = rarely(is_due, _renewed, _Turning(basis.bases, basis.covariances, trees, own.mean_square))
    anchor, average, momentum, gradient_sum = new.trees
    wait = jnp.maximum(own.total_steps // 10, _SHORTEST_WAIT)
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
