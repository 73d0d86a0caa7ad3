"""`linear.solve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, is_transformed, positive_integer
from smg_jax._base.choices import MAX_EPOCHS, TOLERANCE, LossName
from smg_jax._base.frames import ColumnNames, column_names
from smg_jax._base.types import PRNGKey, PyTree
from smg_jax._driver.hooks import Callback, Hooks, ProgressBar, Reporter
from smg_jax._driver.interrupts import Rescue
from smg_jax.linear.inputs import (
    Labels,
    Matrix,
    MatrixLike,
    checked_matrix,
    checked_weights,
    in_training_order,
)
from smg_jax.linear.losses import Targets, encode_labels
from smg_jax.linear.model import Model, SolveResult
from smg_jax.linear.solver.judge import Ending, Run, Wording, warn_not_converged
from smg_jax.linear.solver.methods import proposals
from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.row_losses import ROW_LOSSES, RowLoss
from smg_jax.linear.solver.shuffled import Seed
from smg_jax.linear.solver.table import Table, table_of
from smg_jax.linear.solver.targets import solve_together
from smg_jax.shuffling.keys import as_key


class Settings(NamedTuple):
    """The options of `solve`, and those that only the estimators and the command have."""

    loss: LossName
    l2: float
    fit_intercept: bool
    l1: float = 0.0
    positive: bool = False
    tol: float = TOLERANCE
    max_epochs: int = MAX_EPOCHS
    seed: Seed = 0
    feature_names: ColumnNames | None = None
    hooks: Hooks = Hooks()
    wording: Wording = Wording()


class Fitted(NamedTuple):
    """What an estimator keeps of a result."""

    model: Model
    epochs_run: int
    converged: bool
    diverged: bool


def solve(
    X: MatrixLike,
    y: Labels,
    *,
    loss: LossName = "logistic",
    l2: float = 0.0,
    l1: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    tol: float = TOLERANCE,
    max_epochs: int = MAX_EPOCHS,
    key: PRNGKey | None = None,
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
    settings = Settings(
        loss=loss,
        l2=l2,
        l1=l1,
        fit_intercept=fit_intercept,
        tol=tol,
        max_epochs=max_epochs,
        seed=0 if key is None else np.asarray(jax.random.key_data(as_key(key))),
        feature_names=column_names(X),
        hooks=Hooks(None, callback, progress).checked(),
    )
    with Rescue():
        return solve_checked(checked_matrix(X), y, sample_weight, start, settings)


def solve_checked(
    matrix: Matrix,
    y: Labels,
    sample_weight: ArrayLike | None,
    start: Model | None,
    settings: Settings,
) -> SolveResult:
    _check(settings)
    targets = encode_labels(y, settings.loss, matrix.shape[0])
    rows = _Rows.of(matrix, sample_weight)
    if not rows.kept.all():
        targets = encode_labels(np.asarray(y)[rows.kept], settings.loss, len(rows.shares))
    return _run(rows, targets, start, settings)


def solve_each(
    matrix: Matrix,
    tasks: np.ndarray,
    sample_weight: np.ndarray,
    starts: Sequence[Model | None],
    settings: Settings,
) -> list[Fitted]:
    """A model for each row of labels in `tasks`. They share what work they can."""
    _check(settings)
    rows = _Rows.of(matrix, sample_weight)
    tasks = tasks if rows.kept.all() else tasks[:, rows.kept]

    def alone(labels: np.ndarray, start: Model | None) -> Fitted:
        targets = encode_labels(labels, settings.loss, len(labels))
        result = _run(rows, targets, start, settings)
        return Fitted(
            result.params, int(result.epochs_run), result.converged, bool(result.diverged)
        )

    together = None
    if settings.loss == "squared" and len(tasks) > 1:
        loss = RowLoss(np.ascontiguousarray(tasks, np.float64), len(tasks))
        with np.errstate(all="ignore"):
            together = solve_together(
                rows.problem(loss, settings), settings.tol, settings.max_epochs
            )
    if together is None:
        return list(map(alone, tasks, starts))
    models = [Model(point[:-1], point[-1], "squared", None) for point in together.points]
    return [
        Fitted(model, together.rounds, converged=True, diverged=False)
        if is_certified
        else alone(labels, model)
        for labels, model, is_certified in zip(tasks, models, together.is_certified, strict=True)
    ]


def _check(settings: Settings) -> None:
    check_non_negative("l2", settings.l2)
    check_non_negative("l1", settings.l1)
    check_non_negative("tol", settings.tol)
    positive_integer("max_epochs", settings.max_epochs)


class _Rows(NamedTuple):
    """The rows that have a weight, and their shares of the total. `kept` says which they are."""

    table: Table
    shares: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix, sample_weight: ArrayLike | None) -> _Rows:
        weights = checked_weights(sample_weight, matrix.shape[0])
        weights = weights / weights.max()
        kept = weights > 0
        if not kept.all():
            matrix, weights = matrix[kept], weights[kept]
        return cls(table_of(matrix), weights / weights.sum(), kept)

    def problem(self, loss: RowLoss, settings: Settings) -> SolverProblem:
        return SolverProblem(
            self.table,
            loss,
            self.shares,
            l2=float(settings.l2),
            l1=float(settings.l1),
            positive=bool(settings.positive),
            fit_intercept=bool(settings.fit_intercept),
        )


def _run(rows: _Rows, targets: Targets, start: Model | None, settings: Settings) -> SolveResult:
    problem = rows.problem(ROW_LOSSES[settings.loss](targets.values, targets.outputs), settings)
    tol, max_epochs = float(settings.tol), int(settings.max_epochs)
    width = rows.table.shape[1]
    shape = (width, targets.outputs) if settings.loss == "softmax" else (width,)
    with np.errstate(all="ignore"):
        first = _first_point(problem, start, shape)
        run = Run(problem, first, tol)
    proposed = proposals(problem, first, settings.seed, tol)
    bar = ProgressBar(settings.hooks.progress, max_epochs)
    reporter = Reporter(settings.hooks, max_epochs, bar)
    with Rescue() as rescue, bar.showing(max_epochs):
        rescue.offer(lambda: _result(run, shape, targets, settings))
        while run.ending is None:
            with np.errstate(all="ignore"):  # Overflow is looked for where it matters.
                run.advance(proposed, max_epochs)
            if reporter.is_watched and run.ending is not Ending.OVERFLOWED:
                record = {"gap": run.gaps[-1], "loss": run.losses[-1]}
                reporter.report(len(run.losses) - 1, record, goes_on=run.ending is None)
        result = _result(run, shape, targets, settings)
        if run.ending is not Ending.CONVERGED:
            warn_not_converged(result, run.ending, tol, len(rows.shares), settings.wording)
    return result


@np.errstate(all="ignore")
def _result(run: Run, shape: tuple[int, ...], targets: Targets, settings: Settings) -> SolveResult:
    point = run.point()
    weights = point[:, :-1].T.reshape(shape).copy()
    intercept = point[:, -1].reshape(shape[1:]).copy()
    # The solver's arrays stay on the host, in float64.
    arrays: dict[str, PyTree] = {
        "history": {"gap": np.array(run.gaps), "loss": np.array(run.losses)},
        "diverged": np.array(run.ending is Ending.OVERFLOWED),
        "stopped": np.array(run.ending in (Ending.CONVERGED, Ending.STALLED)),
        "epochs_run": np.array(len(run.losses), np.int32),
    }
    return SolveResult(
        params=Model(weights, intercept, settings.loss, targets.classes, settings.feature_names),
        **arrays,
        state=None,
        converged=run.ending is Ending.CONVERGED,
        method=", then ".join(run.methods) or "none",
    )


def _first_point(problem: SolverProblem, start: object, shape: tuple[int, ...]) -> np.ndarray:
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
    return min(constant, problem.canonical(point), key=problem.objective)
