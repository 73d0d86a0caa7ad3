"""A sweep's results as rows, for a data frame."""

from typing import Any

import numpy as np

from smg_jax._base.types import Array
from smg_jax.sweeps.grid import Config, names_in
from smg_jax.sweeps.ranking import Scores, has_diverged
from smg_jax.sweeps.reading import Readings, by_config

Row = dict[str, Any]
Columns = dict[str, np.ndarray]


def member_rows(readings: Readings, blew_up: Array | None) -> list[Row]:
    table, names = _Table(readings.configs, _member_columns(readings, blew_up)), readings.names
    final = readings.of_returned if readings.is_measured else readings.last
    table.add({name: final(name) for name in names}, "final_")
    if readings.returns_best.any():
        table.add({"best_epoch": readings.returned_epochs}, "best_")
        table.add({f"best_{name}": readings.of_returned(name) for name in names}, "best_")
    return table.rows(np.ones(readings.epochs.shape, bool))


def epoch_rows(readings: Readings, blew_up: Array | None) -> list[Row]:
    ran = np.asarray(readings.status.epochs_run)[..., None]
    numbers = np.arange(1, ran.max() + 1)
    columns = {title: x[..., None] for title, x in _member_columns(readings, blew_up).items()}
    table = _Table(
        readings.configs, columns | {"epoch": readings.epochs[..., None] - ran + numbers}
    )
    histories = {name: np.asarray(readings.history[name]).real for name in readings.names}
    table.add({name: values[..., : len(numbers)] for name, values in histories.items()}, "metric_")
    return table.rows(numbers <= ran)


def config_rows(scores: Scores) -> list[Row]:
    readings, epochs = scores.readings, by_config(scores.epochs).mean(axis=1)
    is_whole = (epochs == epochs.round()).all()
    columns = {
        "diverged": has_diverged(readings),
        "epoch": epochs.astype(int) if is_whole else epochs,
    }
    if readings.dropped:
        columns["dropped"] = np.isin(np.arange(len(epochs)), readings.dropped)
    table = _Table(readings.configs, columns)
    table.add({name: scores.mean(name) for name in readings.names}, "final_")
    table.add({f"{name}_se": scores.error(name) for name in readings.names}, "final_")
    return table.rows(np.ones(len(epochs), bool))


def _member_columns(readings: Readings, blew_up: Array | None) -> Columns:
    numbers: list[np.ndarray] = list(np.indices(readings.epochs.shape, sparse=True))
    columns = dict(zip(("seed", "fold"), numbers[1:], strict=False))
    columns |= {
        "diverged": np.asarray(readings.status.diverged),
        "epochs_run": np.asarray(readings.status.epochs_run),
    }
    if readings.dropped:
        columns["dropped"] = np.isin(numbers[0], readings.dropped)
    if blew_up is not None and np.any(blew_up):
        columns["blew_up"] = np.asarray(blew_up)
    return columns


class _Table:
    """Columns whose first axis counts the configs. The first to want a title gets it."""

    def __init__(self, configs: list[Config], columns: Columns) -> None:
        self._configs = configs
        self._columns = columns
        self._grid_titles = _titles(names_in(configs), set(columns), "config_")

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
