"""The solver on untidy tables, and its certificate against points that would fool a weaker one."""

import contextlib

import numpy as np
import pytest
import scipy.sparse

from benchmarks.problems.untidy_tables import (
    objective,
    reference_optimum,
    timestamp_case,
    untidy_case,
)
from smg_jax import ConvergenceWarning, datasets, linear
from smg_jax.linear.losses import encode_labels
from smg_jax.linear.solver.certificate import certify
from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.row_losses import ROW_LOSSES
from smg_jax.linear.solver.table import table_of


def with_a_typo(value=9999999):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    y = 3 * X[:, 0] + rng.logistic(size=2000) > 0
    X[y.argmax(), 0] = value
    return X, y


@pytest.mark.parametrize("value", [9999999, 1e20, 3e38])
@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"l1_ratio": 1}])
def test_one_huge_entry_does_not_hide_its_column(value, loss, options):
    from smg_jax.estimators import SMGClassifier

    X, y = with_a_typo(value)
    assert SMGClassifier(loss, **options).fit(X, y).score(X, y) == pytest.approx(0.84, abs=0.015)


def test_the_hours_between_two_times():
    from smg_jax.estimators import SMGRegressor

    rng = np.random.default_rng(0)
    start, is_set = 1.7e9 + 3e7 * rng.random(2000), rng.random(2000) < 0.3
    hours = is_set * rng.uniform(0, 3, 2000)
    X, y = np.c_[start, start + 3600 * hours] * is_set[:, None], hours + rng.normal(0, 0.1, 2000)
    model = SMGRegressor().fit(X, y)
    assert model.score(X, y) > 0.98
    np.testing.assert_allclose(3600 * model.coef_, [-1, 1], atol=0.02)


def test_bundled_tables():
    from sklearn.datasets import load_diabetes, load_digits
    from sklearn.preprocessing import scale

    from smg_jax.estimators import SMGRegressor

    X, y = load_digits(return_X_y=True)
    assert SMGRegressor().fit(scale(X), y).score(scale(X), y) == pytest.approx(0.598, abs=5e-4)
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X[0, 2] = 999
    assert SMGRegressor().fit(X, y).score(X, y) == pytest.approx(0.449, abs=5e-4)


@pytest.mark.parametrize("flaw", ["cell", "weights", "wide", "wide, with units", "large float32"])
def test_gaussian_regressions_equal_ridge(flaw):
    from sklearn.linear_model import Ridge

    from smg_jax.estimators import SMGRegressor

    rng, shapes = np.random.default_rng(0), {"wide": (100, 5000), "large": (45_000, 100)}
    X = rng.normal(size=shapes.get(flaw.replace(",", "").split()[0], (2000, 10)))
    y, weights = X[:, :5].sum(axis=1) + rng.normal(size=len(X)), np.ones(len(X))
    if flaw == "cell":
        X[7, 1] = 999999
    if flaw == "weights":
        weights[:3] = 1e6
    if flaw == "wide, with units":
        X *= 10 ** rng.uniform(-3, 3, 5000)
    if flaw == "large float32":
        X = (X + 1000 * (np.arange(100) == 2)).astype(np.float32)
    expected = Ridge(solver="svd").fit(X.astype(float), y, weights).coef_
    found = SMGRegressor().fit(X, y, weights).coef_
    assert np.linalg.norm(found - expected) < 4e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(32))
def test_generated_tables_reach_an_independent_optimum(seed):
    case = untidy_case(seed)
    best = reference_optimum(case)
    is_separable = best < 1e-15 and case.options["loss"] in ("logistic", "softmax")
    warns = pytest.warns(ConvergenceWarning, match="separable")
    with warns if is_separable else contextlib.nullcontext():
        result = linear.solve(case.X, case.y, **case.options)
    found = objective(case, result.params.weights, result.params.intercept)
    assert is_separable or found <= best * (1 + 1e-6) + 1e-20
    assert (np.diff(result.history["loss"]) <= 1e-9 * result.history["loss"][1:]).all()


@pytest.mark.parametrize("seed", [10095, 10399])
def test_softmax_without_a_penalty_on_a_class_that_separates(seed):
    case = untidy_case(seed)
    model = linear.solve(case.X, case.y, **case.options).params
    assert objective(case, model.weights, model.intercept) <= reference_optimum(case) * (1 + 1e-6)


def test_softmax_keeps_no_weight_that_all_classes_share_on_a_huge_column():
    case = untidy_case(10221)  # L1, and a date in milliseconds.
    model = linear.solve(case.X, case.y, **case.options).params
    assert objective(case, model.weights, model.intercept) <= reference_optimum(case) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(18))
def test_softmax_with_times_in_nanoseconds(seed):
    case = timestamp_case(seed)
    result = linear.solve(case.X, case.y, **case.options)
    weights, intercept = result.params.weights, result.params.intercept
    found = objective(case, weights, intercept)
    assert found <= reference_optimum(case) * (1 + 1e-6)
    assert found == pytest.approx(result.history["loss"][-1], rel=1e-9)
    assert abs(intercept.sum()) <= 1e-12 * abs(intercept).max()


@pytest.mark.parametrize(("l2", "l1"), [(0.3, 0), (0, 0.3), (0.3, 0.3), (3, 0.1)])
@pytest.mark.parametrize("classes", [2, 3, 4])
def test_the_canonical_point_has_the_cheapest_shift(classes, l2, l1):
    rng = np.random.default_rng(classes)
    problem = problem_of(np.eye(classes, 6), np.arange(classes), "softmax", l2, l1)
    point = rng.normal(size=(classes, 7)) + 5 * rng.normal(size=7)
    shifted = point[:, None, :-1] - np.linspace(-20, 20, 40_001)[:, None]
    cheapest = (l1 * np.abs(shifted) + l2 / 2 * shifted**2).sum(axis=0).min(axis=0).sum()
    canonical = problem.canonical(point)
    assert cheapest - 1e-2 < problem.penalty(canonical) <= cheapest + 1e-12
    np.testing.assert_allclose(np.diff(canonical, axis=0), np.diff(point, axis=0))


def test_rounding_excuses_no_shift_of_all_classes():
    """The last column is so large that its pulls are known only to within more than the L1 term."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 2)) * [1, 1e8], np.arange(300) % 3
    problem = problem_of(X, y, "softmax", l1=1e-8)
    model = linear.solve(X, y, loss="softmax", l1=1e-8, fit_intercept=True, tol=1e-14).params
    point = np.c_[model.weights.T, model.intercept]
    slopes = problem.loss.slopes(problem.table.times(point))
    point[:, 1] += 1e-2
    value, gap = certify(problem, point, slopes, 1e-14)
    assert gap * value == pytest.approx(3e-10, rel=0.01)


def problem_of(X, y, loss, l2=0.0, l1=0.0, fit_intercept=True, sample_weight=None):
    targets = encode_labels(y, loss, len(y))
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    row_loss = ROW_LOSSES[loss](targets.values, targets.outputs)
    return SolverProblem(
        table_of(X), row_loss, weights / weights.sum(), l2, l1, False, fit_intercept
    )


@pytest.mark.parametrize("seed", range(48))
@pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning", "ignore::RuntimeWarning")
def test_no_duals_make_the_gap_smaller_than_the_truth(seed):
    case, rng = untidy_case(seed), np.random.default_rng(seed)
    problem = problem_of(case.X, case.y, **case.options)
    model = linear.solve(case.X, case.y, **case.options).params
    best = objective(case, model.weights, model.intercept)
    optimum = np.c_[np.atleast_2d(model.weights.T), np.ravel(model.intercept)]
    slopes = problem.loss.slopes(problem.table.times(optimum))
    for shrink in 0, 0.9, 0.999:
        point = shrink * optimum
        own = problem.loss.slopes(problem.table.times(point))
        for duals in slopes, own, 2 * slopes + 0.1, rng.normal(size=own.shape), np.nan * own:
            value, gap = certify(problem, point, duals, 1e-7)
            assert gap * value >= value - best - 1e-9 * value


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("l2", [0, 5e-4])
def test_a_saturated_row_or_a_non_finite_point_is_not_certified(l2):
    problem = problem_of(*with_a_typo(), "logistic", l2)
    for weight in 2e-6, 1e200, np.inf, np.nan:
        point = np.array([[weight, 0, 0, 0]])
        assert (
            certify(problem, point, problem.loss.slopes(problem.table.times(point)), 1e-7)[1] > 0.4
        )


@pytest.mark.parametrize(("seed", "fit_intercept"), [(0, False), (2, False), (0, True), (4, True)])
def test_sparse_data_with_a_column_of_unix_times(real_data, seed, fit_intercept):
    X, y = datasets.load_libsvm(real_data("a9a"))
    times = np.random.default_rng(seed).uniform(1.6e9, 1.7e9, (len(y), 1)).round()
    X = scipy.sparse.hstack([X, times]).tocsr()
    options = {"l2": 1 / len(y), "fit_intercept": fit_intercept}
    sparse, dense = (linear.solve(form, y, **options) for form in (X, X.toarray()))
    assert sparse.converged
    assert sparse.method.startswith("shuffled epochs")
    assert sparse.history["loss"][-1] == pytest.approx(dense.history["loss"][-1], rel=1e-6)
