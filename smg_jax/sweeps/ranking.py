"""Compares a sweep's configs by their scores."""

from collections.abc import Hashable, Sequence

import numpy as np

from smg_jax._base.warnings import warn
from smg_jax.sweeps.grid import by_value, checked_names, places_by_value
from smg_jax.sweeps.reading import Readings, by_config
from smg_jax.sweeps.scores import Scores
from smg_jax.training.objective import Objective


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
