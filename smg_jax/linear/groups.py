"""The groups of a linear sweep: their jobs, and the one result that those give."""

import dataclasses
from typing import NamedTuple

import numpy as np

from smg_jax._base.types import PRNGKey, PyTree
from smg_jax._driver.jobs import EpochJob, Outcome
from smg_jax.linear.job import LinearRun
from smg_jax.sweeps.diagnosis import check_outcome, with_blow_ups
from smg_jax.sweeps.grid import Config, varies
from smg_jax.sweeps.joining import Piece, join, saved_rows
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.resuming import Earlier
from smg_jax.training.loss import Variables
from smg_jax.training.objective import Caveats


class LinearGroups(NamedTuple):
    """`rows` has the numbers of each run's configs, and `keys` one key for each seed."""

    runs: list[LinearRun]
    rows: list[list[int]]
    configs: list[Config]
    keys: PRNGKey
    earlier: Earlier | None

    def jobs(self, state: PyTree) -> list[EpochJob]:
        return [self._job(run, rows, state) for run, rows in zip(self.runs, self.rows, strict=True)]

    def finish(self, outcomes: list[Outcome], may_stay_apart: bool = False) -> SweepResult:
        pieces = []
        for run, rows, outcome in zip(self.runs, self.rows, outcomes, strict=True):
            outcome, model = run.finish(outcome)
            pieces.append(Piece(rows, outcome, Variables(model, None)))
        result = join(pieces, self.keys, self.configs, None, may_stay_apart)
        if self.earlier is not None:
            records = [run.record_shapes() for run in self.runs]
            result = self.earlier.noted_in(result, zip(self.rows, records, strict=True))
        swept = (("loss", "l2"),) if varies("l2", self.configs) else ()
        return dataclasses.replace(result, caveats=Caveats(swept_options=swept))

    def diagnosed(self, result: SweepResult) -> SweepResult:
        starts = np.empty(result.diverged.shape)
        for run, rows in zip(self.runs, self.rows, strict=True):
            starts[rows] = run.loss_at_zero()
        result = with_blow_ups(result, starts)
        check_outcome(result, starts)
        return result

    def _job(self, run: LinearRun, rows: list[int], state: PyTree) -> EpochJob:
        seeds = len(self.keys)
        if state is not None:
            state = saved_rows(state, rows, run.state_shapes(), (len(self.configs), seeds))
        job = run.job(self.keys, (len(rows), seeds), state)
        if self.earlier is None:
            return job
        status = job.members.status._replace(diverged=self.earlier.status(rows).diverged)
        return job._replace(members=job.members._replace(status=status))
