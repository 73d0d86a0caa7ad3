"""Reduces the members' values to each config's score. All that compares configs reads these."""

from typing import NamedTuple

import numpy as np

from smg_jax.sweeps.reading import Readings, by_config
from smg_jax.training.objective import Objective

NO_CURVES = (
    "With cv and output='best', a config is scored at the best epoch of its folds' mean curve, but "
    "the epochs before a bare state are not on record. Resume with the earlier result itself as "
    "state, or read each member's own score in table()."
)


class Scores(NamedTuple):
    """The `values` with which members count, and the `epochs` to which those belong."""

    readings: Readings
    values: dict[str, np.ndarray]
    epochs: np.ndarray

    @classmethod
    def of(cls, readings: Readings, monitor: Objective) -> "Scores":
        """A member counts with what it returns, unless it chose that on its own held-out rows."""
        values = {name: readings.of_returned(name) for name in readings.names}
        is_cross_validated = readings.epochs.ndim == 3 and readings.is_measured
        if not is_cross_validated or not readings.returns_best.any():
            return cls(readings, values, readings.returned_epochs)
        shares = readings.returns_best
        epochs = np.where(shares, _shared_epochs(readings, monitor), readings.returned_epochs)
        for name, own in values.items():
            curves = np.insert(readings.curves(name), 0, np.nan, axis=-1)
            values[name] = np.where(
                shares, np.take_along_axis(curves, epochs[..., None], -1)[..., 0], own
            )
        return cls(readings, values, epochs)

    @np.errstate(invalid="ignore", over="ignore")
    def mean(self, name: str) -> np.ndarray:
        """Seeds count equally, and so do folds, whatever their sizes."""
        return by_config(self.values[name]).mean(axis=1)

    @np.errstate(invalid="ignore", over="ignore")
    def error(self, name: str) -> np.ndarray:
        """The mean's standard error, or NaN of a single run.

        A fold's seeds share their held-out rows, so with several folds each is one observation.
        """
        values = self.values[name]
        observed = values.mean(axis=1) if values.shape[2:] > (1,) else by_config(values)
        if (count := observed.shape[1]) == 1:
            return np.full(len(values), np.nan)
        return observed.std(axis=1, ddof=1) / np.sqrt(count)


@np.errstate(invalid="ignore", over="ignore")
def _shared_epochs(readings: Readings, monitor: Objective) -> np.ndarray:
    """For each config, the best of its mean curve, among the epochs that all its members ran."""
    if not readings.epochs.any():
        return readings.epochs
    is_lost = np.isnan(readings.curves("loss")[..., 0]) & (readings.epochs > 0)
    if (is_lost & readings.returns_best).any():
        raise ValueError(NO_CURVES)
    means = monitor.sign * readings.curves(monitor.name).mean(axis=(1, 2))
    best = np.where(np.isnan(means), np.inf, means).argmin(axis=1) + 1
    return np.minimum(best, by_config(readings.epochs).min(axis=1))[:, None, None]
