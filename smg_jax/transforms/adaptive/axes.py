"""The axes along which the rule goes entry by entry.

They are the parameters' own, or with `precondition=True` the eigenbases of the gradients'
covariances. Now and then a renewal makes the bases follow, and the state turns with them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._xla.control import rarely
from smg_jax._xla.shards import ModelSums
from smg_jax.transforms.adaptive.arithmetic import quotient, times
from smg_jax.transforms.adaptive.bases import Sides, renewed, turned
from smg_jax.transforms.adaptive.basis_state import PreconditionedState
from smg_jax.transforms.adaptive.clock import Clock
from smg_jax.transforms.adaptive.held import Entries, has_moved
from smg_jax.transforms.adaptive.matrices import Stack, packed, stacks_of, unpacked
from smg_jax.transforms.adaptive.state import AdaptiveState, RuleState
from smg_jax.transforms.smg import SMGState

# Squares are averaged over an epoch, so that all examples are scaled alike, but over no less.
SQUARE_STEPS = 10
# A covariance spans a tenth of the steps so far, but no fewer than so many.
_COVARIANCE_STEPS = 30
# The wait for the next renewal is a tenth of the steps so far, but no shorter than this.
_SHORTEST_WAIT = 10


class OwnAxes:
    """One update's state and inputs, along the axes. `EigenAxes` turns them into its bases.

    Attributes:
        window: The number of steps over which squares are averaged.
    """

    def __init__(
        self,
        smg: SMGState,
        own: AdaptiveState,
        grads: optax.Updates,
        params: optax.Params,
        clock: Clock,
    ) -> None:
        self.smg = smg
        self.own = own
        self.grads = grads
        self.window = jnp.maximum(clock.epoch_length, SQUARE_STEPS)
        self._params, self._start = params, own.start

    # XLA would store a difference that the sums and the step share, so theirs have opposite signs.
    @property
    def way_back(self) -> optax.Updates:
        return optax.tree.sub(self._start, self._params)

    @property
    def is_at_start(self) -> optax.Updates:
        return jax.tree.map(jnp.equal, self._params, self._start)

    def steps(
        self,
        downhill: optax.Updates,
        rates: optax.Updates,
        rate_of: Callable[[jax.Array], jax.Array],
        shared_rate: jax.Array,
    ) -> optax.Updates:
        """Those of the parameters themselves, whose `rates` these are, from those at a rate of 1.

        Along other axes a rate is `rate_of` the way there, and off them the `shared_rate`.
        """
        return jax.tree.map(times, rates, downhill)

    def next_state(
        self, smg: SMGState, own: AdaptiveState, steps: optax.Updates, params: optax.Params
    ) -> RuleState | PreconditionedState:
        """`steps` are final, and `params` are in the user's dtypes."""
        return smg, own


class EigenAxes(OwnAxes):
    """One update's state and inputs in the bases, where a tree is a list of stacked matrices."""

    def __init__(
        self,
        state: PreconditionedState,
        grads: optax.Updates,
        params: optax.Params,
        clock: Clock,
        sums: ModelSums,
    ) -> None:
        _check_whole(grads, sums)
        self._stacks, self._clock, self._like = stacks_of(grads), clock, grads
        # This comes first, so that XLA need not copy what it leaves as it is.
        smg, own, self._basis = _renewed_if_due(state) if self._stacks else state
        super().__init__(smg, own, grads, params, clock)

        # If no entry has moved, a transformation after ours is putting the steps off.
        notes = self._basis.had_gradient
        entries_of = functools.partial(
            Entries.of,
            others_moved=sums.any(jax.tree.map(has_moved, notes, params, own.start)),
            rate=own.rate,
            window=self.window,
        )
        self._entries = jax.tree.map(entries_of, notes, params, own.start, grads)
        self.own = own._replace(start=self._each(lambda entries: entries.start))

        self.grads = self._turned(self._each(Entries.free_grad))
        # In the bases the parameters are the origin, so that only the start has to be turned.
        self._way = optax.tree.sub(self.own.start, params)
        self._start = self._turned(self._way)
        self._params = jax.tree.map(lambda x: jnp.zeros((), x.dtype), self._start)
        # From the second epoch on, the anchor repeats a rare gradient for a whole epoch. If the
        # mean square forgot it sooner, the anchor would drive its entry at the full rate.
        self.window = jnp.where(smg.epoch == 0, _span(clock.step, SQUARE_STEPS), self.window)

    def steps(
        self,
        downhill: optax.Updates,
        rates: optax.Updates,
        rate_of: Callable[[jax.Array], jax.Array],
        shared_rate: jax.Array,
    ) -> optax.Updates:
        steps = jax.tree.map(lambda way, x: rate_of(way) * x, self._start, downhill)
        arrays = list(map(Sides.turn_back, self._basis.bases, steps)) if self._stacks else []
        steps = unpacked(self._stacks, arrays, self._like)
        steps = self._each(functools.partial(Entries.step, rate=shared_rate), steps)
        # Where rounding has raised a parameter's rate, its step is longer by as much.
        return jax.tree.map(
            lambda x, rate, way: times(quotient(rate, rate_of(way)), x), steps, rates, self._way
        )

    def next_state(
        self, smg: SMGState, own: AdaptiveState, steps: optax.Updates, params: optax.Params
    ) -> PreconditionedState:
        basis, clock = self._basis, self._clock
        if not self._stacks:
            return PreconditionedState(smg, own, basis)
        deviations = optax.tree.sub(self.grads, own.momentum)
        latest = list(map(Sides.covariances_of, basis.bases, deviations))
        windows = [_covariance_window(stack, clock.step) for stack in self._stacks]
        covariances = list(map(clock.averaged, basis.covariances, latest, windows))
        # A user's loop may carry the booleans of format 5, and cannot change their dtype.
        notes = jax.tree.map(cast_like, self._each(Entries.note, params, steps), basis.had_gradient)
        basis = basis._replace(covariances=covariances, had_gradient=notes)
        return PreconditionedState(smg, own, basis)

    def _each(self, function: Callable[..., jax.Array], *trees: optax.Updates) -> optax.Updates:
        return jax.tree.map(function, self._entries, *trees, is_leaf=lambda x: type(x) is Entries)

    def _turned(self, tree: optax.Updates) -> optax.Updates:
        """A model without entries has a scalar in place of each list."""
        dtype = self.own.distance.dtype
        if not self._stacks:
            return jnp.zeros((), dtype)
        return turned(self._basis.bases, packed(self._stacks, tree, dtype))


def _covariance_window(stack: Stack, steps: jax.Array) -> jax.Array:
    """A step adds only one direction to a column's covariance, so it needs a step for each row."""
    if stack.columns.length == 1:
        return _span(steps, max(stack.rows.size, _COVARIANCE_STEPS))
    return _span(steps, _COVARIANCE_STEPS)


def _span(steps: jax.Array, least: int) -> jax.Array:
    return jnp.maximum(steps / 10, least)


def _check_whole(grads: optax.Updates, sums: ModelSums) -> None:
    for path, grad in jax.tree.leaves_with_path(grads):
        if axes := sums.shard_axes(grad):
            raise ValueError(
                f"precondition=True needs whole gradients, but inside shard_map that of "
                f"params{jax.tree_util.keystr(path)} varies along {axes}. Call update outside "
                "shard_map, or if each device trains its own model, pass its loss as value=."
            )


class _Turning(NamedTuple):
    """All that a renewal changes."""

    bases: list[Sides]
    covariances: list[Sides]
    momentum: list[jax.Array]
    mean_square: list[jax.Array]
    others: list[list[jax.Array]]


def _renewed_if_due(state: PreconditionedState) -> PreconditionedState:
    smg, own, basis = state
    is_due = own.total_steps == basis.next_renewal
    others = [smg.anchor, smg.average, own.gradient_sum]
    old = _Turning(basis.bases, basis.covariances, own.momentum, own.mean_square, others)
    new = rarely(is_due, _renewed, old)
    anchor, average, gradient_sum = new.others
    wait = jnp.maximum(own.total_steps // 10, _SHORTEST_WAIT)
    return PreconditionedState(
        smg._replace(anchor=anchor, average=average),
        own._replace(momentum=new.momentum, gradient_sum=gradient_sum, mean_square=new.mean_square),
        basis._replace(
            bases=new.bases,
            covariances=new.covariances,
            next_renewal=jnp.where(is_due, own.total_steps + wait, basis.next_renewal),
        ),
    )


@jax.jit
def _renewed(old: _Turning) -> _Turning:
    turns, bases, covariances = renewed(old.bases, old.covariances)
    momentum, others = turned(turns, old.momentum), [turned(turns, tree) for tree in old.others]
    # Squares turn as if the entries were unrelated. Where many add up along a new axis, the
    # momentum would then be many times the root, and the step as many times the rate.
    mean_square = turned(jax.tree.map(jnp.square, turns), old.mean_square)
    mean_square = jax.tree.map(lambda v, m: jnp.maximum(v, m**2), mean_square, momentum)
    return _Turning(bases, covariances, momentum, mean_square, others)
