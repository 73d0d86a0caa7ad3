"""From the traced run of `fit` to a job for the driver, and back to its result."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import is_transformed
from smg_jax._base.types import Array, Numbers, PRNGKey, PyTree, Shapes
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.interrupts import Rescue
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Outcome, Status, blank_record
from smg_jax.shuffling.orders import Shuffle
from smg_jax.training.diagnosis import RunFacts, check_output, counted_epochs, diagnose
from smg_jax.training.epoch import OneMember
from smg_jax.training.loss import Variables
from smg_jax.training.measures import ForEachMember, Results, output_of, rescored, sampled_loss
from smg_jax.training.options import TrainingProblem
from smg_jax.training.results import Result, State, as_result
from smg_jax.training.resuming import check_enough_to_go_on, checked_state, own_copy
from smg_jax.training.tracing import FirstState, TracedRun


def train(
    run: TracedRun,
    numbers: Numbers,
    problem: TrainingProblem,
    hooks: Hooks,
    donate: bool,
    rescue: Rescue,
) -> Result:
    run.check_rows(numbers, problem.variables)
    measure = functools.partial(_measure, run, numbers)
    ending = Ending(functools.partial(_finish, measure))
    if is_transformed((run, numbers, problem)):
        return drive([_job(run, numbers, problem, measure, donate=False)], hooks, ending, rescue)

    def end_loss(state: State) -> Array:
        return measure(sampled_loss, Variables(state.params, state.model_state), like=0)

    # This comes before the job, which may consume the parameters.
    start_loss: ArrayLike = np.nan
    if run.has_a_start:
        start_loss = measure(sampled_loss, problem.variables, like=0)
    job = _job(run, numbers, problem, measure, donate)
    if problem.state is not None and run.has_a_start:
        start_loss = np.maximum(start_loss, end_loss(job.members.state))
    counted = counted_epochs(job.members.state)
    facts = RunFacts(start_loss, end_loss, int(job.first_epoch), problem.data, counted)
    ending = ending._replace(
        diagnose=functools.partial(diagnose, facts), salvage=functools.partial(_salvage, measure)
    )
    return drive([job], hooks, ending, rescue)


def _measure(
    run: TracedRun, numbers: Numbers, function: Callable[..., Results], *trees: PyTree, like: Shapes
) -> Results:
    return run.epoch.data.layout.call(function, run.epoch, numbers, *trees, like=like)


def _job(
    run: TracedRun, numbers: Numbers, problem: TrainingProblem, measure: ForEachMember, donate: bool
) -> EpochJob:
    if problem.state is None:
        first_epoch: Array = np.zeros((), np.int32)
        state = _fresh_state(run, numbers, problem, donate)
    else:
        saved = checked_state(problem.state, run.state_shapes)
        if run.ends_with_the_call:
            check_enough_to_go_on(saved, run.epochs)
        saved = rescored(saved, None, measure)
        first_epoch = own_copy(saved.epoch)
        state = own_copy(saved, donate, read=run)
    data = run.epoch.data
    shuffle = Shuffle.of(run.order, problem.key, first_epoch, data.size)
    method = OneMember(run.epoch, numbers, shuffle)
    rule = EpochRule(method, blank_record(run.record_shapes), data.layout, rollback=not donate)
    return EpochJob(rule, Members(state, Status.fresh(())), run.inputs, run.epochs, first_epoch)


def _fresh_state(run: TracedRun, numbers: Numbers, problem: TrainingProblem, donate: bool) -> State:
    """The model stays out of the program's results, since a donated one must not be copied."""
    layout, variables = run.epoch.data.layout, problem.variables
    arguments = run.first_state, numbers, variables, problem.key
    state = layout.call(_state_without_model, *arguments, like=_without_model(run.state_shapes))
    return state._replace(**own_copy(variables, donate, read=run)._asdict())


def _state_without_model(
    first_state: FirstState, numbers: Numbers, variables: Variables, key: PRNGKey
) -> State:
    return _without_model(first_state.of(numbers, variables, key))


def _without_model(state: State) -> State:
    return state._replace(params=None, model_state=None)


def _finish(measure: ForEachMember, outcomes: list[Outcome]) -> Result:
    (outcome,) = outcomes
    return as_result(outcome, *output_of(outcome.state, outcome.status.diverged, measure))


def _salvage(measure: ForEachMember, outcomes: list[Outcome]) -> Result:
    result = _finish(measure, outcomes)
    with contextlib.suppress(Warning):  # Raised as an error, it would cost the result.
        check_output(result.state, ~np.asarray(result.diverged))
    return result
