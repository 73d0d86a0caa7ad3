"""Compares a sweep's configs, in the mean over their seeds and folds."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from smg_jax._base.warnings import warn
from smg_jax.sweeps.grid import by_value, checked_names, places_by_value
from smg_jax.sweeps.reading import by_config, last_values, returned_values
from smg_jax.training.objective import Objective
from smg_jax.training.results import scalar_names

if TYPE_CHECKING:
    from smg_jax.sweeps.results import SweepResult


def ranking(result: SweepResult, objective: Objective) -> list[int]:
    """The configs that have not been dropped, the best first.

    Those with a diverged member come last, after those with a NaN. Ties go to the lower training
    loss, and then to the lower values, so that the grid's order does not matter.
    """
    scores = objective.sign * by_config(returned_values(result, objective.name)).mean(axis=1)
    losses = by_config(last_values(result, "loss")).mean(axis=1)
    diverged = by_config(result.diverged).any(axis=1)
    order = np.lexsort((places_by_value(result.configs), losses, scores, diverged))
    return [config for config in order.tolist() if config not in result.dropped]


def eligible(result: SweepResult, objective: Objective) -> list[int]:
    """The configs that may win, the best first. There is at least one."""
    metric = objective.name
    if metric not in result.history:
        raise ValueError(f"history has no metric {metric!r}; it has {sorted(result.history)}.")
    if metric not in scalar_names(result):
        raise ValueError(f"best needs a scalar metric, and {metric!r} is not one.")
    objective.check_comparable(result.history)
    diverged = by_config(result.diverged)
    healthy = [config for config in ranking(result, objective) if not diverged[config].any()]
    if not healthy:
        raise ValueError(
            f"All {len(result.configs) - len(result.dropped)} configs diverged in at least one "
            "seed, so none is best. Try smaller learning rates."
        )
    is_nan = np.isnan(by_config(returned_values(result, metric))[healthy])
    if is_nan[0].any():
        raise ValueError(_why_none_has_a_mean(metric, is_nan, len(result.configs)))
    return [config for config, own in zip(healthy, is_nan, strict=True) if not own.any()]


def winners_by(result: SweepResult, objective: Objective, name: str) -> dict[Hashable, int]:
    """The best config for each value of a key of the grid, in the grid's order."""
    checked_names("by", [name], result.configs)
    # Configs compete only where that key agrees, so it may well enter the objective.
    swept = tuple(pair for pair in objective.caveats.swept_options if pair[1] != name)
    objective = objective._replace(caveats=objective.caveats._replace(swept_options=swept))
    values = {row: by_value(own[name]) for row, own in enumerate(result.configs) if name in own}
    winners = {values[row]: row for row in eligible(result, objective)[::-1] if row in values}
    if missing := [value for value in dict.fromkeys(values.values()) if value not in winners]:
        warn(
            f"There is no winner for {name} in {missing}: each such config diverged, was dropped "
            f"or has a NaN in {objective.name!r}. Try lower rates, or leave halving out."
        )
    return {value: winners[value] for value in values.values() if value in winners}


def _why_none_has_a_mean(metric: str, is_nan: np.ndarray, configs: int) -> str:
    which = "config" if len(is_nan) == configs else "config that neither diverged nor was dropped"
    if is_nan.all():
        return f"{metric!r} ends as NaN in every {which}; choose another metric."
    return (
        f"{metric!r} ends as NaN in some seeds of each {which}, {is_nan.sum()} of {is_nan.size} "
        "members in all, so none has a mean over its seeds. See table(), or choose another metric."
    )
