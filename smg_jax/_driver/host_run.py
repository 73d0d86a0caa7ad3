"""A job that returns to Python between stretches of epochs, all run by one program."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import setting
from smg_jax._base.types import Metrics, PyTree
from smg_jax._driver.devices import copied
from smg_jax._driver.hooks import Reporter
from smg_jax._driver.interrupts import held_back
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Outcome, blank_record
from smg_jax._driver.nans import raise_on_real_nans
from smg_jax._xla.programs import Program
from smg_jax._xla.threads import at_once, may_overlap

# Ctrl-C waits for a stretch, and each one allocates its working memory anew.
_STRETCH_SECONDS = 0.5
# Bounds on the room that the program has for a stretch's inputs and records.
_STRETCH_EPOCHS = 256
_STRETCH_BYTES = 1 << 20


class _Stretch(NamedTuple):
    """So many `epochs` from number `first`. `inputs` fill the program's room."""

    inputs: PyTree
    first: np.int32
    epochs: np.int32


class _Progress(NamedTuple):
    """The members after some epochs of a stretch, and as many filled rows of `records`."""

    members: Members
    epochs: jax.Array
    records: Metrics


def _stretch(rule: EpochRule, room: int, members: Members, stretch: _Stretch) -> _Progress:
    return rule.layout.run(functools.partial(_run_stretch, room), rule, members, stretch)


def _run_stretch(room: int, rule: EpochRule, members: Members, stretch: _Stretch) -> _Progress:
    def goes_on(progress: _Progress) -> jax.Array:
        return (progress.epochs < stretch.epochs) & progress.members.status.active.any()

    def one_epoch(progress: _Progress) -> _Progress:
        turn = progress.epochs
        inputs = jax.tree.map(lambda x: x[turn], stretch.inputs)
        members, record = rule.advance(progress.members, inputs, stretch.first + turn)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=turn, axis=0)
        return _Progress(members, turn + 1, jax.tree.map(put, progress.records, record))

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), rule.blank)
    end = jax.lax.while_loop(goes_on, one_epoch, _Progress(members, jnp.int32(0), empty))
    # Every host of a cluster reads all but the state.
    status, epochs, records = rule.layout.replicate((end.members.status, end.epochs, end.records))
    return _Progress(Members(end.members.state, status), epochs, records)


class HostRun:
    """A job that Python takes forward, a stretch of epochs at a time.

    Attributes:
        epochs: Those of the job.
        done: The epochs that it has been through.
    """

    def __init__(self, job: EpochJob, reporter: Reporter | None = None) -> None:
        self.epochs = job.epochs
        self.done = 0
        self._reporter = reporter
        self._inputs = jax.device_get(job.inputs)
        self._first_epoch = jax.device_get(job.first_epoch)
        self._status = jax.device_get(job.members.status)
        self._epoch_axis = self._status.diverged.ndim
        self._records = blank_record(job.rule.blank, (1,))  # It grows with the epochs that run.

        self._has_begun = False
        needs_every_epoch = reporter is not None and reporter.needs_every_epoch
        # Hosts must agree on the stretches, and their clocks do not.
        self._follows_the_clock = jax.process_count() == 1 and not needs_every_epoch
        self._stretch_epochs = 1
        epoch_bytes = sum(x[0].nbytes for x in jax.tree.leaves((self._records, self._inputs)))
        self._room = min(max(_STRETCH_BYTES // epoch_bytes, 1), _STRETCH_EPOCHS)

        like = _Progress(job.members, jnp.int32, job.rule.blank)
        self._program = Program(
            _stretch, job.rule, self._room, like=like, form=job.rule.layout.form
        )
        self._arrays, self._members = job.rule.layout.put((self._program.arrays, job.members))

    @property
    def goes_on(self) -> bool:
        return self.done < self.epochs and bool(self._status.active.any())

    @property
    def epochs_run(self) -> int:
        """Those that its members have finished, in all."""
        return int(self._status.epochs_run.sum())

    @property
    def is_lost(self) -> bool:
        """Whether the program itself failed, and took the donated state with it."""
        return any(leaf.is_deleted() for leaf in jax.tree.leaves(self._members.state))

    def compile(self) -> jax.stages.Compiled:
        return self._program.compile(self._arrays, self._members, self._next_stretch())

    @staticmethod
    def may_overlap(runs: Sequence["HostRun"]) -> bool:
        """Whether they can `advance` together."""
        if not all(run._program.is_cached and run._follows_the_clock for run in runs):
            return False
        return all(map(may_overlap, {run.compile() for run in runs if run.goes_on}))

    @staticmethod
    def advance(*runs: "HostRun") -> None:
        """Runs a stretch of each, all at the same time, and reports them."""
        calls = [run._next_call() for run in runs]
        firsts = [run.done for run in runs]
        started = time.perf_counter()
        # A program consumes its state, so no signal may come until the new one is stored.
        with held_back():
            for run, end in zip(runs, at_once(calls), strict=True):
                run._store(end, time.perf_counter() - started)
        for run, first in zip(runs, firsts, strict=True):
            run._report(first)

    def stop(self) -> None:
        self._status = self._status._replace(stopped=self._status.stopped | self._status.active)

    def outcome(self, length: int, copy: bool) -> Outcome:
        """For a result of `length` epochs. With `copy`, its state outlives the next stretch."""
        history = jax.tree.map(
            lambda x: np.moveaxis(x[: self.done], 0, self._epoch_axis), self._records
        )
        state = self._members.state
        state = jax.tree.map(copied, state) if copy else state
        return Outcome(state, history, self._status, length)

    def _next_call(self) -> Callable[[], _Progress]:
        if not self._has_begun and not setting("jax_disable_jit"):
            self.compile()  # Here Ctrl-C is not yet held back.
        self._has_begun = True
        return self._program.bound(self._arrays, self._members, self._next_stretch())

    def _store(self, end: _Progress, seconds: float) -> None:
        status, epochs, records = jax.device_get((end.members.status, end.epochs, end.records))
        self._members = end.members
        self._status = status
        self._note(jax.tree.map(lambda x: x[:epochs], records))
        if self._follows_the_clock:
            self._stretch_epochs = min(max(int(_STRETCH_SECONDS * epochs / seconds), 1), self._room)

    def _next_stretch(self) -> _Stretch:
        window = np.minimum(np.arange(self.done, self.done + self._room), self.epochs - 1)
        inputs = jax.tree.map(lambda x: x[window], self._inputs)
        count = min(self._stretch_epochs, self.epochs - self.done)
        return _Stretch(inputs, np.int32(self.done), np.int32(count))

    def _note(self, records: Metrics) -> None:
        rows = slice(self.done, self.done + len(records["loss"]))
        if rows.stop > len(self._records["loss"]):
            room = min(2 * rows.stop, max(self.epochs, rows.stop))
            self._records = jax.tree.map(
                lambda x: np.resize(x, (room, *x.shape[1:])), self._records
            )
        pairs = zip(jax.tree.leaves(self._records), jax.tree.leaves(records), strict=True)
        for whole, part in pairs:
            whole[rows] = part
        self.done = rows.stop

    def _report(self, first: int) -> None:
        """Of the epochs from number `first` on."""
        if setting("jax_debug_nans"):
            raise_on_real_nans(self.outcome(self.done, copy=False))
        if self._reporter is None or not self._reporter.is_watched:
            return
        for number in range(first, self.done):
            record = jax.tree.map(lambda x, at=number: x[at, ...].copy(), self._records)
            goes_on = number + 1 < self.done or self._status.active
            self._reporter.report(number, record, first_epoch=self._first_epoch, goes_on=goes_on)
