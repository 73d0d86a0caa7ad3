"""Warnings about a sweep that went wrong."""

from typing import Any

import jax
import numpy as np

from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.routing import Group
from smg_jax.training.best_epoch import review_best
from smg_jax.training.diagnosis import REMEDY, cause_and_remedy, rise_of
from smg_jax.training.probes import Beginning
from smg_jax.training.results import final_values


def review_sweep(result: SweepResult, beginning: Beginning, data: Any = None) -> None:
    diverged, dropped = np.asarray(result.diverged), list(result.dropped)
    if diverged.any(axis=1).all():
        warn(
            f"All {len(diverged)} configs diverged in at least one seed, the last of them in epoch "
            f"{np.asarray(result.epochs_run)[diverged].max() + 1}. {cause_and_remedy(data)}",
            ConvergenceWarning,
        )
    elif np.delete(diverged, dropped, axis=0).any(axis=1).all():
        warn(
            "Every config that halving kept diverged later. Raise first_cut, or try lower rates.",
            ConvergenceWarning,
        )
    elif rise := rise_of(result, beginning, lambda far: (far | diverged).any(axis=1).all()):
        warn(f"No config trained well; at best, {rise}. {REMEDY}", ConvergenceWarning)


def review_monitor(result: SweepResult, group: Group, key: jax.Array) -> None:
    """All members share their data, so the one with the lowest loss speaks for the rest."""
    if group.plan.training.monitor is not None and jax.process_count() == 1:
        losses = np.nan_to_num(final_values(result, "loss")[group.rows, 0], nan=np.inf)
        member = result.member(group.rows[losses.argmin()])
        numbers = {name: column[losses.argmin()] for name, column in group.numbers.items()}
        first_epoch = int(member.state.epoch) - int(member.epochs_run)
        review_best(member, first_epoch, group.plan.training, numbers, key)
