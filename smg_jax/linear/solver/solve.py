"""`linear.solve`."""

from typing import Any

import jax
import numpy as np

from smg_jax._base.checks import check_non_negative, is_transformed, positive_integer
from smg_jax._base.choices import MAX_EPOCHS, TOLERANCE, LossName
from smg_jax._driver.hooks import Callback, Hooks, Reporter
from smg_jax.linear.inputs import checked_matrix, checked_weights, column_names, in_training_order
from smg_jax.linear.losses import encode_labels
from smg_jax.linear.model import Model, SolveResult
from smg_jax.linear.solver.advice import Ending, Wording, warn_not_converged
from smg_jax.linear.solver.judge import Run
from smg_jax.linear.solver.methods import proposals
from smg_jax.linear.solver.problem import Problem
from smg_jax.linear.solver.row_losses import ROW_LOSSES
from smg_jax.linear.solver.table import table_of
from smg_jax.shuffling.keys import as_key

_UNWATCHED = Hooks()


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

    Large sparse data gets variance-reduced shuffled epochs. Other data gets Newton's method, which
    also takes over where those slow down. Neither is SMG. It runs on the CPU, and not under `jit`.

    Args:
        X: As for `linear.fit`.
        y: As for `linear.fit`.
        loss: As for `linear.fit`.
        l2: The weight of the L2 penalty. 1 / rows is scikit-learn's default for classifiers.
        l1: The weight of the L1 penalty.
        fit_intercept: Also learns an intercept, which is not penalised.
        sample_weight: Each row's weight in the mean: 2 counts it twice, and 0 leaves it out.
        tol: Stops once the duality gap is at most this share of the objective.
        max_epochs: Gives up after this many, with a `ConvergenceWarning`. An iteration of Newton's
            method counts as an epoch.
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
    if isinstance(start, Model):
        X = in_training_order(X, start.feature_names)
    return solve_checked(
        checked_matrix(X),
        y,
        loss=loss,
        l2=l2,
        l1=l1,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        tol=tol,
        max_epochs=max_epochs,
        seed=0 if key is None else np.asarray(jax.random.key_data(as_key(key))),
        start=start,
        feature_names=column_names(X),
        hooks=Hooks(None, callback, progress).checked(),
        wording=Wording(),
    )


def solve_checked(
    matrix: Any,
    y: Any,
    *,
    loss: LossName,
    l2: float,
    fit_intercept: bool,
    wording: Wording,
    l1: float = 0.0,
    positive: bool = False,
    sample_weight: Any = None,
    tol: float = TOLERANCE,
    max_epochs: int = MAX_EPOCHS,
    seed: Any = 0,
    start: Model | None = None,
    feature_names: tuple[Any, ...] | None = None,
    hooks: Hooks = _UNWATCHED,
) -> SolveResult:
    """`solve`, for a finite array or CSR matrix of floats without repeated entries."""
    for name, value in {"l2": l2, "l1": l1, "tol": tol}.items():
        check_non_negative(name, value)
    max_epochs = positive_integer("max_epochs", max_epochs)
    targets = encode_labels(y, loss, matrix.shape[0])
    shares = checked_weights(sample_weight, matrix.shape[0])
    shares = shares / shares.max()
    if not (kept := shares > 0).all():
        matrix, shares = matrix[kept], shares[kept]
        targets = encode_labels(np.asarray(y)[kept], loss, len(shares))
    options = float(l2), float(l1), bool(positive), bool(fit_intercept)
    row_loss = ROW_LOSSES[loss](targets.values, targets.outputs)
    problem = Problem(table_of(matrix), row_loss, shares / shares.sum(), *options)
    shape = (matrix.shape[1], targets.outputs) if loss == "softmax" else (matrix.shape[1],)
    with np.errstate(all="ignore"):
        first = _first_point(problem, start, shape)
        run, proposed = Run(problem, first, float(tol)), proposals(problem, first, seed, tol)

    def result() -> SolveResult:
        with np.errstate(all="ignore"):
            point = run.point()
        weights, bias = point[:, :-1].T.reshape(shape), point[:, -1].reshape(shape[1:])
        arrays: dict[str, Any] = {
            "history": {"gap": np.array(run.gaps), "loss": np.array(run.losses)},
            "diverged": np.array(run.ending is Ending.OVERFLOWED),
            "stopped": np.array(run.ending in (Ending.CONVERGED, Ending.STALLED)),
            "epochs_run": np.array(len(run.losses), np.int32),
        }
        model = Model(weights.copy(), bias.copy(), loss, targets.classes, feature_names)
        converged, method = run.ending is Ending.CONVERGED, ", then ".join(run.methods) or "none"
        return SolveResult(model, **arrays, state=None, converged=converged, method=method)

    reporter = Reporter(hooks, max_epochs)
    try:
        while run.ending is None:
            with np.errstate(all="ignore"):  # Overflow is looked for where it matters.
                run.advance(proposed, max_epochs)
            if reporter.is_watched and run.ending is not Ending.OVERFLOWED:
                record = {"gap": run.gaps[-1], "loss": run.losses[-1]}
                reporter.report(0, len(run.losses) - 1, record, True, run.ending is None)
        if run.ending is not Ending.CONVERGED:
            warn_not_converged(result(), run.ending, tol, len(shares), wording)
    except BaseException as error:
        vars(error)["result"] = result()
        raise
    return result()


def _first_point(problem: Problem, start: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`start`, unless the best model without weights is better."""
    constant = problem.best_constant()
    if start is None:
        return constant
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
    point = np.zeros_like(constant)
    point[:, :-1] = np.asarray(start.weights).reshape(shape[0], -1).T
    point[:, -1] = np.asarray(start.intercept) * problem.fit_intercept
    if problem.positive:
        point[:, :-1] = np.maximum(point[:, :-1], 0)
    return min(constant, point, key=problem.objective)
