"""Trains a sweep's groups in one round, or with halving in several."""

import contextlib
import dataclasses
import functools

import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.jobs import Outcome
from smg_jax._driver.progress import ProgressBar
from smg_jax._driver.rescue import Rescue
from smg_jax.sweeps.diagnosis import check_outputs, diagnosed
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.halving import Halving, with_dropped
from smg_jax.sweeps.jobs import Chunk, GroupJobs, SweepSetup
from smg_jax.sweeps.joining import Piece, join
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.measures import output_of


class Rounds:
    """A round takes the configs that are left on to the next cut, or to their end.

    Results are in the flat form of `Folding` until they reach the caller.
    """

    def __init__(
        self,
        groups: list[Group],
        setup: SweepSetup,
        halving: Halving | None,
        hooks: Hooks,
        rescue: Rescue,
    ) -> None:
        self._groups = groups
        self._setup = setup
        self._halving = halving
        self._hooks = hooks
        if (on_epoch := hooks.on_epoch) is not None:
            self._hooks = hooks._replace(on_epoch=lambda flat: on_epoch(setup.folding.folded(flat)))
        self._bar = ProgressBar(hooks.progress, max(group.run.epochs for group in groups))
        self._rescue = rescue
        narrowing = 1 if halving is None else halving.narrowing
        self._makers = [GroupJobs(group, setup, narrowing) for group in groups]
        self._is_transformed = is_transformed((groups, setup.keys, setup.problem))
        # The results of all jobs so far. A config's last one counts.
        self._pieces: list[Piece] = []
        self._dropped = () if setup.earlier is None else setup.earlier.dropped
        self._last_cut = 0 if setup.earlier is None else setup.earlier.last_cut

    def train(self) -> SweepResult:
        halving, folding = self._halving, self._setup.folding
        if halving is not None and self._is_transformed:
            raise ValueError(
                "halving narrows the batch in Python between epochs, which jit, vmap and grad rule "
                "out. Call sweep directly, as it compiles itself, or leave halving out."
            )
        for maker in self._makers:
            maker.check_rows()
        # A round of no epochs sets aside the configs that an earlier call dropped.
        so_far = self._round(0, None) if self._dropped else None
        if halving is not None:
            for cut in halving.cuts:
                so_far = self._round(halving.epoch_of_call(cut), so_far)
                # Then a cut would save nothing, and it is still to come if the sweep is resumed.
                if (np.asarray(so_far.diverged) | np.asarray(so_far.stopped)).all():
                    break
                self._dropped = folding.flat_rows(halving.losers(folding.folded(so_far)))
                self._last_cut = cut
                so_far = self._with_cuts(so_far)
        result = self._round(None, so_far)
        if self._is_transformed:
            return folding.folded(result)
        self._rescue.offer(lambda: folding.folded(result))
        return diagnosed(result, self._makers, self._setup)

    def _round(self, end: int | None, so_far: SweepResult | None) -> SweepResult:
        chunks = [chunk for maker in self._makers for chunk in maker.chunks(end, so_far)]
        ending = Ending(
            finish=functools.partial(self._finish, self._pieces, chunks),
            salvage=functools.partial(self._salvage, self._pieces, chunks),
        )
        jobs = [chunk.job for chunk in chunks]
        return drive(jobs, self._hooks, ending, self._rescue, self._bar, self._setup.threads)

    def _salvage(
        self, before: list[Piece], chunks: list[Chunk], outcomes: list[Outcome]
    ) -> SweepResult:
        result = self._finish(before, chunks, outcomes, may_stay_apart=True)
        with contextlib.suppress(Warning):  # Raised as an error, it would cost the result.
            check_outputs(result)
        return self._setup.folding.folded(result)

    def _finish(
        self,
        before: list[Piece],
        chunks: list[Chunk],
        outcomes: list[Outcome],
        may_stay_apart: bool = False,
    ) -> SweepResult:
        setup, objective = self._setup, self._setup.objective
        self._pieces = before + [
            Piece(chunk.configs, outcome, output_of(outcome, chunk.for_each))
            for chunk, outcome in zip(chunks, outcomes, strict=True)
        ]
        result = join(self._pieces, setup.keys, setup.configs, setup.mesh, may_stay_apart)
        if setup.earlier is not None:
            records = [(group.rows, group.run.record_shapes) for group in self._groups]
            result = setup.earlier.noted_in(result, records)
        result = dataclasses.replace(
            result,
            monitor=None if objective.caveats.has_several_objectives else objective.name,
            maximize=objective.maximize,
            caveats=objective.caveats,
        )
        return self._with_cuts(result)

    def _with_cuts(self, result: SweepResult) -> SweepResult:
        return dataclasses.replace(with_dropped(result, self._dropped), last_cut=self._last_cut)
