"""`linear.fit` and `linear.sweep`."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias, Unpack

import jax
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import positive_integer
from smg_jax._base.choices import LossName
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.drive import drive
from smg_jax._driver.hooks import Callback, Hooks
from smg_jax._driver.jobs import Outcome
from smg_jax.linear.inputs import as_matrix, column_names, on_the_cpu
from smg_jax.linear.job import LinearRun
from smg_jax.shuffling.keys import as_key
from smg_jax.sweeps.diagnosis import review_sweep
from smg_jax.sweeps.grid import (
    Grid,
    check_given_once,
    checked_names,
    expand_grid,
    groups_of,
    names_in,
    with_defaults,
)
from smg_jax.sweeps.joining import Piece, join, saved_rows
from smg_jax.sweeps.members import seed_keys
from smg_jax.sweeps.results import SweepResult
from smg_jax.training.diagnosis import review_run
from smg_jax.training.options import LoopOptions, OrderOption
from smg_jax.training.results import Result, RunState, as_result
from smg_jax.training.resuming import checked_state

_HYPERPARAMETERS = ("learning_rate", "beta", "anchor_decay", "l2")
_STATIC = ("epochs", "loss", "fit_intercept", "order")

Rate: TypeAlias = optax.ScalarOrSchedule | Sequence[float]


class _Options(LoopOptions, total=False):
    learning_rate: Rate
    loss: LossName
    beta: ArrayLike
    anchor_decay: ArrayLike
    l2: ArrayLike
    fit_intercept: bool
    classes: Any


def fit(
    X: Any,
    y: Any,
    *,
    learning_rate: Rate,
    epochs: int,
    key: jax.Array,
    loss: LossName = "logistic",
    beta: ArrayLike = 0.5,
    anchor_decay: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    classes: Any = None,
    order: OrderOption = "fisher_yates",
    state: RunState | None = None,
    on_epoch: Callable[[Result], Any] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Trains a linear model with SMG, from zero and at batch size 1, in O(non-zeros) a step.

    The iterates are those of `smg_jax.fit` with `smg` on loss + (l2/2)·‖weights‖².

    Args:
        X: A dense matrix, a data frame or a sparse matrix, with a row for each example.
        y: The labels: any two values, any number of them for softmax, or reals for `"squared"`.
        learning_rate: The rate of one step; or an array of them with an entry for each epoch of
            this call; or an optax schedule that is constant within each epoch.
        epochs: The number of passes over the data.
        key: As for `smg_jax.fit`.
        loss: `"logistic"`, `"squared"` (half the squared error), `"squared_hinge"` or `"softmax"`.
        beta: The anchor's share of each step, in [0, 1).
        anchor_decay: As for `smg_jax.smg`.
        l2: The weight of the penalty.
        fit_intercept: Also learns an intercept, which is not penalised.
        classes: All the labels that can occur. Give them if you resume on other rows, which may
            lack some.
        order: As for `smg_jax.fit`.
        state: An earlier `result.state`, from which to go on.
        on_epoch: As for `smg_jax.fit`.
        callback: As for `smg_jax.fit`.
        progress: As for `smg_jax.fit`.

    Returns:
        A result whose `params` is a `Model`. The history's loss includes the penalty.

    Examples:
        >>> X, y = [[1, 0], [0, 1]], ["ham", "spam"]
        >>> result = fit(X, y, learning_rate=0.5, epochs=5, key=jax.random.key(0))
        >>> result.params.predict(X).tolist()
        ['ham', 'spam']
    """
    given = _Options(
        learning_rate=learning_rate,
        loss=loss,
        beta=beta,
        anchor_decay=anchor_decay,
        l2=l2,
        fit_intercept=fit_intercept,
        classes=classes,
        order=order,
        state=state,
    )
    options, hooks = {**given, "epochs": epochs}, Hooks(on_epoch, callback, progress).checked()
    run = LinearRun(as_matrix(X), column_names(X), y, options)

    def finish(outcomes: list[Outcome]) -> Result:
        outcome, model = run.finish(*outcomes)
        return as_result(outcome, model, outcome.state)

    with each_topic_once(), on_the_cpu(as_key(key)) as key:
        state = None if state is None else checked_state(state, run.state_shapes())
        job = run.job([options], key[None], (), state)
        return drive([job], hooks, finish, lambda r: review_run(r, run.counts, run.beginning()))


def sweep(
    X: Any,
    y: Any,
    grid: Grid,
    *,
    epochs: int | None = None,
    key: jax.Array,
    seeds: int = 1,
    static: Collection[str] = (),
    **fit_options: Unpack[_Options],
) -> SweepResult:
    """Runs `linear.fit` for a grid. All configs of a seed share one pass over the rows.

    Args:
        X: As for `linear.fit`.
        y: As for `linear.fit`.
        grid: As for `smg_jax.sweep`, with any of `learning_rate`, `beta`, `anchor_decay` and `l2`.
        epochs: The number of passes over the data.
        key: The first seed's key. The others derive from it.
        seeds: The number of repetitions of each config.
        static: Which of `epochs`, `loss`, `fit_intercept` and `order` the grid has too.
        **fit_options: Any other option of `linear.fit`.

    Returns:
        Results with leading axes `(config, seed)`; `member(config, seed)` is one run's.
    """
    options, configs = with_defaults(fit_options, _Options, fit), expand_grid(grid)
    static, seeds = checked_names("static", static, configs), positive_integer("seeds", seeds)
    for name in names_in(configs):
        if name not in _HYPERPARAMETERS and not (name in _STATIC and name in static):
            raise ValueError(
                f"Unknown grid key {name!r}; the known ones are {list(_HYPERPARAMETERS)}, and any "
                f"of {list(_STATIC)} that static names."
            )
    check_given_once(configs, fit_options)
    members = [options | {"epochs": epochs} | config for config in configs]
    if not all("learning_rate" in member for member in members):
        raise ValueError("learning_rate is missing: put it in the grid, or pass it as an option.")
    hooks, matrix, groups = Hooks.of(options), as_matrix(X), groups_of(members, {*_STATIC, *static})
    runs = [LinearRun(matrix, column_names(X), y, members[rows[0]]) for rows in groups]

    def finish(outcomes: list[Outcome]) -> SweepResult:
        ends = map(LinearRun.finish, runs, outcomes)
        pieces = [Piece(rows, *end) for rows, end in zip(groups, ends, strict=True)]
        return join(pieces, keys, configs, None)

    with each_topic_once(), on_the_cpu(as_key(key)) as key:
        keys, jobs, saved = seed_keys(key, seeds), [], options["state"]
        for run, rows in zip(runs, groups, strict=True):
            axes = len(configs), seeds
            state = None if saved is None else saved_rows(saved, rows, run.state_shapes(), axes)
            jobs.append(run.job([members[row] for row in rows], keys, (len(rows), seeds), state))
        return drive(jobs, hooks, finish, lambda result: review_sweep(result, runs[0].beginning()))
