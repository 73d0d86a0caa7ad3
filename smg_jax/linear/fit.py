"""`linear.fit` and `linear.sweep`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import Unpack

from jax.typing import ArrayLike

from smg_jax._base.checks import is_transformed, positive_integer
from smg_jax._base.choices import LossName
from smg_jax._base.frames import column_names
from smg_jax._base.types import PRNGKey
from smg_jax._base.warnings import each_topic_once
from smg_jax._driver.drive import Ending, drive
from smg_jax._driver.hooks import Callback, Hooks
from smg_jax._driver.interrupts import Rescue
from smg_jax._driver.jobs import Outcome
from smg_jax.linear.device import on_the_cpu
from smg_jax.linear.groups import LinearTrainer
from smg_jax.linear.inputs import Labels, MatrixLike, as_matrix
from smg_jax.linear.job import LinearConfig, LinearRun
from smg_jax.linear.rates import Rate
from smg_jax.shuffling.keys import as_key, on_default_device
from smg_jax.sweeps.grid import (
    Config,
    Grid,
    check_given_once,
    checked_names,
    expand_grid,
    given_options,
    groups_of,
    names_in,
    varies,
    with_defaults,
)
from smg_jax.sweeps.joining import Search
from smg_jax.sweeps.members import seed_keys
from smg_jax.sweeps.parts import Place
from smg_jax.sweeps.results import SweepResult
from smg_jax.sweeps.resuming import Earlier
from smg_jax.sweeps.rounds import Rounds
from smg_jax.training.diagnosis import diagnose
from smg_jax.training.objective import Caveats, Objective
from smg_jax.training.options import LoopOptions, OrderOption
from smg_jax.training.results import Result, RunState, as_result
from smg_jax.training.resuming import checked_state

_HYPERPARAMETERS = ("learning_rate", "beta", "anchor_decay", "l2")
_STATIC = ("epochs", "loss", "fit_intercept", "order")


class _Options(LoopOptions, total=False):
    learning_rate: Rate
    loss: LossName
    beta: ArrayLike
    anchor_decay: ArrayLike
    l2: ArrayLike
    fit_intercept: bool
    classes: Labels | None


def fit(
    X: MatrixLike,
    y: Labels,
    *,
    learning_rate: Rate,
    epochs: int,
    key: PRNGKey,
    loss: LossName = "logistic",
    beta: ArrayLike = 0.5,
    anchor_decay: ArrayLike = 0.0,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    classes: Labels | None = None,
    order: OrderOption = "fisher_yates",
    state: RunState | None = None,
    on_epoch: Callable[[Result], object] | None = None,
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
        >>> import jax
        >>> X, y = [[1, 0], [0, 1]], ["ham", "spam"]
        >>> result = fit(X, y, learning_rate=0.5, epochs=5, key=jax.random.key(0))
        >>> result.params.predict(X).tolist()
        ['ham', 'spam']
    """
    config = LinearConfig(
        learning_rate=learning_rate,
        beta=beta,
        anchor_decay=anchor_decay,
        l2=l2,
        epochs=epochs,
        loss=loss,
        fit_intercept=fit_intercept,
        classes=classes,
        order=order,
    )
    hooks = Hooks(on_epoch, callback, progress).checked()
    with Rescue() as rescue, each_topic_once(), on_the_cpu():
        key = on_default_device(as_key(key))
        run = LinearRun(as_matrix(X), column_names(X), y, [config])
        saved = None if state is None else checked_state(state, run.state_shapes())
        job = run.job(key[None], (), saved, positive_integer("epochs", epochs))
        finish = functools.partial(_finish_one, run)
        ending = Ending(finish, functools.partial(diagnose, run.facts()))
        return drive([job], hooks, ending, rescue)


def _finish_one(run: LinearRun, outcomes: list[Outcome]) -> Result:
    state = run.state_after(outcomes[0])
    return as_result(outcomes[0]._replace(state=state), run.model_of(state))


def sweep(
    X: MatrixLike,
    y: Labels,
    grid: Grid,
    *,
    epochs: int | None = None,
    key: PRNGKey,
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
        **fit_options: Any other option of `linear.fit`. As for `smg_jax.sweep`, `state` also takes
            an earlier `SweepResult`.

    Returns:
        Results with leading axes `(config, seed)`; `member(config, seed)` is one run's.
    """
    options = with_defaults(fit_options, _Options, fit) | {"epochs": epochs}
    configs = expand_grid(grid)
    static = checked_names("static", static, configs)
    seeds = positive_integer("seeds", seeds)
    _check_names(configs, static)
    check_given_once(configs, given_options(fit_options, epochs))
    only_catches_up = isinstance(options["state"], SweepResult) and epochs == 0
    members = [options | config for config in configs]
    groups = groups_of(members, {*_STATIC, *static})
    linear_configs = list(map(_as_config, members))
    hooks = Hooks.of(options)
    with Rescue() as rescue, each_topic_once(), on_the_cpu():
        keys = seed_keys(on_default_device(as_key(key)), seeds)
        table = as_matrix(X), column_names(X), y
        trainers = [
            LinearTrainer(
                table, Place(rows), [linear_configs[i] for i in rows], keys, only_catches_up
            )
            for rows in groups
        ]
        earlier = Earlier.of(options["state"], configs, keys, None)
        swept = (("loss", "l2"),) if varies("l2", configs) else ()
        search = Search(
            configs=configs,
            keys=keys,
            folds=None,
            mesh=None,
            objective=Objective("loss", None, Caveats(swept_options=swept)),
            state=options["state"] if earlier is None else earlier.state(),
            earlier=earlier,
            given_data=None,
        )
        is_traced = is_transformed((linear_configs, keys))
        return Rounds(trainers, search, hooks, rescue, is_traced).train()


def _check_names(configs: list[Config], static: Collection[str]) -> None:
    for name in names_in(configs):
        if name not in _HYPERPARAMETERS and not (name in _STATIC and name in static):
            raise ValueError(
                f"Unknown grid key {name!r}; the known ones are {list(_HYPERPARAMETERS)}, and any "
                f"of {list(_STATIC)} that static names."
            )


def _as_config(options: Config) -> LinearConfig:
    if "learning_rate" not in options:
        raise ValueError("learning_rate is missing: put it in the grid, or pass it as an option.")
    return LinearConfig._make(options[name] for name in LinearConfig._fields)
