"""Trains a sweep's groups in one round, or with successive halving in several."""

import contextlib
import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import is_transformed, positive_integer
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Hooks, ProgressBar
from smg_jax._driver.interrupts import Rescue
from smg_jax._driver.jobs import Outcome
from smg_jax.sweeps.diagnosis import check_outputs, diagnosed
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.jobs import Chunk, GroupJobs, SweepSetup
from smg_jax.sweeps.joining import Piece, join
from smg_jax.sweeps.ranking import ranking
from smg_jax.sweeps.reading import by_config
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.measures import output_of
from smg_jax.training.objective import Objective


class Halving(NamedTuple):
    """After each epoch in `cuts`, the best 1/`factor` of the configs go on.

    The cuts count from the start of the search, of which earlier calls ran `epochs_before`.
    """

    factor: int
    cuts: list[int]
    epochs_before: int
    objective: Objective

    @classmethod
    def of(
        cls, factor: int | None, first_cut: int | None, groups: list[Group], setup: SweepSetup
    ) -> "Halving | None":
        if factor is None:
            if first_cut is not None:
                raise ValueError(
                    f"first_cut is {first_cut!r}, but nothing is cut. Pass halving=3 too."
                )
            return None
        factor = positive_integer("halving", factor)
        earlier = setup.earlier
        before, last_cut = (0, 0) if earlier is None else (earlier.epochs, earlier.last_cut)
        cuts = _cuts(factor, first_cut, epochs=before + max(group.run.epochs for group in groups))
        if setup.objective.caveats.has_several_objectives:
            raise ValueError(
                "halving needs one monitor and direction for all configs. Take monitor and "
                "maximize out of the grid."
            )
        setup.objective.check_comparable(groups[0].run.record_shapes)
        return cls(factor, [cut for cut in cuts if cut > last_cut], before, setup.objective)

    def epoch_of_call(self, cut: int) -> int:
        """A cut that is overdue comes at once."""
        return max(cut - self.epochs_before, 0)

    @property
    def narrowing(self) -> int:
        """By what factor the next two cuts shrink the field, after which most epochs are run."""
        return self.factor ** min(len(self.cuts), 2)

    def losers(self, result: SweepResult) -> tuple[int, ...]:
        """With those of earlier cuts."""
        diverged = by_config(result.diverged)
        ranked = ranking(result, self.objective)
        healthy = int(np.count_nonzero(diverged[ranked].sum(axis=1) == 0))
        places = min(math.ceil(len(ranked) / self.factor), max(healthy, 1))
        return tuple(sorted([*result.dropped, *ranked[places:]]))


def _with_dropped(result: SweepResult, configs: tuple[int, ...]) -> SweepResult:
    if not configs:
        return result
    is_dropped = np.isin(np.arange(len(result.configs)), configs)[:, None]
    stopped = np.asarray(result.stopped) | (is_dropped & ~np.asarray(result.diverged))
    return dataclasses.replace(result, stopped=jax.device_put(stopped), dropped=configs)


def _cuts(factor: int, first_cut: int | None, epochs: int) -> list[int]:
    if factor < 2:
        raise ValueError("halving must be at least 2, got 1. Leave it out to keep every config.")
    if first_cut is None:
        cuts = {max(epochs // factor**power, 1) for power in (1, 2)}
    else:
        first = positive_integer("first_cut", first_cut)
        cuts = {first * factor**power for power in range(epochs.bit_length())}
    if min(cuts) >= epochs:
        raise ValueError(
            f"The first cut would come after epoch {min(cuts)}, but the run has only {epochs}. "
            "Train for longer, lower first_cut, or leave halving out."
        )
    return sorted(int(cut) for cut in cuts if cut < epochs)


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
        return dataclasses.replace(_with_dropped(result, self._dropped), last_cut=self._last_cut)
