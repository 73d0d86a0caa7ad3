"""One group's members through the rounds of a sweep. Their states stay with the group."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

import jax
import numpy as np

from smg_jax._base.checks import array_library, is_traced
from smg_jax._base.types import Array, Metrics, Shapes
from smg_jax._driver.jobs import EpochJob, Outcome, Status, blank_record
from smg_jax.sweeps.chunks import chunks_of
from smg_jax.sweeps.joining import Piece, Progress, Search, assembly_of, joined_progress
from smg_jax.sweeps.parts import Place, saved_part, taken, taken_on_host
from smg_jax.sweeps.reading import returns_best
from smg_jax.training.loss import Variables
from smg_jax.training.results import MonitoredState, State, final_values, scalar_metrics


class Span(NamedTuple):
    """So many `epochs` from number `first` of the call. One that catches up starts below 0."""

    first: int
    epochs: int


class Trainer(Protocol):
    """Trains members that share a program. A *position* counts the configs of its place."""

    @property
    def place(self) -> Place: ...

    @property
    def epochs(self) -> int:
        """Those of the call."""

    @property
    def has_epoch_inputs(self) -> bool:
        """Whether the caller gave an array with an entry for each of those."""

    def shapes(self) -> tuple[State, Shapes]:
        """Those of one member's state, and of its record."""

    def resumed(self, state: State, last: Metrics | None, stopped: Array) -> tuple[State, Array]:
        """A saved state as this call takes it over, and which members stay stopped."""

    def chunk_size(self, configs: int) -> int:
        """How many of so many configs to run at once."""

    def job(
        self, positions: list[int], state: State | None, epochs_done: Array, span: Span
    ) -> tuple[EpochJob, Callable[[Outcome], State]]:
        """The job, and how to read the members' state from its outcome."""

    def output(self, positions: list[int], state: State, diverged: Array) -> Variables:
        """What the members return."""

    def scores(self, positions: list[int], recorded: Metrics | None, output: Variables) -> Metrics:
        """Its scalar metrics, on the host. `recorded` is the record of its epoch, if it has one."""

    def start_losses(self) -> np.ndarray:
        """NaN where a rise of the loss says nothing."""

    def end_losses(self, state: State) -> np.ndarray:
        """On the rows of `start_losses`."""


class Chunk(NamedTuple):
    """A job, and what makes a piece of its outcome."""

    job: EpochJob
    piece: Callable[[Outcome], Piece]


class GroupProgress:
    """`pieces` are the jobs that have run. Of several that hold a config, the last counts."""

    def __init__(self, trainer: Trainer, search: Search) -> None:
        self.trainer = trainer
        self.pieces: list[Piece] = []
        self._search = search
        self._everyone = list(range(len(trainer.place.configs)))
        self._resting: tuple[list[int], list[Piece]] = [], []
        shapes, record = trainer.shapes()
        axes, earlier = trainer.place.axes(len(search.keys)), search.earlier
        self.earlier = None if earlier is None else earlier.entries(trainer.place, record)
        self.start = Progress(
            blank_record(record, (*axes, 0)), Status.fresh(axes), np.zeros(axes, np.int64)
        )
        self._saved: State | None = None
        if search.state is not None:
            self._take_over(saved_part(search.state, trainer.place, shapes, search.axes))

    def goals(self, leader: int, dropped: Collection[int], is_everyone: bool) -> np.ndarray:
        """The epoch up to which each member catches up: the `leader`'s, or its own planned end.

        Unless it `is_everyone`, only one that was cut off does, and not one that had ended.
        """
        place, earlier, epochs = self.trainer.place, self._search.earlier, self.start.epochs_before
        goals, catches_up = np.full(epochs.shape, leader), np.array(self.start.status.active)
        catches_up[np.isin(place.configs, list(dropped))] = False
        if earlier is not None:
            status = earlier.status(place)
            catches_up &= is_everyone | status.active
            if "epochs" in self._search.configs[place.configs[0]]:
                goals = np.minimum(goals, epochs - status.epochs_run + self.trainer.epochs)
        return np.where(catches_up, np.maximum(goals, epochs), epochs)

    def chunks(
        self, span: Span, dropped: Collection[int], runs: np.ndarray | None = None
    ) -> list[Chunk]:
        """They take the configs that are left through `span`, or only the members in `runs`."""
        configs = self.trainer.place.configs
        going = [position for position in self._everyone if configs[position] not in dropped]
        if not going or span.epochs <= 0:
            return []
        size = self.trainer.chunk_size(len(going))
        if runs is not None:
            going = np.flatnonzero(runs.reshape(len(runs), -1).any(axis=1)).tolist()
        if not going:
            return []
        state, progress = self._reached(going)
        chunks = []
        for rows in chunks_of(len(going), size):
            positions = [going[row] for row in rows]
            before = taken_on_host(progress, Place(rows))
            waits = np.array(False) if runs is None else ~runs[positions]
            own = None if state is None else taken(state, Place(rows), self._search.mesh)
            chunks.append(self._chunk(positions, own, before, waits, span))
        return chunks

    def with_the_rest(self, pieces: list[Piece]) -> list[Piece]:
        """Adds pieces for the configs that this call has not trained, and drops outdated ones."""
        held: set[int] = set()
        live = []
        for piece in reversed(pieces):
            if not held.issuperset(piece.place.configs):
                held.update(piece.place.configs)
                live.append(piece)
        configs = self.trainer.place.configs
        rest = [position for position in self._everyone if configs[position] not in held]
        if rest != self._resting[0]:
            size = self.trainer.chunk_size(len(rest) or 1)
            parts = ([rest[row] for row in rows] for rows in chunks_of(len(rest), size))
            self._resting = rest, list(map(self._untrained, parts))
        return [*self._resting[1], *reversed(live)]

    def _take_over(self, saved: State) -> None:
        """What ended a member in an earlier call still holds, if this call's options agree."""
        status, last, earlier = self.start.status, None, self._search.earlier
        if earlier is not None:
            status = earlier.status(self.trainer.place)._replace(epochs_run=status.epochs_run)
            last = jax.tree.map(lambda x: x.take(-1, axis=status.stopped.ndim), self.earlier)
        self._saved, stopped = self.trainer.resumed(saved, last, status.stopped)
        epochs = saved.epoch if is_traced(saved.epoch) else np.asarray(saved.epoch, np.int64)
        status = status._replace(stopped=stopped & ~status.diverged)
        self.start = self.start._replace(status=status, epochs_before=epochs)

    def _reached(self, positions: list[int]) -> tuple[State | None, Progress]:
        """With a row for each of these configs."""
        if not self.pieces:
            is_part = self._saved is not None and positions != self._everyone
            state = taken(self._saved, Place(positions)) if is_part else self._saved
            return state, taken_on_host(self.start, Place(positions))
        pieces = self.with_the_rest(self.pieces)
        assembly = assembly_of(pieces, self.trainer.place.at(positions).configs, self._search.mesh)
        return assembly.stacked([piece.state for piece in pieces]), joined_progress(
            pieces, assembly
        )

    def _untrained(self, positions: list[int]) -> Piece:
        assert self._saved is not None  # A fresh sweep's first round has every config.
        state = taken(self._saved, Place(positions), self._search.mesh)
        return _piece(self.trainer, positions, state, taken_on_host(self.start, Place(positions)))

    def _chunk(
        self, positions: list[int], state: State | None, before: Progress, waits: Array, span: Span
    ) -> Chunk:
        status = before.status
        first = Status(
            status.diverged, status.stopped | waits, np.zeros(status.stopped.shape, np.int32)
        )
        # A member that does not run needs no order of its own.
        epochs = before.epochs
        if not is_traced((epochs, first)):
            epochs = np.where(first.active, epochs, np.max(epochs, where=first.active, initial=0))
        job, state_of = self.trainer.job(positions, state, epochs, span)
        job = job._replace(members=job.members._replace(status=first))
        return Chunk(
            job, functools.partial(_after, self.trainer, positions, state_of, before, waits)
        )


def _after(
    trainer: Trainer,
    positions: list[int],
    state_of: Callable[[Outcome], State],
    before: Progress,
    waits: Array,
    outcome: Outcome,
) -> Piece:
    ran, status = before.status.epochs_run, outcome.status
    stopped = array_library(status).where(waits, before.status.stopped, status.stopped)
    history = outcome.history
    if np.any(ran):
        history = jax.tree.map(
            functools.partial(_appended, np.asarray(ran)), before.history, history
        )
    status = Status(status.diverged, stopped, ran + status.epochs_run)
    return _piece(
        trainer, positions, state_of(outcome), before._replace(history=history, status=status)
    )


def _piece(trainer: Trainer, positions: list[int], state: State, progress: Progress) -> Piece:
    output = functools.partial(trainer.output, positions, state, progress.status.diverged)
    place = trainer.place.at(dict.fromkeys(positions))
    scores = functools.partial(_scores, trainer, positions, state, progress)
    return Piece(place, state, progress, output, scores)


def _scores(
    trainer: Trainer, positions: list[int], state: State, progress: Progress, output: Variables
) -> Metrics:
    """What an epoch has evaluated is not evaluated again.

    A member that diverged in its very first epoch has no scores.
    """
    status = progress.status
    has_none = status.diverged & (progress.epochs == 0)
    recorded: Metrics | None = None
    returns_last = state.sampled is None and state.average is None
    if isinstance(state, MonitoredState) and returns_best(state):
        recorded = state.best.metrics
    elif returns_last and not is_traced(status) and np.all((status.epochs_run > 0) | has_none):
        recorded = {
            name: final_values(values, status.epochs_run).astype(values.dtype)
            for name, values in scalar_metrics(progress.history, status.diverged.ndim + 1).items()
        }
    scores = trainer.scores(positions, recorded, output)
    where = array_library((scores, has_none)).where
    return {name: where(has_none, np.nan, values) for name, values in scores.items()}


def _appended(ran: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Each member's `new` entries follow the epochs that it `ran` before."""
    axis = ran.ndim
    whole = np.concatenate([old.take(range(ran.max()), axis), np.full_like(new, np.nan)], axis)
    places = ran[..., None] + np.arange(new.shape[axis])
    np.put_along_axis(whole, places.reshape(places.shape + (1,) * (new.ndim - axis - 1)), new, axis)
    return whole
