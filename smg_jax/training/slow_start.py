"""Warns if a run of `adaptive_smg` ended while its rate was still far too low."""

from typing import NamedTuple

import jax
import numpy as np
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax._xla.programs import call_compiled
from smg_jax.training.loss import Variables
from smg_jax.training.probes import Probe, end_of
from smg_jax.training.results import Result
from smg_jax.transforms.adaptive import AdaptiveState
from smg_jax.transforms.adaptive.clock import AFTERWARDS
from smg_jax.transforms.states import find_states

# A planned run of more steps has had the time to raise its rate by any factor.
_SHORT_RUN = 200
# The multiples of the run's way at which the loss is looked at, for as long as it falls.
_STRETCHES = 1.5 * 3.0 ** np.arange(10)
# What is left to gain counts from this share of the loss, and from these multiples of the run's
# own gain. Early stopping is meant to leave some.
_OF_THE_LOSS = 0.05
_OF_THE_GAIN, _OF_THE_GAIN_IF_STOPPED = 0.1, 3.0


class _Line(NamedTuple):
    """The straight line from a run's start through its end."""

    start: Variables
    end: Variables

    def at(self, stretch: float) -> Variables:
        arguments = self.start.params, self.end.params, np.float32(stretch)
        params = call_compiled(_stretched, *arguments, like=self.end.params)
        return self.end._replace(params=params)


def check_slow_start(probe: Probe, start: Variables, result: Result) -> None:
    """The sign of a rate too low is that the loss goes on falling along the way that was taken."""
    states = find_states(result.state.opt_state, AdaptiveState)
    if not any(result.stopped or _ended_a_short_run(own) for own in states):
        return
    line = _Line(start, end_of(result))
    if (stretch := _lowest_point(probe, line)) == 1:
        return
    first, last, further = (float(probe.loss(point)) for point in (*line, line.at(stretch)))
    share = _OF_THE_GAIN_IF_STOPPED if result.stopped else _OF_THE_GAIN
    if last - further > max(_OF_THE_LOSS * abs(last), share * (first - last)):
        distance = min(float(np.max(own.distance)) for own in states)
        warn(
            "The run ended before adaptive_smg's rate had found its level: the loss is "
            f"{last:.4g}, and {stretch:.3g} times as far in the same direction it is "
            f"{further:.4g}. The rate had grown to {distance:.1e}. Pass a higher initial_rate, "
            f"such as {stretch * distance / 3:.0e}, or train for more steps.",
            ConvergenceWarning,
        )


def _ended_a_short_run(own: AdaptiveState) -> bool:
    """Only the schedule knows the plan. At the last of t steps it is below (π/2t)²."""
    steps = int(np.max(own.total_steps))
    if not 1 < steps <= _SHORT_RUN:
        return False
    return bool(np.max(own.damping) <= max((np.pi / 2 / steps) ** 2, AFTERWARDS))


def _lowest_point(probe: Probe, line: _Line) -> float:
    """The multiple of the way at which a sample's loss is lowest."""
    best, lowest = 1.0, float(probe.sampled_loss(line.end))
    for stretch in _STRETCHES.tolist():
        loss = float(probe.sampled_loss(line.at(stretch)))
        if not loss <= lowest:
            break
        best, lowest = stretch, loss
    return best


def _stretched(start: optax.Params, end: optax.Params, stretch: jax.Array) -> optax.Params:
    return jax.tree.map(lambda a, b: a + cast_like(stretch, b) * (b - a), start, end)
