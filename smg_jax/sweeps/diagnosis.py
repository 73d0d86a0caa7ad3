"""The warnings about a finished sweep."""

import dataclasses

import jax
import numpy as np

from smg_jax._base.types import Dataset, PyTree
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.sweeps.joining import Search
from smg_jax.sweeps.parts import saved_part
from smg_jax.sweeps.progress import GroupProgress
from smg_jax.sweeps.reading import Readings, by_config, epochs_so_far, state_parts
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.diagnosis import (
    LOWER_THE_RATE,
    cause_in,
    check_counted_epochs,
    check_output,
    counted_epochs,
    ended_in_warm_up,
    is_far_above,
    warn_of_warm_up,
)


def diagnosed(result: SweepResult, groups: list[GroupProgress], search: Search) -> SweepResult:
    """Warns, and marks the members that stayed finite but ended far above where they began."""
    readings = Readings.of(result, result.configs, result.dropped, result.earlier, result.scores)
    ends, starts = readings.last("loss"), np.empty(search.axes)
    blew_up = ~np.asarray(result.diverged)
    had_blown_up = np.zeros_like(blew_up)
    if search.earlier is not None and search.earlier.result.blew_up is not None:
        had_blown_up = np.asarray(search.earlier.result.blew_up)[search.earlier.rows]
    for trainer in (group.trainer for group in groups):
        own = trainer.place.in_arrays(len(search.keys))
        starts[own] = trainer.start_losses()
        blew_up[own] &= is_far_above(ends[own], starts[own])
        # The starts may be from a sample of rows, so the same rows must agree.
        if blew_up[own].any() and jax.process_count() == 1:
            part = trainer.place, trainer.shapes()[0], search.axes
            if search.state is not None:
                resumed = trainer.end_losses(saved_part(search.state, *part))
                starts[own] = np.where(
                    had_blown_up[own], starts[own], np.fmax(starts[own], resumed)
                )
            sampled = trainer.end_losses(saved_part(result.state, *part))
            blew_up[own] &= is_far_above(np.minimum(sampled, ends[own]), starts[own])
    result = dataclasses.replace(result, blew_up=jax.device_put(blew_up))
    _check_outcome(result, starts, ends, search.given_data)
    if search.earlier is None:
        _check_untrained(groups)
    if jax.process_count() == 1:  # Other hosts of a cluster hold members that we cannot read.
        check_outputs(result)
        _check_warm_up(result)
        _check_counted_epochs(result, search.state)
    return result


def _check_outcome(
    result: SweepResult, starts: np.ndarray, ends: np.ndarray, data: Dataset
) -> None:
    """Some divergence is expected in a sweep, so this warns only if no config trained well."""
    diverged, blew_up = by_config(result.diverged), by_config(np.asarray(result.blew_up))
    kept = ~np.isin(np.arange(len(diverged)), result.dropped)
    if diverged.any(axis=1).all():
        last = by_config(epochs_so_far(result))[diverged].max() + 1
        warn(
            f"All {len(diverged)} configs diverged in at least one seed, the last of them in epoch "
            f"{last}. {cause_in(data) or LOWER_THE_RATE}",
            ConvergenceWarning,
        )
    elif diverged[kept].any(axis=1).all():
        warn(
            "Every config that halving kept diverged later. Raise first_cut, or try lower rates.",
            ConvergenceWarning,
        )
    elif (diverged | blew_up)[kept].any(axis=1).all():
        ends = np.where(blew_up, by_config(ends), np.inf)
        warn(
            f"No config trained well; at best, the loss ended at {ends.min():.4g}, far above the "
            f"{starts.flat[ends.argmin()]:.4g} at which it began. {LOWER_THE_RATE}",
            ConvergenceWarning,
        )


def check_outputs(result: SweepResult) -> None:
    matters = ~np.asarray(result.diverged)
    matters[list(result.dropped)] = False
    for configs, state in state_parts(result.state):
        check_output(state, matters[configs])


def _check_warm_up(result: SweepResult) -> None:
    """As with divergence, this warns only if no config did better."""
    stopped, ended = np.asarray(result.stopped), np.zeros(result.stopped.shape, bool)
    for configs, state in state_parts(result.state):
        ended[configs] = ended_in_warm_up(state, stopped[configs])
    ended = np.delete(ended, list(result.dropped), axis=0)
    if by_config(ended).any(axis=1).all():
        warn_of_warm_up()


def _check_untrained(groups: list[GroupProgress]) -> None:
    stopped = np.concatenate([np.ravel(group.start.status.stopped) for group in groups])
    if stopped.any():
        warn(
            f"{stopped.sum()} of {stopped.size} members had run out of patience in this state, so "
            "they were not trained. To train them, raise patience or pass "
            "state._replace(best=None). To go on with the search as it was, pass the earlier "
            "result itself as state."
        )


def _check_counted_epochs(result: SweepResult, given: PyTree) -> None:
    before = {} if given is None else _counts(given, result.diverged.shape)
    passes, diverged = np.asarray(result.epochs_run), np.asarray(result.diverged)
    for index, state in state_parts(result.state):
        counts = [own.ravel() for own in counted_epochs(state)]
        firsts = [before[n][index].ravel() if before else 0 * own for n, own in enumerate(counts)]
        members = np.stack([passes[index].ravel(), *firsts, *counts], axis=1)
        # Most members count alike.
        for ran, *own in np.unique(members[~diverged[index].ravel()], axis=0).tolist():
            check_counted_epochs(state, own[: len(counts)], own[len(counts) :], ran)


def _counts(state: PyTree, axes: tuple[int, ...]) -> dict[int, np.ndarray]:
    """The epochs that each member's first, second and further optimizers have counted."""
    counts: dict[int, np.ndarray] = {}
    for index, part in state_parts(state):
        for number, own in enumerate(counted_epochs(part)):
            counts.setdefault(number, np.zeros(axes, np.int64))[index] = own
    return counts
