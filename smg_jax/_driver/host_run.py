"""A job that returns to Python between stretches of epochs, all run by one program."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.settings import setting
from smg_jax._driver.hooks import Hooks, Reporter
from smg_jax._driver.jobs import Job, Loop, Members, Outcome, advance, blank_record, first_members
from smg_jax._driver.nans import raise_on_real_nans
from smg_jax._driver.signals import held_back
from smg_jax._xla.programs import Program

# Ctrl-C waits for a stretch, and each one allocates its working memory anew.
_STRETCH_SECONDS = 0.5
# Bounds on the room that the program has for a stretch's inputs and records.
_STRETCH_EPOCHS = 256
_STRETCH_BYTES = 1 << 20


def _stretch(loop: Loop, room: int, members: Members, inputs: Any, first: Any, count: Any) -> Any:
    def run(loop: Loop, members: Members, inputs: Any, first: Any, count: Any) -> Any:
        def one_epoch(carry: Any) -> Any:
            turn, members, records = carry
            own_inputs = jax.tree.map(lambda x: x[turn], inputs)
            members, record = advance(loop, members, own_inputs, first + turn)
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=turn, axis=0)
            return turn + 1, members, jax.tree.map(put, records, record)

        records = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), loop.blank)
        turns, members, records = jax.lax.while_loop(
            lambda carry: (carry[0] < count) & carry[1].active.any(),
            one_epoch,
            (jnp.int32(0), members, records),
        )
        # Every host of a cluster reads these.
        turns, flags, records = loop.layout.replicate((turns, members[1:], records))
        return Members(members.state, *flags), turns, records

    return loop.layout.run(run, loop, members, inputs, first, count)


class HostRun:
    """A job that Python takes forward, a stretch of epochs at a time."""

    def __init__(self, job: Job, hooks: Hooks) -> None:
        self.epochs, self.done = job.epochs, 0
        self._inputs, self._first_epoch = jax.device_get((job.inputs, job.first_epoch))
        self._history = blank_record(job.loop.blank, (job.epochs,))
        self._reporter, self._stepwise = Reporter(hooks, job.epochs), hooks.need_every_epoch
        self._count, self._flags = 1, jax.device_get(first_members(job)._replace(state=None))
        if job.past is not None:
            self._note(jax.tree.map(lambda x: np.moveaxis(x, 2, 0), job.past.history))
        self._start = self.done
        epoch_bytes = sum(x[0].nbytes for x in jax.tree.leaves((self._history, self._inputs)))
        self._room = min(max(_STRETCH_BYTES // epoch_bytes, 1), _STRETCH_EPOCHS)
        like = first_members(job), 0, job.loop.blank
        self._program = Program(_stretch, job.loop, self._room, like=like)
        self._arrays, self._members = job.loop.layout.put(
            (self._program.arrays, first_members(job))
        )

    @property
    def goes_on(self) -> bool:
        return self.done < self.epochs and bool(self._flags.active.any())

    @property
    def lost(self) -> bool:
        """Whether the program itself failed, and took the donated state with it."""
        return any(leaf.is_deleted() for leaf in jax.tree.leaves(self._members.state))

    def compile(self) -> Any:
        return self._program.compile(*self._arguments())

    def advance(self) -> bool:
        """Runs a stretch and reports it. Returns whether any member finished an epoch."""
        if self.done == self._start:
            self._reporter.announce()
            if not setting("jax_disable_jit"):
                self.compile()  # Here Ctrl-C is not yet held back.
            self._reporter.start_clock(self.done)
        first, before, started = self.done, self._flags, time.perf_counter()
        with held_back():
            members, turns, records = self._program(*self._arguments())
            *flags, turns, records = jax.device_get((*members[1:], turns, records))
            self._members, self._flags = members, Members(None, *flags)
            self._note(jax.tree.map(lambda x: x[:turns], records))
        # Hosts must agree on the stretches, and their clocks do not.
        if not self._stepwise and jax.process_count() == 1:
            pace = (time.perf_counter() - started) / int(turns)
            self._count = min(max(int(_STRETCH_SECONDS / pace), 1), self._room)
        if setting("jax_debug_nans"):
            raise_on_real_nans(self.outcome(self.done, copy=False))
        if self._reporter.is_watched:
            for number in range(first, self.done):
                record = jax.tree.map(lambda x, at=number: x[at, ...].copy(), self._history)
                goes_on = number + 1 < self.done or self._flags.active
                self._reporter.report(self._first_epoch, number, record, True, goes_on)
        return bool((self._flags.epochs_run > before.epochs_run).any())

    def stop(self) -> None:
        self._flags = self._flags._replace(stopped=self._flags.stopped | self._flags.active)

    def outcome(self, length: int, copy: bool) -> Outcome:
        """With `copy`, it outlives the next stretch."""
        state, axis = self._members.state, self._flags.diverged.ndim
        history = jax.tree.map(lambda x: np.moveaxis(x[:length], 0, axis).copy(), self._history)
        state = jax.device_put(state, may_alias=False) if copy else state
        return Outcome(state, history, *self._flags[1:])

    def _note(self, records: Any) -> None:
        first, self.done = self.done, self.done + len(records["loss"])
        for whole, part in zip(*map(jax.tree.leaves, (self._history, records)), strict=True):
            whole[first : self.done] = part

    def _arguments(self) -> tuple[Any, ...]:
        window = np.arange(self.done, self.done + self._room)
        inputs = jax.tree.map(lambda x: x.take(window, axis=0, mode="clip"), self._inputs)
        count = min(self._count, self.epochs - self.done)
        return self._arrays, self._members, inputs, np.int32(self.done), np.int32(count)
