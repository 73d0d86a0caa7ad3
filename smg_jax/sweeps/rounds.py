"""Takes a sweep's groups through its rounds: to catch up, to each cut, and to the end."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from smg_jax._base.types import Metrics
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Callback, Hooks, OnEpoch, ProgressBar
from smg_jax._driver.interrupts import Rescue
from smg_jax._driver.jobs import Outcome
from smg_jax.sweeps.diagnosis import check_outputs, diagnosed
from smg_jax.sweeps.halving import Halving
from smg_jax.sweeps.joining import Piece, Search, join, on_device, readings_at_a_cut
from smg_jax.sweeps.parts import Assembly
from smg_jax.sweeps.progress import Chunk, GroupProgress, Span, Trainer
from smg_jax.sweeps.results import SweepResult


class Rounds:
    """Up to `threads` jobs of a round run at the same time."""

    def __init__(
        self,
        trainers: Sequence[Trainer],
        search: Search,
        hooks: Hooks,
        rescue: Rescue,
        is_transformed: bool,
        halving: Halving | None = None,
        threads: int = 1,
    ) -> None:
        self._is_transformed = is_transformed
        if halving is not None and self._is_transformed:
            raise ValueError(
                "halving narrows the batch in Python between epochs, which jit, vmap and grad rule "
                "out. Call sweep directly, as it compiles itself, or leave halving out."
            )
        self._groups = [GroupProgress(trainer, search) for trainer in trainers]
        self._search = search
        self._hooks = hooks
        if hooks.callback is not None and search.folds is not None:
            self._hooks = hooks._replace(callback=functools.partial(_by_fold, hooks.callback))
        self._rescue = rescue
        self._halving = halving
        self._threads = threads
        self._dropped = () if search.earlier is None else search.earlier.dropped
        self._last_cut = 0 if search.earlier is None else search.earlier.last_cut
        self._stopped_at: list[Outcome] | None = None  # What `on_epoch` saw when it ended the call.
        self._done = 0  # The epochs of this call so far, with those that caught up.

    def train(self) -> SweepResult:
        catching_up = self._catching_up()
        lag = sum(spans[0][0].epochs for spans in catching_up)
        last = max(group.trainer.epochs for group in self._groups)
        self._bar = ProgressBar(self._hooks.progress, lag + last)
        with contextlib.nullcontext() if self._is_transformed else self._bar.showing(lag + last):
            for spans in catching_up:
                self._round(spans)
            first = 0
            if (halving := self._halving) is not None:
                for cut in halving.cuts:
                    first = self._go_on(first, halving.epoch_of_call(cut))
                    if not self._cut(halving, cut):
                        break
            self._go_on(first, last)
        result = self._result(self._pieces(), lag + last)
        if self._is_transformed:
            return result
        self._rescue.offer(lambda: result)
        return diagnosed(result, self._groups, self._search)

    def _catching_up(self) -> list[list[tuple[Span, np.ndarray | None]]]:
        """For each stretch in which the same members are behind, each group's span and members.

        Only a result says which members were cut off. A cut needs all of them level.
        """
        search, groups = self._search, self._groups
        if search.earlier is None and (search.state is None or self._halving is None):
            return []
        counts = [np.asarray(group.start.epochs_before) for group in groups]
        leader = max(map(np.max, counts)) if search.earlier is None else search.earlier.epochs
        goals = [group.goals(leader, self._dropped, self._halving is not None) for group in groups]
        pairs = list(zip(counts, goals, strict=True))
        for group, (count, goal) in zip(groups, pairs, strict=True):
            if group.trainer.has_epoch_inputs and (count < goal).any():
                raise ValueError(
                    f"Some members are up to {(goal - count).max()} epochs behind and must catch "
                    "up, but an array of orders, rates or output_weights has no entries for those "
                    "epochs. Leave it out, or pass result.state without halving: each member then "
                    "goes on from its own epoch."
                )
        ends = np.concatenate([own[count < goal] for count, goal in pairs for own in (count, goal)])
        return [
            [
                (Span(begin - int(goal.max()), end - begin), (count <= begin) & (begin < goal))
                for count, goal in pairs
            ]
            for begin, end in itertools.pairwise(np.unique(ends).tolist())
        ]

    def _go_on(self, first: int, end: int) -> int:
        """From the call's epoch `first` up to `end`, or to a group's own last. Returns `end`."""
        lengths = [min(end, group.trainer.epochs) - first for group in self._groups]
        self._round([(Span(first, epochs), None) for epochs in lengths])
        return end

    def _cut(self, halving: Halving, cut: int) -> bool:
        """If no member goes on, a cut would save nothing, and is still to come after resuming."""
        readings = readings_at_a_cut(self._pieces(), self._search, self._earlier, self._dropped)
        if self._stopped_at or not np.delete(readings.status.active, self._dropped, 0).any():
            return False
        self._dropped, self._last_cut = halving.losers(readings), cut
        return True

    def _round(self, spans: Sequence[tuple[Span, np.ndarray | None]]) -> None:
        if self._stopped_at:
            return
        dropped, groups = set(self._dropped), self._groups
        chunks = [
            g.chunks(span, dropped, runs) for g, (span, runs) in zip(groups, spans, strict=True)
        ]
        if jobs := [chunk.job for own in chunks for chunk in own]:
            reached = functools.partial(_reached, [group.pieces for group in groups], chunks)
            so_far = functools.partial(self._so_far, reached, self._done)
            hooks = self._hooks
            if hooks.on_epoch is not None:
                hooks = hooks._replace(
                    on_epoch=functools.partial(self._watch, hooks.on_epoch, so_far)
                )
            ending = Ending(list, salvage=functools.partial(so_far, is_salvage=True))
            self._bar.offset = self._done
            outcomes = drive(jobs, hooks, ending, self._rescue, self._bar, self._threads)
            if self._stopped_at and spans[0][1] is not None:
                outcomes = self._stopped_at  # These members are still behind, and have not ended.
            for group, pieces in zip(groups, reached(outcomes), strict=True):
                group.pieces = group.with_the_rest(pieces)
        self._done += max(0, *(span.epochs for span, _ in spans))

    def _watch(self, on_epoch: OnEpoch, so_far: OnEpoch, outcomes: list[Outcome]) -> None:
        try:
            on_epoch(so_far(outcomes))
        except StopIteration:
            self._stopped_at = outcomes
            raise

    def _so_far(
        self,
        reached: functools.partial[list[list[Piece]]],
        done: int,
        outcomes: list[Outcome],
        is_salvage: bool = False,
    ) -> SweepResult:
        epochs = done + max(outcome.length or 0 for outcome in outcomes)
        result = self._result(self._pieces(reached(outcomes)), epochs, is_salvage)
        if is_salvage:
            with contextlib.suppress(Warning):  # Raised as an error, it would cost the result.
                check_outputs(result)
        return result

    def _pieces(self, reached: list[list[Piece]] | None = None) -> list[Piece]:
        pairs = zip(self._groups, reached or [group.pieces for group in self._groups], strict=True)
        return [piece for group, own in pairs for piece in group.with_the_rest(own)]

    def _result(self, pieces: list[Piece], epochs: int, is_salvage: bool = False) -> SweepResult:
        result, rank = join(pieces, self._search, epochs, is_salvage), len(self._search.axes)
        if self._dropped:
            ends = np.zeros(self._search.axes, bool)
            ends[list(self._dropped)] = True
            stopped = np.asarray(result.stopped) | (ends & ~np.asarray(result.diverged))
            result = dataclasses.replace(result, stopped=jax.device_put(stopped))
        earlier = self._earlier and on_device(self._earlier, None, rank)
        return dataclasses.replace(
            result, dropped=self._dropped, last_cut=self._last_cut, earlier=earlier
        )

    @functools.cached_property
    def _earlier(self) -> Metrics | None:
        parts = [group.earlier for group in self._groups if group.earlier is not None]
        if not parts:
            return None
        places = [group.trainer.place for group in self._groups]
        rows = [len(place.configs) for place in places]
        return Assembly(places, rows, range(len(self._search.configs)), None).records(parts)


def _reached(
    before: list[list[Piece]], chunks: list[list[Chunk]], outcomes: list[Outcome]
) -> list[list[Piece]]:
    """Each group's pieces, with those of this round."""
    remaining = iter(outcomes)
    return [
        [*pieces, *(chunk.piece(next(remaining)) for chunk in own)]
        for pieces, own in zip(before, chunks, strict=True)
    ]


def _by_fold(callback: Callback, epoch: int, record: dict[str, np.ndarray]) -> None:
    for fold in range(record["loss"].shape[2]):
        callback(epoch, jax.tree.map(lambda x, at=fold: x[:, :, at], record))
