"""`linear.fit` and `linear.sweep`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._checks import (
    check_beta,
    check_fit_options,
    check_non_negative,
    is_traced,
    positive_integer,
)
from smg_jax._xla.programs import call_compiled
from smg_jax.linear.decay import classify_decay
from smg_jax.linear.epoch import Form, Hyperparameters, Iterate
from smg_jax.linear.loop import Outcome, Training, train
from smg_jax.linear.losses import encode_labels
from smg_jax.linear.model import Model
from smg_jax.linear.rates import rates_by_epoch
from smg_jax.linear.rows import as_matrix, compute_dtype, to_rows
from smg_jax.linear.state import to_iterate, to_state
from smg_jax.shuffling.keys import as_key, seed_keys
from smg_jax.shuffling.orders import checked_order, epoch_number
from smg_jax.sweeps.grid import expand_grid
from smg_jax.training.arguments import checked_state
from smg_jax.training.monitoring import Callback
from smg_jax.training.results import Result, RunState, SweepResult, as_sweep_result

_HYPERPARAMETERS = ("learning_rate", "beta", "l2")


def fit(
    X: Any,
    y: Any,
    *,
    learning_rate: optax.ScalarOrSchedule | Sequence[float],
    epochs: int,
    key: jax.Array,
    loss: str = "logistic",
    beta: ArrayLike = 0.5,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    order: str | ArrayLike = "fisher_yates",
    state: RunState | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Trains a linear model with SMG, from zero and at batch size 1, in O(non-zeros) a step.

    The iterates are those of `smg_jax.fit` with `smg` on loss + (l2/2)·‖weights‖².

    Args:
        X: A dense matrix or any SciPy sparse one, with a row for each example.
        y: The labels: any two values, any number of them for softmax, or reals for `"squared"`.
        learning_rate: The rate of one step; or an array of them with an entry for each epoch of
            this call; or an optax schedule that is constant within each epoch.
        epochs: The number of passes over the data.
        key: As for `smg_jax.fit`.
        loss: `"logistic"`, `"squared"` (half the squared error), `"squared_hinge"` or `"softmax"`.
        beta: The anchor's share of each step, in [0, 1).
        l2: The weight of the penalty.
        fit_intercept: Also learns an intercept, which is not penalised.
        order: As for `smg_jax.fit`.
        state: An earlier `result.state`, from which to go on.
        callback: As for `smg_jax.fit`.
        progress: As for `smg_jax.fit`.

    Returns:
        A result whose `params` is a `Model`. The history's loss includes the penalty.

    Examples:
        >>> X, y = np.eye(2), ["ham", "spam"]
        >>> result = fit(X, y, learning_rate=0.5, epochs=5, key=jax.random.key(0))
        >>> result.params.predict(X).tolist()
        ['ham', 'spam']
    """
    return _run(
        X,
        y,
        [{"learning_rate": learning_rate, "beta": beta, "l2": l2}],
        as_key(key)[None],
        (),
        epochs=epochs,
        loss=loss,
        fit_intercept=fit_intercept,
        order=order,
        state=state,
        callback=None if callback is None else jax.tree_util.Partial(_call_for_one, callback),
        progress=progress,
    )


def sweep(
    X: Any,
    y: Any,
    grid: Mapping[str, Sequence[Any]],
    *,
    epochs: int,
    key: jax.Array,
    seeds: int = 1,
    **fit_options: Any,
) -> SweepResult:
    """Runs `linear.fit` for a grid's product. All configs of a seed share one pass over the rows.

    Args:
        X: As for `linear.fit`.
        y: As for `linear.fit`.
        grid: Lists of values for any of `learning_rate`, `beta` and `l2`.
        epochs: The number of passes over the data.
        key: The first seed's key. The others derive from it.
        seeds: The number of repetitions of each config.
        **fit_options: Any other option of `linear.fit`.

    Returns:
        Results with leading axes `(config, seed)`; `params.member(config, seed)` is one model.
    """
    check_fit_options(fit_options, fit)
    configs = expand_grid(grid, _HYPERPARAMETERS)
    fixed = {name: fit_options.pop(name) for name in _HYPERPARAMETERS if name in fit_options}
    if twice := sorted(fixed.keys() & grid.keys()):
        raise ValueError(f"{twice[0]} is both in the grid and an option; give it once.")
    if "learning_rate" not in fixed.keys() | grid.keys():
        raise ValueError("learning_rate is missing: put it in the grid, or pass it as an option.")
    members = [{"beta": 0.5, "l2": 0.0} | fixed | config for config in configs]
    keys = seed_keys(as_key(key), positive_integer("seeds", seeds))
    result = _run(X, y, members, keys, (len(members), len(keys)), epochs=epochs, **fit_options)
    return as_sweep_result(result, keys, configs)


def _call_for_one(callback: Callback, epoch: int, record: dict[str, np.ndarray]) -> None:
    callback(epoch, {name: values[0, 0] for name, values in record.items()})


def _run(
    X: Any,
    y: Any,
    members: list[dict[str, Any]],
    keys: jax.Array,
    axes: tuple[int, ...],
    *,
    epochs: int,
    loss: str = "logistic",
    fit_intercept: bool = False,
    order: Any = "fisher_yates",
    state: RunState | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """`axes` are the leading axes of the result and of `state`: none for `fit`."""
    epochs, matrix = positive_integer("epochs", epochs), as_matrix(X)
    (size, width), dtype = matrix.shape, compute_dtype(matrix)
    targets, order = encode_labels(y, loss, size), checked_order(order, epochs, size)
    outputs = (targets.outputs,) if loss == "softmax" else ()
    weights, intercept = (*axes, width, *outputs), (*axes, *outputs)
    shapes = Iterate._make(jax.ShapeDtypeStruct(s, dtype) for s in [weights] * 2 + [intercept] * 2)
    start, counts, moved = None, np.zeros((len(members), len(keys)), np.int32), None
    if state is not None:
        state = checked_state(
            state, jax.eval_shape(to_state, shapes, jax.ShapeDtypeStruct(axes, jnp.int32))
        )
        start, counts = to_iterate(state), _epoch_counts(state).reshape(counts.shape)
        moved = _moved_columns(start, len(axes))
    hyper = _hyperparameters(members, int(counts.max()), epochs, size, dtype)
    rows, kept = to_rows(matrix, targets.values, moved)
    form = Form(loss, bool(fit_intercept), classify_decay(*hyper, size))
    training = Training(rows, kept, width, targets.outputs, hyper, form, order, callback, progress)
    end, epoch = call_compiled(_train, training, keys, counts, start, weights, intercept, axes)
    return Result(
        params=Model(end.iterate.weights, end.iterate.intercept, loss, targets.classes),
        history={"loss": end.losses},
        diverged=end.diverged,
        stopped=jnp.zeros_like(end.diverged),
        epochs_run=end.epochs_run,
        state=to_state(end.iterate, epoch),
    )


def _train(
    training: Training,
    keys: jax.Array,
    counts: jax.Array,
    start: Iterate | None,
    weights: tuple[int, ...],
    intercept: tuple[int, ...],
    axes: tuple[int, ...],
) -> tuple[Outcome, jax.Array]:
    """`train` from and to the shapes that users see. Under jit, reshaping copies nothing."""

    def reshape(iterate: Iterate, matrix: tuple[int, ...], vector: tuple[int, ...]) -> Iterate:
        return Iterate(*map(jnp.reshape, iterate, (matrix, matrix, vector, vector)))

    if start is not None:
        start = reshape(start, (*counts.shape, training.width, -1), (*counts.shape, -1))
    # A member that diverged lags behind. It follows the orders and rates of the others.
    end = train(training, keys, counts.max(axis=0), start)
    shaped = Outcome(
        reshape(end.iterate, weights, intercept),
        end.losses.reshape(*axes, -1),
        end.diverged.reshape(axes),
        end.epochs_run.reshape(axes),
    )
    return shaped, epoch_number(counts, end.epochs_run).reshape(axes)


def _epoch_counts(state: RunState) -> np.ndarray:
    if is_traced(state):
        raise ValueError("state is traced, but linear models read it on the host. Leave jit out.")
    return np.asarray(state.epoch)


def _moved_columns(start: Iterate, axis: int) -> np.ndarray:
    moved = (np.asarray(start.weights) != 0) | (np.asarray(start.anchor) != 0)
    return moved.any(axis=tuple(other for other in range(moved.ndim) if other != axis))


def _hyperparameters(
    members: list[dict[str, Any]], first_epoch: int, epochs: int, size: int, dtype: np.dtype
) -> Hyperparameters:
    for member in members:
        check_beta(member["beta"])
        check_non_negative("l2", member["l2"])
    rates = [rates_by_epoch(m["learning_rate"], first_epoch, epochs, size) for m in members]
    columns = rates, [m["beta"] for m in members], [m["l2"] for m in members]
    rate, beta, l2 = ((jnp if is_traced(c) else np).asarray(c, dtype) for c in columns)
    return Hyperparameters(rate.T, beta, l2)
