"""The axes along which the rule goes entry by entry. Here they are the parameters' own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from smg_jax.transforms.adaptive.arithmetic import times
from smg_jax.transforms.adaptive.basis_state import PreconditionedState
from smg_jax.transforms.adaptive.clock import Clock
from smg_jax.transforms.adaptive.state import AdaptiveState, RuleState
from smg_jax.transforms.smg import SMGState

# Squares are averaged over an epoch, so that all examples are scaled alike, but over no less.
SQUARE_STEPS = 10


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
