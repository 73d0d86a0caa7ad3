"""Going on from an earlier `SweepResult`, whose configs are matched by value."""

import collections
import dataclasses
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import Metrics, PRNGKey, PyTree, Shapes
from smg_jax._base.warnings import warn
from smg_jax._driver.jobs import Status
from smg_jax.sweeps.grid import Config, by_value
from smg_jax.sweeps.histories import joined_histories, last_entries, padded
from smg_jax.sweeps.joining import take_rows
from smg_jax.sweeps.reading import epochs_so_far
from smg_jax.sweeps.results import ByConfig, SweepResult
from smg_jax.training.results import listed


class Earlier(NamedTuple):
    """An earlier result, and the row in it of each config of the present grid.

    Its methods take and give the numbers that configs have in the present grid.
    """

    result: SweepResult
    rows: list[int]

    @classmethod
    def of(cls, state: object, configs: list[Config], keys: PRNGKey) -> "Earlier | None":
        """None unless `state` is a sweep's result."""
        if not isinstance(state, SweepResult):
            return None
        _check_fits(state, keys)
        earlier = cls(state, _matching_rows(state.configs, configs))
        if len(earlier.dropped) == len(configs):
            raise ValueError(
                "halving dropped every config of this grid, so none would train. To take them up "
                "again, pass state=dataclasses.replace(result, dropped=())."
            )
        if not any("epochs" in config for config in configs):
            earlier._warn_if_uneven()
        return earlier

    @property
    def dropped(self) -> tuple[int, ...]:
        return tuple(i for i, row in enumerate(self.rows) if row in self.result.dropped)

    @property
    def epochs(self) -> int:
        """How long the search has run."""
        return int(epochs_so_far(self.result).max())

    @property
    def last_cut(self) -> int:
        # A result of format 4 or earlier lacks the field, but its dropped configs ended at a cut.
        ended = epochs_so_far(self.result)[list(self.result.dropped)]
        return self.result.last_cut or int(ended.max(initial=0))

    def state(self) -> PyTree:
        """In the order of the present grid."""
        state = self.result.state
        if isinstance(state, ByConfig):
            return ByConfig(state[row] for row in self.rows)
        is_same_grid = self.rows == list(range(len(self.result.configs)))
        if is_same_grid:
            return state
        with in_place_of_ambient(None):  # The members may have their own mesh.
            return take_rows(state, self.rows, None)

    def status(self, configs: list[int]) -> Status:
        """How these configs fared in the last call."""
        result, rows = self.result, [self.rows[config] for config in configs]
        flags = result.diverged, result.stopped, result.epochs_run
        return Status(*(np.asarray(part)[rows] for part in flags))

    def last_entries(self, configs: list[int], record: Shapes) -> Metrics:
        return last_entries(self.result, [self.rows[config] for config in configs], record)

    def noted_in(
        self, result: SweepResult, groups: Iterable[tuple[list[int], Shapes]]
    ) -> SweepResult:
        """Sets `result.earlier`. Each group is some configs and the shapes of their record."""
        configs, records = zip(*groups, strict=True)
        parts = list(map(self.last_entries, configs, records))
        history = joined_histories(parts, np.argsort(np.concatenate(configs)))
        return dataclasses.replace(result, earlier=padded(history, 1))

    def _warn_if_uneven(self) -> None:
        status = self.status(list(range(len(self.rows))))
        epochs = status.epochs_run[status.active]
        if epochs.size and epochs.min() < epochs.max():
            warn(
                f"The earlier sweep was cut off with its members after {epochs.min()} to "
                f"{epochs.max()} epochs. Each goes on from its own, so they will not have trained "
                "equally long. With on_epoch, a sweep keeps all of them in step."
            )


def _check_fits(result: SweepResult, keys: PRNGKey) -> None:
    if is_transformed(result):
        raise ValueError(
            "A SweepResult as state is matched in Python, which jit, vmap and grad rule out. Call "
            "sweep directly, or pass result.state with the same grid in the same order."
        )
    if len(result.keys) != len(keys):
        raise ValueError(
            f"state has {len(result.keys)} seeds, but seeds is {len(keys)}. Pass "
            f"seeds={len(result.keys)}."
        )
    if not np.array_equal(jax.random.key_data(result.keys), jax.random.key_data(keys)):
        raise ValueError(
            "state is from a sweep with another key, so its members would not go on in their own "
            "orders. Pass key=result.keys[0]."
        )


def _matching_rows(earlier: list[Config], configs: list[Config]) -> list[int]:
    """Configs that occur several times pair off in their order."""
    rows_of: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for row, config in enumerate(earlier):
        rows_of[by_value(config)].append(row)
    rows = []
    for config in configs:
        found = rows_of[by_value(config)]
        if not found:
            raise ValueError(
                f"state has no config {config!r}, so there is nothing to go on from. Take the grid "
                f"from the result's configs, such as ({listed(earlier[0])}), and start new ones in "
                "a sweep without state."
            )
        rows.append(found[0])
        found.rotate(-1)
    return rows
