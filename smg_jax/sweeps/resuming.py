"""Going on from an earlier `SweepResult`, whose configs are matched by value."""

import collections
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import Metrics, PRNGKey, PyTree, Shapes
from smg_jax._driver.jobs import Status
from smg_jax.sweeps.grid import Config, by_value
from smg_jax.sweeps.parts import Place, padded, ranks, taken, taken_on_host
from smg_jax.sweeps.reading import epochs_so_far
from smg_jax.sweeps.results import ByConfig, SweepResult
from smg_jax.training.data import Fold
from smg_jax.training.results import listed


class Earlier(NamedTuple):
    """An earlier result, and the row in it of each config of the present grid.

    Its methods take and give the numbers that configs have in the present grid.
    """

    result: SweepResult
    rows: list[int]

    @classmethod
    def of(
        cls, state: object, configs: list[Config], keys: PRNGKey, folds: tuple[Fold, ...] | None
    ) -> "Earlier | None":
        """None unless `state` is a sweep's result."""
        if not isinstance(state, SweepResult):
            return None
        _check_fits(state, keys, folds)
        earlier = cls(state, _matching_rows(state.configs, configs))
        if len(earlier.dropped) == len(configs):
            raise ValueError(
                "halving dropped every config of this grid, so none would train. To take them up "
                "again, pass state=dataclasses.replace(result, dropped=())."
            )
        return earlier

    @property
    def dropped(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.isin(self.rows, self.result.dropped)).tolist())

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
            return taken(state, Place(self.rows))

    def status(self, place: Place) -> Status:
        """How these members fared in the last call."""
        flags = self.result.diverged, self.result.stopped, self.result.epochs_run
        return taken_on_host(Status(*map(np.asarray, flags)), self._there(place))

    def entries(self, place: Place, record: Shapes) -> Metrics:
        """The end of these members' history over all calls, with each one's last epoch last.

        That is one epoch, or with folds all, for their mean curve. It has the form of `record`,
        with NaN for what the result does not hold in that form.
        """
        result, ran = self.result, np.asarray(self.status(place).epochs_run)
        before, last_call = result.earlier or {}, int(np.max(result.epochs_run))
        known = before["loss"].shape[-1] if before else 0
        length = 1 if place.folds is None else max(min(known + last_call, self.epochs), 1)

        def part(history: Metrics, name: str, epochs: int) -> PyTree:
            blank = jax.tree.map(
                lambda x: np.full((*ran.shape, epochs, *x.shape), np.nan, x.dtype), record[name]
            )
            found = blank
            if name in history:
                found = taken_on_host(
                    _first_epochs(history[name], epochs, ran.ndim), self._there(place)
                )
            return jax.tree.map(_fitted, found, blank) if ranks(found) == ranks(blank) else blank

        def end_of(*parts: np.ndarray) -> np.ndarray:
            whole = np.concatenate(parts, axis=ran.ndim)
            places = ran[..., None] + known + np.arange(length)
            places = places.reshape(places.shape + (1,) * (whole.ndim - places.ndim))
            return np.take_along_axis(whole, places, axis=ran.ndim)

        sources: list[tuple[Metrics, int]]
        sources = [({}, length), (before, known), (result.history, last_call)]
        return {
            name: jax.tree.map(end_of, *(part(history, name, count) for history, count in sources))
            for name in record
        }

    def _there(self, place: Place) -> Place:
        return place._replace(configs=[self.rows[config] for config in place.configs])


def _first_epochs(metric: PyTree, epochs: int, axis: int) -> PyTree:
    if isinstance(metric, ByConfig):
        return ByConfig(_first_epochs(entry, epochs, axis - 1) for entry in metric)
    return jax.tree.map(lambda x: np.asarray(x)[(slice(None),) * axis + (slice(epochs),)], metric)


def _fitted(array: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.asarray(padded(array, like.shape))[*map(slice, like.shape)].astype(like.dtype)


def _check_fits(result: SweepResult, keys: PRNGKey, folds: tuple[Fold, ...] | None) -> None:
    if is_transformed(result):
        raise ValueError(
            "A SweepResult as state is matched in Python, which jit, vmap and grad rule out. Call "
            "sweep directly, or pass result.state with the same grid in the same order."
        )
    then, now = jax.tree.leaves(result.folds), jax.tree.leaves(folds)
    if len(then) != len(now) or not all(map(np.array_equal, then, now)):
        raise ValueError(
            "state is from a sweep with other folds, so its members may have trained on rows that "
            "are now held out. Pass cv=result.folds, and the same key."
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
