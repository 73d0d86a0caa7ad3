"""The warnings about a finished sweep."""

from collections.abc import Callable

import jax
import numpy as np

from smg_jax._base.types import Dataset, PyTree
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.sweeps.jobs import GroupJobs, SweepSetup
from smg_jax.sweeps.results import (
    SweepResult,
    epochs_so_far,
    last_values,
    states_by_config,
)
from smg_jax.training.diagnosis import (
    FAR,
    LOWER_THE_RATE,
    Rise,
    cause_in,
    check_counted_epochs,
    check_output,
    confirmed_rise,
    counted_epochs,
    ended_in_warm_up,
    warn_of_warm_up,
)
from smg_jax.training.inherited_best import Witness, check_inherited_best
from smg_jax.training.probes import Probe, StartLoss, end_of

MemberStart = Callable[[int, int], StartLoss]
"""What is known of the first loss of a config and a seed."""


class SweepDiagnosis:
    """Checks the result of `sweep`. Other hosts of a cluster hold members that it cannot read."""

    def __init__(self, makers: list[GroupJobs], setup: SweepSetup) -> None:
        self._makers = makers
        self._setup = setup
        self._maker_of = {config: maker for maker in makers for config in maker.group.rows}

    def check(self, result: SweepResult) -> None:
        check_outcome(result, self._start_loss, self._setup.given_data)
        if self._setup.earlier is None:
            self._check_untrained()
        if jax.process_count() == 1:
            check_outputs(result)
            _check_warm_up(result)
            self._check_counted_epochs(result)
            self._check_inherited_best(result)

    def _start_loss(self, config: int, seed: int) -> StartLoss:
        probe = self._probe(config, seed)
        known = StartLoss.of(probe, self._maker_of[config].first_variables(probe.key))
        return known if jax.process_count() == 1 else StartLoss(known.estimate)

    def _probe(self, config: int, seed: int) -> Probe:
        group = self._maker_of[config].group
        key = self._setup.keys[seed] if seed else self._setup.problem.key
        return Probe(group.run, group.numbers(group.rows.index(config)), key)

    def _check_untrained(self) -> None:
        stopped = np.concatenate([maker.first_status.stopped for maker in self._makers])
        if stopped.any():
            warn(
                f"{stopped.sum()} of {stopped.size} members had run out of patience in this state, "
                "so they were not trained. To train them, raise patience or pass "
                "state._replace(best=None). To go on with the search as it was, pass the earlier "
                "result itself as state."
            )

    def _check_counted_epochs(self, result: SweepResult) -> None:
        given = self._setup.problem.state
        before = None if given is None else _counts_by_config(given)
        after = _counts_by_config(result.state)
        states = dict(states_by_config(result.state))
        passes = np.asarray(result.epochs_run)
        for config, seed in np.argwhere(~np.asarray(result.diverged)):
            last = after[config][:, seed]
            first = np.zeros_like(last) if before is None else before[config][:, seed]
            state = states.get(config, result.state)
            check_counted_epochs(state, first.tolist(), last.tolist(), passes[config, seed])

    def _check_inherited_best(self, result: SweepResult) -> None:
        """All members share their data, so the one with the lowest loss speaks for the rest."""
        group, earlier = self._makers[0].group, self._setup.earlier
        if self._setup.problem.state is None or group.run.epoch.monitor is None:
            return
        losses = np.nan_to_num(last_values(result, "loss")[group.rows, 0], nan=np.inf)
        config = group.rows[losses.argmin()]
        witness = None
        if earlier is not None:
            member = earlier.result.member(earlier.rows[config])
            last = earlier.last_entries([config], group.run.record_shapes)
            value = float(last[group.run.objective.name][0, 0, 0])
            witness = Witness(end_of(member), value)
        check_inherited_best(self._probe(config, 0), result.member(config), witness)


def check_outcome(result: SweepResult, start_of: MemberStart, data: Dataset = None) -> None:
    """Some divergence is expected in a sweep, so this warns only if no config trained well."""
    diverged = np.asarray(result.diverged)
    if diverged.any(axis=1).all():
        last = epochs_so_far(result)[diverged].max() + 1
        warn(
            f"All {len(diverged)} configs diverged in at least one seed, the last of them in epoch "
            f"{last}. {cause_in(data) or LOWER_THE_RATE}",
            ConvergenceWarning,
        )
    elif np.delete(diverged, list(result.dropped), axis=0).any(axis=1).all():
        warn(
            "Every config that halving kept diverged later. Raise first_cut, or try lower rates.",
            ConvergenceWarning,
        )
    elif rise := _least_rise(result, start_of):
        warn(f"No config trained well; at best, {rise}. {LOWER_THE_RATE}", ConvergenceWarning)


def check_outputs(result: SweepResult) -> None:
    matters = ~np.asarray(result.diverged)
    matters[list(result.dropped)] = False
    for configs, state in states_by_config(result.state):
        check_output(state, matters[configs])


def _check_warm_up(result: SweepResult) -> None:
    """As with divergence, this warns only if no config did better."""
    stopped, ended = np.asarray(result.stopped), np.zeros(result.stopped.shape, bool)
    for configs, state in states_by_config(result.state):
        ended[configs] = ended_in_warm_up(state, stopped[configs])
    ended = np.delete(ended, list(result.dropped), axis=0)
    if ended.any(axis=1).all():
        warn_of_warm_up()


def _least_rise(result: SweepResult, start_of: MemberStart) -> Rise | None:
    """None unless each config has a seed that diverged, or ended far above its own start."""
    diverged = np.asarray(result.diverged)
    healthy = [i for i, seeds in enumerate(diverged) if not seeds.any() and i not in result.dropped]
    # The first member's start tells whether it is worth measuring the others'.
    suspected = Rise.estimated(start_of(0, 0), result)
    if not suspected.exceeds(FAR)[healthy].any(axis=1).all():
        return None
    rises = []
    for config in healthy:
        seed = int(np.nanargmax(suspected.end[config]))
        rise = confirmed_rise(start_of(config, seed), result.member(config, seed), FAR)
        if rise is None:
            return None
        rises.append(rise)
    return min(rises, key=lambda rise: float(rise.end))


def _counts_by_config(state: PyTree) -> list[np.ndarray]:
    """For each config, the epochs counted, with the axes (optimizer, seed)."""
    counts = []
    for index, part in states_by_config(state):
        found = np.reshape(counted_epochs(part), (-1, *np.shape(part.epoch)))
        counts += list(found.swapaxes(0, 1)) if index is ... else [found]
    return counts
