"""`linear.solve`."""

from typing import Any

import jax
import numpy as np

from smg_jax._checks import (
    check_non_negative,
    positive_integer,
)
from smg_jax._choices import MAX_EPOCHS, TOLERANCE, LossName
from smg_jax.linear.inputs import (
    as_matrix,
    checked_weights,
    column_names,
    in_training_order,
    on_the_cpu,
)
from smg_jax.linear.losses import encode_labels
from smg_jax.linear.model import Model, SolveResult
from smg_jax.linear.rows import compute_dtype
from smg_jax.linear.solver.advice import FLOORS, warn_not_converged
from smg_jax.linear.solver.basis import choose_basis
from smg_jax.linear.solver.problem import Problem
from smg_jax.linear.solver.setup import set_up, strides
from smg_jax.linear.solver.state import fields
from smg_jax.shuffling.keys import as_key
from smg_jax.training.driver import drive, is_transformed
from smg_jax.training.jobs import Job, Loop, Outcome
from smg_jax.training.watching import Callback, Hooks


def solve(
    X: Any,
    y: Any,
    *,
    loss: LossName = "logistic",
    l2: float = 0.0,
    l1: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    tol: float = TOLERANCE,
    max_epochs: int = MAX_EPOCHS,
    key: jax.Array | None = None,
    start: Model | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> SolveResult:
    """Minimises the mean loss + (l2/2)·‖w‖² + l1·‖w‖₁, with nothing to tune.

    It corrects the anchored step with each row's slope from the last epoch, and so converges
    linearly. That is variance reduction, not Algorithm 1. It runs on the CPU, and not under `jit`.

    Args:
        X: As for `linear.fit`.
        y: As for `linear.fit`.
        loss: As for `linear.fit`.
        l2: The weight of the L2 penalty. 1 / rows is scikit-learn's default for classifiers.
        l1: The weight of the L1 penalty.
        fit_intercept: Also learns an intercept, which is not penalised.
        sample_weight: Each row's weight in the mean: 2 counts it twice, and 0 leaves it out.
        tol: Stops once the duality gap is at most this share of the objective.
        max_epochs: Gives up after this many epochs, with a `ConvergenceWarning`.
        key: Decides the orders. By default they are the same in every call.
        start: A model from which to begin, such as the solution for a nearby penalty.
        callback: As for `smg_jax.fit`.
        progress: As for `smg_jax.fit`.

    Returns:
        A result whose `params` is a `Model` of float64 NumPy arrays.

    Examples:
        >>> result = solve([[1, 0], [0, 1], [1, 1]], [1.0, 2.0, 3.0], loss="squared")
        >>> result.converged, result.params.weights.round(3).tolist()
        (True, [1.0, 2.0])
    """
    if is_transformed((l2, l1, tol, key)):
        raise ValueError(
            "linear.solve runs on the host's data. Call it outside jit, vmap and grad."
        )
    for name, value in {"l2": l2, "l1": l1, "tol": tol}.items():
        check_non_negative(name, value)
    hooks = Hooks.of({"on_epoch": None, "callback": callback, "progress": progress})
    if isinstance(start, Model):
        X = in_training_order(X, start.feature_names)
    matrix, max_epochs = as_matrix(X), positive_integer("max_epochs", max_epochs)
    dtype, targets = compute_dtype(matrix), encode_labels(y, loss, matrix.shape[0])
    row_weights = checked_weights(sample_weight, matrix.shape[0])
    if not (kept := row_weights > 0).all():
        matrix, row_weights = matrix[kept], row_weights[kept]
        targets = encode_labels(np.asarray(y)[kept], loss, len(row_weights))
    size, width = matrix.shape
    basis = choose_basis(matrix, float(l2), centre=bool(fit_intercept), rotate=not l1)
    options = loss, float(l2), float(l1), bool(fit_intercept)
    problem = Problem(basis.apply(matrix), targets, row_weights / row_weights.mean(), *options)
    shape = (width, targets.outputs) if loss == "softmax" else (width,)
    method, state = set_up(
        problem, basis, dtype, max(float(tol), FLOORS[dtype]), _checked_start(start, shape)
    )

    def finish(outcomes: list[Outcome]) -> SolveResult:
        end, history, *flags, epochs = outcomes[0]
        lines = np.asarray(end.columns)[:width], np.asarray(end.intercept)
        weights, bias = basis.to_user(*(fields(line)[0] for line in lines))
        model = Model(
            weights.reshape(shape), bias.reshape(shape[1:]), loss, targets.classes, column_names(X)
        )
        history = {name: values[:epochs] for name, values in history.items()}
        converged = bool(flags[1]) and tol >= FLOORS[dtype]
        return SolveResult(model, history, flags[0], flags[1], epochs, None, converged)

    def review(result: SolveResult) -> None:
        if not result.converged:
            warn_not_converged(result, problem, tol, dtype)

    seed = 0 if key is None else np.asarray(jax.random.key_data(as_key(key)))
    # Only the matrix is rounded. Scalar loops are as quick in float64, and the gap needs it.
    with on_the_cpu(None), jax.enable_x64():
        loop = Loop(method, dict.fromkeys(("loss", "gap"), np.array(np.nan)), rollback=False)
        job = Job(loop, jax.device_put(state), strides(size, max_epochs, seed), max_epochs, 0)
        return drive([job], hooks, finish, review)


def _checked_start(start: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    if start is None:
        return None
    if not isinstance(start, Model) or start.weights.shape != shape:
        found = (
            f"weights of shape {start.weights.shape}"
            if isinstance(start, Model)
            else f"a {type(start).__name__}"
        )
        raise ValueError(
            f"start must be a Model with weights of shape {shape}, such as an earlier result's "
            f"params, got {found}."
        )
    return np.asarray(start.weights, np.float64).reshape(shape[0], -1), np.asarray(
        start.intercept, np.float64
    ).ravel()
