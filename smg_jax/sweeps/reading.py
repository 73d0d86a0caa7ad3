"""Each member's values, read from a sweep's result into NumPy's arrays."""

from collections.abc import Iterator
from types import EllipsisType
from typing import NamedTuple, TypeAlias

import numpy as np

from smg_jax._base.types import Array, Metrics, PyTree
from smg_jax._driver.jobs import Status
from smg_jax.sweeps.grid import Config
from smg_jax.training.results import (
    MonitoredState,
    Result,
    State,
    final_values,
    is_state,
    scalar_metrics,
)

Index: TypeAlias = "EllipsisType | int | tuple[int, slice, int]"
"""Into an array with the members' axes."""


class Readings(NamedTuple):
    """All that is needed to compare a sweep's configs. Arrays begin with the members' axes.

    Attributes:
        configs: The grid.
        dropped: The configs that halving dropped.
        status: How each member has fared in this call.
        history: That of this call.
        earlier: The end of the history before it, if that is known.
        epochs: The finished epochs, over all calls.
        returned: Each scalar metric of the parameters that a member returns.
        returned_epochs: The epoch that those belong to.
        returns_best: Whether that is the member's best epoch.
        is_measured: False for a result from before format 8, whose `returned` is from its history.
    """

    configs: list[Config]
    dropped: tuple[int, ...]
    status: Status
    history: Metrics
    earlier: Metrics | None
    epochs: np.ndarray
    returned: dict[str, np.ndarray]
    returned_epochs: np.ndarray
    returns_best: np.ndarray
    is_measured: bool

    @classmethod
    def of(
        cls,
        result: Result,
        configs: list[Config],
        dropped: tuple[int, ...],
        earlier: Metrics | None,
        scores: Metrics | None,
    ) -> "Readings":
        status = Status(*map(np.asarray, (result.diverged, result.stopped, result.epochs_run)))
        epochs = epochs_so_far(result)
        chosen, is_best = epochs.copy(), np.zeros(epochs.shape, bool)
        for index, state in state_parts(result.state):
            if isinstance(state, MonitoredState) and returns_best(state):
                chosen[index], is_best[index] = state.best.epoch, True
        read = cls(
            configs, dropped, status, result.history, earlier, epochs, {}, chosen, is_best, True
        )
        if scores is not None:
            return read._replace(returned=scores)
        on_record = {name: _on_record(read, result.state, name) for name in read.names}
        return read._replace(returned=on_record, is_measured=False)

    @property
    def names(self) -> list[str]:
        """Those of the scalar metrics."""
        return list(scalar_metrics(self.history, self.epochs.ndim + 1))

    def of_returned(self, name: str) -> np.ndarray:
        values = self.returned.get(name, np.full(self.epochs.shape, np.nan))
        return np.asarray(values).real.astype(np.float64)

    def last(self, name: str) -> np.ndarray:
        """The history's entry for each member's last epoch, in this call or an earlier one."""
        values = final_values(self.history[name], self.status.epochs_run)
        if self.earlier is None:
            return values
        earlier = np.asarray(self.earlier[name])[..., -1].real
        return np.where(self.status.epochs_run > 0, values, earlier)

    def curves(self, name: str) -> np.ndarray:
        """The history by the epochs of all calls, with NaN for those that are not on record."""
        ran = np.asarray(self.status.epochs_run)
        before = self.epochs[..., None][..., :0] if self.earlier is None else self.earlier[name]
        parts = np.full((*ran.shape, 1), np.nan), before, np.asarray(self.history[name])
        known = np.concatenate([*parts[:2], parts[2][..., : ran.max()]], axis=-1).real
        numbers = np.arange(1, self.epochs.max() + 1)
        places = numbers + (before.shape[-1] + ran - self.epochs)[..., None]
        places = np.where(numbers <= self.epochs[..., None], np.maximum(places, 0), 0)
        return np.take_along_axis(known, places, axis=-1)


def by_config(values: Array) -> np.ndarray:
    """A row for each config, with its seeds and folds."""
    return np.asarray(values).reshape(len(values), -1)


def returns_best(state: State) -> bool:
    return isinstance(state, MonitoredState) and state.best.params is not None


def state_parts(state: PyTree) -> Iterator[tuple[Index, State]]:
    """A sweep's state in as few parts as it has, each with the index of its members."""
    if is_state(state):
        yield ..., state
        return
    for config, entry in enumerate(state):
        if is_state(entry):
            yield config, entry
        else:
            yield from (((config, slice(None), fold), own) for fold, own in enumerate(entry))


def epochs_so_far(result: Result) -> np.ndarray:
    """Each member's finished epochs, over all calls."""
    epochs = np.empty(result.diverged.shape, int)
    for index, state in state_parts(result.state):
        epochs[index] = state.epoch
    return epochs


def _on_record(read: Readings, state: PyTree, name: str) -> np.ndarray:
    """The history's entry for the epoch that each member returns.

    Of a member that had stopped in a bare state, only the best epoch is on record.
    """
    values, has_last = read.last(name), ~np.isnan(read.last("loss"))
    for index, part in state_parts(state):
        if isinstance(part, MonitoredState):
            returns_last = has_last[index] & (not returns_best(part))
            values[index] = np.where(
                returns_last, values[index], part.best.metrics.get(name, np.nan)
            )
    return values
