"""The warnings about a finished sweep."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from smg_jax._base.types import Dataset, PyTree
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.sweeps.jobs import GroupJobs, SweepSetup
from smg_jax.sweeps.reading import by_config, epochs_so_far, last_values, state_parts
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


def with_blow_ups(
    result: SweepResult, starts: np.ndarray, makers: Sequence[GroupJobs] = ()
) -> SweepResult:
    """Marks the members that stayed finite, but whose loss ended far above where it began."""
    blew_up = ~np.asarray(result.diverged) & is_far_above(last_values(result, "loss"), starts)
    for maker in makers:  # The starts are from a sample of rows, so the same rows must agree.
        rows = maker.group.rows
        if blew_up[rows].any() and jax.process_count() == 1:
            blew_up[rows] &= is_far_above(maker.end_losses(result), starts[rows])
    return dataclasses.replace(result, blew_up=jax.device_put(blew_up))


def diagnosed(result: SweepResult, makers: list[GroupJobs], setup: SweepSetup) -> SweepResult:
    """From the flat form of the result to the caller's."""
    starts = np.empty(result.diverged.shape)
    for maker in makers:
        starts[maker.group.rows] = maker.start_losses()
    result = with_blow_ups(result, starts, makers)
    folded = setup.folding.folded(result)
    check_outcome(folded, np.asarray(setup.folding.fold(starts)), setup.given_data)
    if setup.earlier is None:
        _check_untrained(makers)
    if jax.process_count() == 1:  # Other hosts of a cluster hold members that we cannot read.
        check_outputs(result)
        _check_warm_up(result)
        _check_counted_epochs(result, setup.problem.state)
    return folded


def check_outcome(result: SweepResult, starts: np.ndarray, data: Dataset = None) -> None:
    """Some divergence is expected in a sweep, so this warns only if no config trained well."""
    diverged, blew_up = by_config(result.diverged), by_config(np.asarray(result.blew_up))
    kept = [config for config in range(len(diverged)) if config not in result.dropped]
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
        ends = np.where(blew_up, by_config(last_values(result, "loss")), np.inf)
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
    if ended.any(axis=1).all():
        warn_of_warm_up()


def _check_untrained(makers: list[GroupJobs]) -> None:
    stopped = np.concatenate([maker.first_status.stopped for maker in makers])
    if stopped.any():
        warn(
            f"{stopped.sum()} of {stopped.size} members had run out of patience in this state, so "
            "they were not trained. To train them, raise patience or pass "
            "state._replace(best=None). To go on with the search as it was, pass the earlier "
            "result itself as state."
        )


def _check_counted_epochs(result: SweepResult, given: PyTree) -> None:
    before = None if given is None else _counts_by_config(given)
    after = _counts_by_config(result.state)
    states = dict(state_parts(result.state))
    passes = np.asarray(result.epochs_run)
    for config, seed in np.argwhere(~np.asarray(result.diverged)):
        last = after[config][:, seed]
        first = np.zeros_like(last) if before is None else before[config][:, seed]
        state = states.get(config, result.state)
        check_counted_epochs(state, first.tolist(), last.tolist(), passes[config, seed])


def _counts_by_config(state: PyTree) -> list[np.ndarray]:
    """For each config, the epochs counted, with the axes (optimizer, seed)."""
    counts = []
    for index, part in state_parts(state):
        found = np.reshape(counted_epochs(part), (-1, *np.shape(part.epoch)))
        counts += list(found.swapaxes(0, 1)) if index is ... else [found]
    return counts
