"""Successive halving: when to cut, and which configs go on."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smg_jax._base.checks import positive_integer
from smg_jax.sweeps.results import SweepResult, ranking
from smg_jax.sweeps.routing import Group
from smg_jax.training.stopping import default_monitor, monitored_name


def cuts_of(halving: Any, first_cut: Any, epochs: int) -> list[int]:
    """The epochs after which configs are dropped."""
    if halving is None:
        if first_cut is not None:
            raise ValueError(f"first_cut is {first_cut!r}, but nothing is cut. Pass halving=3 too.")
        return []
    if positive_integer("halving", halving) < 2:
        raise ValueError("halving must be at least 2, got 1. Leave it out to keep every config.")
    if first_cut is None:
        cuts = {max(epochs // halving**power, 1) for power in (1, 2)}
    else:
        first = positive_integer("first_cut", first_cut)
        cuts = {first * int(halving) ** power for power in range(epochs.bit_length())}
    if min(cuts) >= epochs:
        raise ValueError(
            f"The first cut would come after epoch {min(cuts)}, but the run has only {epochs}. "
            "Train for longer, lower first_cut, or leave halving out."
        )
    return sorted(int(cut) for cut in cuts if cut < epochs)


def shared_objective(groups: list[Group]) -> dict[str, Any]:
    """The result's fields `monitor` and `maximize`, if all configs agree in them."""
    found = {
        (g.options["monitor"] or default_monitor(g.plan.record_shapes), g.options["maximize"])
        for g in groups
    }
    return dict(zip(("monitor", "maximize"), *found, strict=True)) if len(found) == 1 else {}


def criterion(groups: list[Group]) -> tuple[str, bool]:
    """The key of the history by which configs compete, and whether higher is better."""
    found = {
        (monitored_name(group.options, group.plan.record_shapes), bool(group.options["maximize"]))
        for group in groups
    }
    if len(found) > 1:
        raise ValueError(
            f"halving needs one monitor and direction for all configs, got {sorted(found)}. Take "
            "monitor and maximize out of the grid."
        )
    return found.pop()


def in_rounds(
    train: Callable[[int | None, SweepResult | None], SweepResult],
    cuts: list[int],
    halving: int,
    monitor: tuple[str, bool],
) -> SweepResult:
    """`train(end, so_far)` takes the remaining configs on to epoch `end`, or to their last."""
    result = None
    try:
        for cut in cuts:
            result = train(cut, result)
            result = with_dropped(result, _losers(result, halving, *monitor))
        return train(None, result)
    except BaseException as error:
        if result is not None:  # It may have come between two rounds.
            vars(error).setdefault("result", result)
        raise


def with_dropped(result: SweepResult, configs: tuple[int, ...]) -> SweepResult:
    if not configs:
        return result
    is_dropped = np.isin(np.arange(len(result.configs)), configs)[:, None]
    stopped = np.asarray(result.stopped) | (is_dropped & ~np.asarray(result.diverged))
    return dataclasses.replace(result, stopped=jax.device_put(stopped), dropped=configs)


def _losers(result: SweepResult, halving: int, name: str, maximize: bool) -> tuple[int, ...]:
    """With those of earlier cuts."""
    diverged = np.asarray(result.diverged)
    if (diverged | np.asarray(result.stopped)).all():  # A cut would save nothing.
        return result.dropped
    ranked = ranking(result, name, maximize)
    healthy = np.count_nonzero(diverged[ranked].sum(axis=1) == 0)
    places = min(math.ceil(len(ranked) / halving), max(healthy, 1))
    return tuple(sorted([*result.dropped, *ranked[places:]]))
