"""The one loop over epochs. A method supplies the epoch; the rest is the same for all.

Called directly, the loop runs one compiled program on stretches of epochs, and returns to Python
between them. Under a caller's transformation, it is one scan.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from smg_jax._base.checks import is_transformed
from smg_jax._driver.hooks import Hooks, ProgressBar, Reporter
from smg_jax._driver.host_run import HostRun
from smg_jax._driver.interrupts import Rescue
from smg_jax._driver.jobs import EpochJob, Outcome
from smg_jax._driver.traced_run import run_traced

AnyResult = TypeVar("AnyResult")
Finish = Callable[[list[Outcome]], AnyResult]
"""Makes the caller's result from an outcome for each job."""


class Ending(NamedTuple, Generic[AnyResult]):
    """What the caller makes of its jobs' outcomes.

    Attributes:
        finish: Makes the result.
        diagnose: Warns about a bad one. Under a transformation there are no values to look at.
        salvage: Makes the result that an exception carries, if that takes more than `finish`.
    """

    finish: Finish[AnyResult]
    diagnose: Callable[[AnyResult], None] | None = None
    salvage: Finish[object] | None = None


def drive(
    jobs: Sequence[EpochJob],
    hooks: Hooks,
    ending: Ending[AnyResult],
    rescue: Rescue,
    bar: ProgressBar | None = None,
    threads: int = 1,
) -> AnyResult:
    """Runs the jobs, and offers `rescue` the work so far.

    A `bar` may span several such calls. Up to `threads` jobs run at the same time, if they can.
    """
    end = max(job.epochs for job in jobs)
    bar = bar or ProgressBar(hooks.progress, end)
    reporters = [Reporter(hooks, job.epochs, bar, number) for number, job in enumerate(jobs)]
    if is_transformed(jobs):
        bar.expect([0] * len(jobs), [True] * len(jobs))
        return ending.finish(
            [run_traced(job, hooks, own) for job, own in zip(jobs, reporters, strict=True)]
        )
    runs = list(map(HostRun, jobs, reporters))
    rescue.offer(functools.partial(_salvaged, runs, ending.salvage or ending.finish))
    bar.expect([run.done for run in runs], [run.goes_on for run in runs])
    with bar.showing(end):
        if hooks.on_epoch is None:
            _to_their_ends(runs, threads if threads > 1 and HostRun.may_overlap(runs) else 1)
        else:
            _in_step(runs, hooks.on_epoch, ending.finish)
    result = ending.finish([run.outcome(run.epochs, copy=False) for run in runs])
    if ending.diagnose is not None:
        ending.diagnose(result)
    return result


def _salvaged(runs: list[HostRun], finish: Finish[AnyResult]) -> AnyResult:
    if any(run.is_lost for run in runs):
        raise RuntimeError("The program failed, and took the state with it.")
    return finish(_so_far(runs, copy=False))


def _to_their_ends(runs: list[HostRun], threads: int) -> None:
    waiting = (run for run in runs if run.goes_on)
    going: list[HostRun] = []
    while going := [*going, *itertools.islice(waiting, threads - len(going))]:
        HostRun.advance(*going)
        going = [run for run in going if run.goes_on]


def _in_step(
    runs: list[HostRun], on_epoch: Callable[[AnyResult], object], finish: Finish[AnyResult]
) -> None:
    """Takes all runs through each epoch, so that `on_epoch` can look at them together."""
    while going := [run for run in runs if run.goes_on]:
        before = [run.epochs_run for run in going]
        for run in going:
            HostRun.advance(run)
        if before == [run.epochs_run for run in going]:
            continue
        result = finish(_so_far(runs, copy=True))
        try:
            on_epoch(result)
        except StopIteration:
            for run in runs:
                run.stop()


def _so_far(runs: list[HostRun], copy: bool) -> list[Outcome]:
    length = max(run.done for run in runs)
    return [run.outcome(length, copy) for run in runs]
