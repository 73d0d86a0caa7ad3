"""Reduces the members' values to each config's score, and compares the configs by that."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from smg_jax._base.warnings import warn
from smg_jax.sweeps.grid import by_value, checked_names, places_by_value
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


def check_metric(readings: Readings, objective: Objective) -> None:
    metric, history = objective.name, readings.history
    if metric not in history:
        raise ValueError(f"history has no metric {metric!r}; it has {sorted(history)}.")
    if metric not in readings.names:
        raise ValueError(f"best needs a scalar metric, and {metric!r} is not one.")
    objective.check_comparable(history)


def ranking(scores: Scores, objective: Objective) -> list[int]:
    """The configs that have not been dropped, the best first.

    Those with a diverged member come last, after those with a NaN. Ties go to the lower training
    loss, and then to the lower values, so that the grid's order does not matter.
    """
    readings, means = scores.readings, objective.sign * scores.mean(objective.name)
    is_left = ~np.isin(np.arange(len(means)), readings.dropped)
    diverged = has_diverged(readings)
    if (healthy := is_left & ~diverged).any() and not np.isfinite(means[healthy]).any():
        raise ValueError(_why_none_has_a_score(scores, objective.name, healthy))
    order = np.lexsort((places_by_value(readings.configs), scores.mean("loss"), means, diverged))
    return order[is_left[order]].tolist()


def has_diverged(readings: Readings) -> np.ndarray:
    """For each config, whether any of its members has."""
    return np.asarray(by_config(readings.status.diverged).any(axis=1))


def eligible(scores: Scores, objective: Objective) -> list[int]:
    """The configs that may win, the best first. There is at least one."""
    ranked = np.array(ranking(scores, objective))
    has_score = objective.sign * scores.mean(objective.name) < np.inf
    chosen = ranked[(has_score & ~has_diverged(scores.readings))[ranked]].tolist()
    if not chosen:
        raise ValueError(
            f"All {len(ranked)} configs diverged in at least one seed, so none is best. Try "
            "smaller learning rates."
        )
    return chosen


def winners_by(
    scores: Scores, objective: Objective, by: str | Sequence[str]
) -> dict[Hashable, int]:
    """The best config for each value of one key, or tuple of several, in the grid's order."""
    configs, names = scores.readings.configs, [by] if isinstance(by, str) else list(by)
    checked_names("by", names, configs)
    values = {
        row: by_value(own[by] if isinstance(by, str) else [own[name] for name in names])
        for row, own in enumerate(configs)
        if own.keys() >= set(names)
    }
    winners = {values[row]: row for row in eligible(scores, objective)[::-1] if row in values}
    if missing := [value for value in dict.fromkeys(values.values()) if value not in winners]:
        warn(
            f"There is no winner for {by} in {missing}: each such config diverged, was dropped "
            f"or has no finite {objective.name!r}. Try lower rates, or leave halving out."
        )
    return {value: winners[value] for value in values.values() if value in winners}


def _why_none_has_a_score(scores: Scores, metric: str, healthy: np.ndarray) -> str:
    values = scores.values[metric][healthy]
    is_bad, which = ~np.isfinite(values), "config"
    if not healthy.all():
        which = "config that neither diverged nor was dropped"
    kind = " or ".join(
        name for name, test in [("NaN", np.isnan), ("infinite", np.isinf)] if test(values).any()
    )
    if is_bad.all():
        return f"{metric!r} ends as {kind} in every {which}; choose another metric."
    where, remedy = "some seeds", "See table()"
    if is_bad.ndim == 3:
        folds = np.flatnonzero(is_bad.any(axis=(0, 1))).tolist()
        where = f"fold {' or '.join(map(str, folds))}"
        remedy = "Look at the held-out rows there, which may lack a class or hold a NaN"
    return (
        f"{metric!r} ends as {kind} in {where} of each {which}, {is_bad.sum()} of {is_bad.size} "
        f"members in all, so none has a mean to compare. {remedy}, or choose another metric."
    )
