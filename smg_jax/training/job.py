"""From the traced run of `fit` to a job for the driver, and back to its result."""

import contextlib
import functools

import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._base.types import (
    Array,
    Numbers,
)
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Hooks
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Outcome, Status, blank_record
from smg_jax._driver.rescue import Rescue
from smg_jax.shuffling.orders import Shuffle
from smg_jax.training.diagnosis import RunFacts, check_output, counted_epochs, diagnose
from smg_jax.training.epoch import OneMember
from smg_jax.training.loss import Variables
from smg_jax.training.outputs import output_params
from smg_jax.training.probes import Probe, StartLoss
from smg_jax.training.problem import TrainingProblem
from smg_jax.training.results import Result, State, as_result
from smg_jax.training.resuming import checked_state, own_copy
from smg_jax.training.tracing import FirstState, TracedRun
from smg_jax.transforms.recipe import Recipe


def train(
    run: TracedRun,
    recipe: Recipe,
    problem: TrainingProblem,
    hooks: Hooks,
    donate: bool,
    rescue: Rescue,
) -> Result:
    if is_transformed((run, recipe.numbers, problem)):
        job = _job(run, recipe.numbers, problem, donate=False)
        return drive([job], hooks, Ending(_finish), rescue)
    facts = _facts(run, recipe, problem, donate)
    job = _job(run, recipe.numbers, problem, donate)
    facts = facts._replace(
        first_epoch=int(job.first_epoch), counted_epochs=counted_epochs(job.members.state)
    )
    ending = Ending(_finish, functools.partial(diagnose, facts), _salvage)
    return drive([job], hooks, ending, rescue)


def _facts(run: TracedRun, recipe: Recipe, problem: TrainingProblem, donate: bool) -> RunFacts:
    """This comes before the run, which may consume the parameters."""
    probe = Probe(run, recipe.numbers, problem.key)
    if donate:
        start_loss = StartLoss.of_donated(probe, problem.variables, recipe.has_prox)
    else:
        start_loss = StartLoss.of(probe, problem.variables)
    return RunFacts(start_loss, data=problem.data, probe=probe)


def _job(run: TracedRun, numbers: Numbers, problem: TrainingProblem, donate: bool) -> EpochJob:
    if problem.state is None:
        first_epoch: Array = np.zeros((), np.int32)
        state = _fresh_state(run, numbers, problem.variables, donate)
    else:
        saved = checked_state(problem.state, run.state_shapes)
        first_epoch = own_copy(saved.epoch)
        state = own_copy(saved, donate, read=run)
    data = run.epoch.data
    shuffle = Shuffle.of(run.order, problem.key, first_epoch, data.size)
    method = OneMember(run.epoch, numbers, shuffle)
    rule = EpochRule(method, blank_record(run.record_shapes), data.layout, rollback=not donate)
    return EpochJob(rule, Members(state, Status.fresh(())), run.inputs, run.epochs, first_epoch)


def _fresh_state(run: TracedRun, numbers: Numbers, variables: Variables, donate: bool) -> State:
    """The model stays out of the program's results, since a donated one must not be copied."""
    layout = run.epoch.data.layout
    like = _without_model(run.state_shapes)
    state = layout.call(_state_without_model, run.first_state, numbers, variables, like=like)
    return state._replace(**own_copy(variables, donate, read=run)._asdict())


def _state_without_model(first_state: FirstState, numbers: Numbers, variables: Variables) -> State:
    return _without_model(first_state.of(numbers, variables))


def _without_model(state: State) -> State:
    return state._replace(params=None, model_state=None)


def _finish(outcomes: list[Outcome]) -> Result:
    (outcome,) = outcomes
    return as_result(outcome, output_params(outcome.state, outcome.status.diverged))


def _salvage(outcomes: list[Outcome]) -> Result:
    result = _finish(outcomes)
    with contextlib.suppress(Warning):  # Raised as an error, it would cost the result.
        check_output(result.state, ~np.asarray(result.diverged))
    return result
