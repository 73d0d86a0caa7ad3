"""Trains a sweep's groups in one round, or with halving in several."""

import dataclasses
import functools

import jax
import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._driver.drive import drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.jobs import Outcome
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.halving import Halving, with_dropped
from smg_jax.sweeps.jobs import Chunk, GroupJobs, SweepSetup
from smg_jax.sweeps.joining import Piece, join
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.diagnosis import RunFacts, check_inherited_best, diagnose_sweep
from smg_jax.training.outputs import output_params
from smg_jax.training.probes import Probe, StartLoss
from smg_jax.training.results import final_values


class Rounds:
    """A round takes the configs that are left on to the next cut, or to their end."""

    def __init__(self, groups: list[Group], setup: SweepSetup, hooks: Hooks) -> None:
        self._groups = groups
        self._setup = setup
        self._hooks = hooks
        self._makers = [GroupJobs(group, setup) for group in groups]
        self._is_transformed = is_transformed((groups, setup.keys, setup.problem))
        # The results of all jobs so far. A config's last one counts.
        self._pieces: list[Piece] = []

    def train(self, halving: Halving | None) -> SweepResult:
        if halving is not None and self._is_transformed:
            raise ValueError(
                "halving narrows the batch in Python between epochs, which jit, vmap and grad rule "
                "out. Call sweep directly, as it compiles itself, or leave halving out."
            )
        facts = None if self._is_transformed else self._facts()
        so_far = None
        try:
            if halving is not None:
                for cut in halving.cuts:
                    so_far = self._round(cut, so_far, facts=None)
                    so_far = with_dropped(so_far, halving.losers(so_far))
            return self._round(None, so_far, facts)
        except BaseException as error:
            if so_far is not None:  # It may have come between two rounds.
                vars(error).setdefault("result", so_far)
            raise

    def _round(
        self, end: int | None, so_far: SweepResult | None, facts: RunFacts | None
    ) -> SweepResult:
        chunks = [chunk for maker in self._makers for chunk in maker.chunks(end, so_far)]
        dropped = () if so_far is None else so_far.dropped
        finish = functools.partial(self._finish, self._pieces, chunks, dropped)
        diagnose = None if facts is None else functools.partial(self._diagnose, facts)
        return drive([chunk.job for chunk in chunks], self._hooks, finish, diagnose)

    def _finish(
        self,
        earlier: list[Piece],
        chunks: list[Chunk],
        dropped: tuple[int, ...],
        outcomes: list[Outcome],
    ) -> SweepResult:
        self._pieces = earlier + [
            Piece(chunk.configs, outcome, output_params(outcome.state, outcome.status.diverged))
            for chunk, outcome in zip(chunks, outcomes, strict=True)
        ]
        result = join(self._pieces, self._setup.keys, self._setup.configs, self._setup.mesh)
        return with_dropped(self._with_objective(result), dropped)

    def _with_objective(self, result: SweepResult) -> SweepResult:
        """Notes `monitor` and `maximize`, unless the grid varies them."""
        found = {
            (group.settings.monitor_in(group.run.record_shapes), group.settings.maximize)
            for group in self._groups
        }
        monitor, maximize = found.pop() if len(found) == 1 else (None, None)
        return dataclasses.replace(result, monitor=monitor, maximize=maximize)

    def _facts(self) -> RunFacts:
        """The first member's start stands for all."""
        start_loss = StartLoss.of(self._probe(0), self._makers[0].first_variables())
        return RunFacts(start_loss, data=self._setup.given_data)

    def _diagnose(self, facts: RunFacts, result: SweepResult) -> None:
        diagnose_sweep(facts._replace(dropped=result.dropped), result)
        group, is_resumed = self._groups[0], self._setup.problem.state is not None
        if is_resumed and group.run.epoch.monitor is not None and jax.process_count() == 1:
            # All members share their data, so the one with the lowest loss speaks for the rest.
            losses = np.nan_to_num(final_values(result, "loss")[group.rows, 0], nan=np.inf)
            position = int(losses.argmin())
            member = result.member(group.rows[position])
            first_epoch = int(member.state.epoch) - int(member.epochs_run)
            own = facts._replace(first_epoch=first_epoch, probe=self._probe(position))
            check_inherited_best(own, member)

    def _probe(self, position: int) -> Probe:
        group = self._groups[0]
        return Probe(group.run, group.numbers(position), self._setup.problem.key)
