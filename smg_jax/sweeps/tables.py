"""A sweep's results as rows, for a data frame."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from smg_jax.sweeps.grid import names_in
from smg_jax.sweeps.reading import best_epochs, epochs_so_far, last_values, returned_values
from smg_jax.training.results import scalar_names

if TYPE_CHECKING:
    from smg_jax.sweeps.results import SweepResult

Row = dict[str, Any]
Columns = dict[str, np.ndarray]


def member_rows(result: SweepResult) -> list[Row]:
    table, metrics = _Table(result, _member_columns(result)), scalar_names(result)
    table.add({name: last_values(result, name) for name in metrics}, "final_")
    if (epochs := best_epochs(result)) is not None:
        table.add({"best_epoch": epochs}, "best_")
        table.add({f"best_{name}": returned_values(result, name) for name in metrics}, "best_")
    return table.rows(np.ones(result.diverged.shape, bool))


def epoch_rows(result: SweepResult) -> list[Row]:
    ran = np.asarray(result.epochs_run)[..., None]
    numbers = np.arange(1, ran.max() + 1)
    columns = {title: values[..., None] for title, values in _member_columns(result).items()}
    table = _Table(result, columns | {"epoch": epochs_so_far(result)[..., None] - ran + numbers})
    histories = {name: np.asarray(result.history[name]).real for name in scalar_names(result)}
    table.add({name: values[..., : len(numbers)] for name, values in histories.items()}, "metric_")
    return table.rows(numbers <= ran)


def _member_columns(result: SweepResult) -> Columns:
    configs, *others = np.indices(result.diverged.shape)
    columns = dict(zip(("seed", "fold"), others, strict=False))
    columns |= {
        "diverged": np.asarray(result.diverged),
        "epochs_run": np.asarray(result.epochs_run),
    }
    if result.dropped:
        columns["dropped"] = np.isin(configs, result.dropped)
    if result.blew_up is not None and np.any(result.blew_up):
        columns["blew_up"] = np.asarray(result.blew_up)
    return columns


class _Table:
    """Columns whose first axis counts the configs. The first to want a title gets it."""

    def __init__(self, result: SweepResult, columns: Columns) -> None:
        self._configs = result.configs
        self._columns = columns
        self._grid_titles = _titles(names_in(result.configs), set(columns), "config_")

    def add(self, new: Columns, prefix: str) -> None:
        titles = _titles(list(new), {*self._columns, *self._grid_titles.values()}, prefix)
        self._columns.update({titles[name]: values for name, values in new.items()})

    def rows(self, wanted: np.ndarray) -> list[Row]:
        cells = [np.broadcast_to(x, wanted.shape)[wanted].tolist() for x in self._columns.values()]
        return [
            {self._grid_titles[name]: value for name, value in self._configs[config].items()}
            | dict(zip(self._columns, own, strict=True))
            for config, *own in zip(np.nonzero(wanted)[0], *cells, strict=True)
        ]


def _titles(names: list[str], taken: set[str], prefix: str) -> dict[str, str]:
    """A column's title for each name: itself if that is free, and otherwise with the prefix."""
    titles = {name: name for name in names if name not in taken}
    for name in names:
        title = name
        while name not in titles:
            title = f"{prefix}{title}"
            if title not in taken and title not in titles.values():
                titles[name] = title
    return titles
