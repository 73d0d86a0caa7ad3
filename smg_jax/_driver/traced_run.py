"""A job as one scan over its epochs, for use under a caller's jit, vmap or grad."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Array, Metrics, PyTree
from smg_jax._driver.hooks import Hooks, Reporter
from smg_jax._driver.jobs import EpochJob, Members, Outcome
from smg_jax._driver.nans import raise_on_real_nans
from smg_jax._xla.control import any_member
from smg_jax._xla.forms import cpu_devices, platforms
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.variance import settled


def run_traced(job: EpochJob, hooks: Hooks, reporter: Reporter) -> Outcome:
    if hooks.on_epoch is not None:
        raise ValueError(
            "on_epoch needs Python between epochs, which jit, vmap, grad and eval_shape rule out. "
            "Leave it out of this call; callback, stop and patience work here."
        )
    if reporter.is_watched and not cpu_devices():
        raise ValueError(
            "Under jit, vmap or grad, callback and progress need JAX's CPU backend, but "
            f"JAX_PLATFORMS is {platforms()}. Set JAX_PLATFORMS={platforms()},cpu, or leave them "
            "out."
        )
    like = Outcome(job.members.state, job.rule.blank, job.members.status)
    outcome = call_compiled(_on_layout, job, reporter if reporter.is_watched else None, like=like)
    if reporter.is_watched:
        jax.effects_barrier()
    raise_on_real_nans(outcome)
    return outcome


def _on_layout(job: EpochJob, reporter: Reporter | None) -> Outcome:
    return job.rule.layout.run(functools.partial(_all_epochs, reporter), job)


def _all_epochs(reporter: Reporter | None, job: EpochJob) -> Outcome:
    numbers = jnp.arange(job.epochs, dtype=jnp.int32)
    first_inputs = jax.tree.map(lambda x: x[0], job.inputs)
    first, blank = settled(
        lambda both: job.rule.advance(both[0], first_inputs, numbers[0]),
        (job.members, job.rule.blank),
    )

    def one_epoch(before: Members, item: tuple[PyTree, jax.Array]) -> tuple[Members, Metrics]:
        inputs, number = item
        after, record = jax.lax.cond(
            any_member(before.status.active),
            lambda: job.rule.advance(before, inputs, number),
            lambda: (before, blank),
        )
        if reporter is not None:
            jax.debug.callback(
                functools.partial(_report, reporter),
                number,
                record,
                first_epoch=job.first_epoch,
                ran=before.status.active,
                goes_on=after.status.active,
            )
        return after, record

    last, records = jax.lax.scan(one_epoch, first, (job.inputs, numbers))
    epoch_axis = last.status.diverged.ndim
    history = jax.tree.map(lambda x: jnp.moveaxis(x, 0, epoch_axis), records)
    return Outcome(last.state, history, last.status)


def _report(reporter: Reporter, number: int, record: Metrics, ran: Array, **members: Array) -> None:
    if np.any(ran):
        reporter.report(number, record, **members)
        reporter.bar.close_if_ended()
