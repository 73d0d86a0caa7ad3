"""The one loop over epochs. A method supplies the epoch; the rest is the same for all.

Called directly, the loop runs one compiled program on stretches of epochs, and returns to Python
between them. Under a caller's transformation, it is one scan.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from smg_jax._base.checks import is_transformed
from smg_jax._driver.hooks import Hooks, Reporter
from smg_jax._driver.host_run import HostRun
from smg_jax._driver.jobs import Job, Members, Metrics, Outcome, advance, first_members
from smg_jax._driver.nans import raise_on_real_nans
from smg_jax._xla.control import any_member
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.variance import settled

AnyResult = TypeVar("AnyResult")


def drive(
    jobs: Sequence[Job],
    hooks: Hooks,
    finish: Callable[[list[Outcome]], AnyResult],
    review: Callable[[AnyResult], None],
) -> AnyResult:
    """Runs the jobs. `finish` makes the caller's result, and `review` warns about a bad one."""
    if is_transformed(jobs):
        return finish([_run_traced(job, hooks) for job in jobs])
    runs = [HostRun(job, hooks) for job in jobs]

    def so_far(copy: bool) -> AnyResult:
        length = max(run.done for run in runs)
        return finish([run.outcome(length, copy) for run in runs])

    try:
        # Jobs keep step only if someone looks at all of them between epochs.
        for together in [runs] if hooks.on_epoch else [[run] for run in runs]:
            while going := [run for run in together if run.goes_on]:
                progressed = [run.advance() for run in going]
                if hooks.on_epoch and any(progressed) and _asks_to_stop(hooks, so_far(copy=True)):
                    for run in runs:
                        run.stop()
        result = finish([run.outcome(run.epochs, copy=False) for run in runs])
        review(result)
    except BaseException as error:
        if not any(run.lost for run in runs):
            with contextlib.suppress(Exception):  # If `finish` failed, it will again.
                vars(error)["result"] = so_far(copy=False)
        raise
    return result


def _asks_to_stop(hooks: Any, result: Any) -> bool:
    try:
        hooks.on_epoch(result)
    except StopIteration:
        return True
    return False


def _run_traced(job: Job, hooks: Hooks) -> Outcome:
    if hooks.on_epoch is not None:
        raise ValueError(
            "on_epoch needs Python between epochs, which jit, vmap, grad and eval_shape rule out. "
            "Leave it out of this call; callback, stop and patience work here."
        )
    reporter = Reporter(hooks, job.epochs)
    reporter.announce()
    like = Outcome(history=job.loop.blank, **first_members(job)._asdict())
    outcome = call_compiled(_all_epochs, job, reporter if reporter.is_watched else None, like=like)
    if reporter.is_watched:
        jax.effects_barrier()
    raise_on_real_nans(outcome)
    return outcome


def _all_epochs(job: Job, reporter: Reporter | None) -> Outcome:
    def run(job: Job) -> Outcome:
        def one_epoch(before: Members, item: Any) -> tuple[Members, Metrics]:
            after, record = jax.lax.cond(
                any_member(before.active),
                lambda: advance(job.loop, before, *item),
                lambda: (before, blank),
            )
            if reporter is not None:
                status = job.first_epoch, item[1], record, before.active, after.active
                jax.debug.callback(reporter.report, *status)
            return after, record

        items = job.inputs, jnp.arange(job.epochs, dtype=jnp.int32)
        first, blank = settled(
            lambda both: advance(job.loop, both[0], *jax.tree.map(lambda x: x[0], items)),
            (first_members(job), job.loop.blank),
        )
        last, history = jax.lax.scan(one_epoch, first, items)
        history = jax.tree.map(lambda x: jnp.moveaxis(x, 0, last.diverged.ndim), history)
        return Outcome(history=history, **last._asdict())

    return job.loop.layout.run(run, job)
