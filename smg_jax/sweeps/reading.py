"""Each member's values, read from a sweep's history and state."""

from __future__ import annotations

from collections.abc import Iterator
from types import EllipsisType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from smg_jax._base.types import Array, PyTree
from smg_jax.training.results import MonitoredState, State, final_values, is_state

if TYPE_CHECKING:
    from smg_jax.sweeps.results import SweepResult

Place: TypeAlias = "EllipsisType | int | tuple[int, slice, int]"
"""An index into an array with the members' axes."""


def by_config(values: Array) -> np.ndarray:
    """A row for each config, with its seeds and folds."""
    return np.asarray(values).reshape(len(values), -1)


def state_parts(state: PyTree) -> Iterator[tuple[Place, State]]:
    """A sweep's state in as few parts as it has, each with the place of its members."""
    if is_state(state):
        yield ..., state
        return
    for config, entry in enumerate(state):
        if is_state(entry):
            yield config, entry
        else:
            yield from (((config, slice(None), fold), own) for fold, own in enumerate(entry))


def last_values(result: SweepResult, metric: str) -> np.ndarray:
    """Each member's value in its last finished epoch, in this call or an earlier one."""
    values = final_values(result, metric)
    if result.earlier is None:
        return values
    earlier = np.asarray(result.earlier[metric])[..., 0].real
    return np.where(np.asarray(result.epochs_run) > 0, values, earlier)


def returned_values(result: SweepResult, metric: str) -> np.ndarray:
    """Each member's value in the epoch that it returns.

    Of a member that had stopped in a bare state, only the best epoch is on record.
    """
    values = last_values(result, metric)
    has_last = ~np.isnan(last_values(result, "loss"))
    for place, state in state_parts(result.state):
        if isinstance(state, MonitoredState):
            returns_last = has_last[place] & (state.best.params is None)
            best = state.best.metrics.get(metric, np.nan)
            values[place] = np.where(returns_last, values[place], best)
    return values


def epochs_so_far(result: SweepResult) -> np.ndarray:
    """Each member's finished epochs, over all calls."""
    epochs = np.empty(result.diverged.shape, int)
    for place, state in state_parts(result.state):
        epochs[place] = state.epoch
    return epochs


def best_epochs(result: SweepResult) -> np.ndarray | None:
    """The epoch that each member returns, or None if none returns its best."""
    epochs, is_any = epochs_so_far(result), False
    for place, state in state_parts(result.state):
        if isinstance(state, MonitoredState) and state.best.params is not None:
            epochs[place], is_any = state.best.epoch, True
    return epochs if is_any else None
