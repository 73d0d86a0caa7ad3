"""Joins the histories of jobs that differ in their epochs, their metrics or a metric's shape."""

import functools
from typing import Any

import jax
import numpy as np

from smg_jax._base.checks import array_library
from smg_jax._base.types import Array, Metrics, PyTree, Shapes
from smg_jax._driver.jobs import blank_record, padded_on_device
from smg_jax.sweeps.results import ByConfig, SweepResult

_EPOCH_AXIS = 2


def joined_histories(histories: list[Metrics], positions: np.ndarray) -> Metrics:
    """`positions` says where each config's row lies among all rows of the `histories`."""
    names = dict.fromkeys(name for history in histories for name in history)
    epochs = max(history["loss"].shape[_EPOCH_AXIS] for history in histories)

    def joined_metric(name: str) -> PyTree:
        example = next(history[name] for history in histories if name in history)
        parts = [
            history[name] if name in history else _without_epochs(example, history["loss"])
            for history in histories
        ]
        if not all(_ranks(part) == _ranks(example) for part in parts):
            parts = jax.tree.map(lambda array: _stacked((array,), epochs), parts)
            return rows_apart(parts, [len(history["loss"]) for history in histories], positions)
        return jax.tree.map(lambda *arrays: _stacked(arrays, epochs)[positions], *parts)

    return {name: joined_metric(name) for name in names}


def history_of(joined: Metrics, configs: list[int], record: Shapes, epochs: int) -> Metrics:
    """Takes some configs' history out again, for a job with this `record` and so many `epochs`."""
    rows = {name: _rows(joined[name], configs, epochs) for name in record}
    return jax.tree.map(lambda x, own: x[:, :, :, *map(slice, own.shape)], rows, record)


def last_entries(result: SweepResult, configs: list[int], record: Shapes) -> Metrics:
    """These configs' last finished epoch over all calls, as a history of one epoch.

    It has the form of `record`, with NaN for what the result does not hold in that form.
    """
    epochs_run = np.asarray(result.epochs_run)[configs]
    last = blank_record(record, (*epochs_run.shape, 1))
    sources = (result.earlier or {}, np.ones_like(epochs_run)), (result.history, epochs_run)
    for history, lengths in sources:
        for name in history.keys() & record.keys():
            rows = _rows(history[name], configs, lengths.max())
            if _ranks(rows) == _ranks(last[name]):
                jax.tree.map(functools.partial(_copy_last, lengths), rows, last[name])
    return last


def _copy_last(lengths: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    shared: tuple[Any, ...] = tuple(
        map(slice, np.minimum(source.shape, target.shape)[_EPOCH_AXIS + 1 :])
    )
    for member in zip(*np.nonzero(lengths), strict=True):
        target[*member, 0, *shared] = source[*member, lengths[member] - 1, *shared]


def _rows(metric: PyTree, configs: list[int], epochs: int) -> PyTree:
    """The first `epochs` of these configs."""
    if isinstance(metric, ByConfig):
        own = [jax.tree.map(lambda x: np.asarray(x)[:, :epochs], metric[i]) for i in configs]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *own)
    return jax.tree.map(lambda x: np.asarray(x)[configs, :, :epochs], metric)


def padded(history: Metrics, length: int | None) -> Metrics:
    """On the device, with `length` epochs."""

    def of_metric(metric: PyTree) -> PyTree:
        axis = _EPOCH_AXIS - 1 if isinstance(metric, ByConfig) else _EPOCH_AXIS
        return padded_on_device(metric, length, axis)

    return {name: of_metric(metric) for name, metric in history.items()}


def rows_apart(parts: list[PyTree], sizes: list[int], positions: np.ndarray) -> ByConfig:
    """For parts that cannot be stacked. `sizes` counts the rows of each."""
    places = [(part, row) for part, size in zip(parts, sizes, strict=True) for row in range(size)]

    def entry(part: PyTree, row: int) -> PyTree:
        return jax.tree.map(lambda x: x[row], part)

    return ByConfig(entry(*places[position]) for position in positions)


def _without_epochs(example: PyTree, losses: Array) -> PyTree:
    """What a job has of a metric that it does not record."""
    members = losses.shape[:_EPOCH_AXIS]
    return jax.tree.map(
        lambda x: np.zeros((*members, 0, *x.shape[_EPOCH_AXIS + 1 :]), x.dtype), example
    )


def _ranks(tree: PyTree) -> tuple[list[int], jax.tree_util.PyTreeDef]:
    return jax.tree.flatten(jax.tree.map(np.ndim, tree))


def _stacked(arrays: tuple[Array, ...], epochs: int) -> Array:
    """Concatenates along the config axis, and pads all other axes with NaN."""
    library = array_library(arrays)
    lengths = np.max([array.shape for array in arrays], axis=0)
    lengths[_EPOCH_AXIS] = epochs

    def widened(array: Array) -> Array:
        widths = [(0, int(missing)) for missing in (lengths - array.shape)[1:]]
        return library.pad(array, [(0, 0), *widths], constant_values=np.nan)

    return library.concatenate(list(map(widened, arrays)))
