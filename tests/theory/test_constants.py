import dataclasses

import numpy as np
import pytest

from smg_jax import theory
from tests import reference
from tests.helpers import key, logistic_regression

P = reference.LeastSquares(40, 4)
X, Y = np.float64(P.X), np.float64(P.y)


@pytest.mark.parametrize(("l2", "intercept"), [(0.0, False), (0.3, False), (0.3, True)])
def test_least_squares_against_the_closed_form(l2, intercept):
    rows = np.hstack([X, np.ones((40, int(intercept)))])
    penalty = np.diag([l2] * 4 + [0] * intercept)
    hessian = rows.T @ rows / 40 + penalty
    optimum = np.linalg.solve(hessian, rows.T @ Y / 40)
    gradients = rows * (rows @ optimum - Y)[:, None] + penalty @ optimum
    smoothness, mu = (rows**2).sum(axis=1).max() + l2, np.linalg.eigvalsh(hessian)[0]
    expected = 40, smoothness, (gradients**2).sum() / 40, optimum @ optimum, mu
    found = theory.linear_problem(X, Y, loss="squared", l2=l2, fit_intercept=intercept)
    assert dataclasses.astuple(found) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "classes", "curvature"), [("logistic", 2, 0.25), ("softmax", 3, 0.5)]
)
def test_classifiers_against_scikit_learn(loss, classes, curvature):
    labels = np.arange(40) % classes
    optimum = logistic_regression(0.1 * 40, fit_intercept=False).fit(X, labels).coef_.T
    targets = labels if loss == "softmax" else 2 * labels - 1
    gradients = [
        np.outer(x, reference.linear_loss(loss, x @ optimum, target)[1]) + 0.1 * optimum
        for x, target in zip(X, targets, strict=True)
    ]
    smoothness = curvature * (X**2).sum(axis=1).max() + 0.1
    expected = 40, smoothness, np.square(gradients).sum() / 40, (optimum**2).sum(), 0.1
    found = theory.linear_problem(X, labels, loss=loss, l2=0.1)
    assert dataclasses.astuple(found) == pytest.approx(expected, rel=1e-4)
    assert theory.linear_problem(X, labels, loss=loss).strong_convexity == 0
    assert (
        theory.linear_problem(X, labels, loss=loss, l2=1, fit_intercept=True).strong_convexity == 0
    )


def test_separable_data_has_no_minimiser():
    for loss, labels in [("logistic", X @ np.ones(4) > 0), ("softmax", X[:, :3].argmax(axis=1))]:
        with pytest.raises(ValueError, match=r"No minimiser exists.*L2"):
            theory.linear_problem(X, labels, loss=loss)
    hinge = theory.linear_problem(X, X @ np.ones(4) > 0, loss="squared_hinge")
    assert hinge.variance == pytest.approx(0, abs=1e-12)


def test_w8a(real_data):
    from sklearn.datasets import load_svmlight_file

    data = load_svmlight_file(real_data("w8a"))
    with pytest.raises(ValueError, match="No minimiser exists"):
        theory.linear_problem(*data)
    problem = theory.linear_problem(*data, l2=1e-3)
    assert problem.smoothness == pytest.approx(114 / 4 + 1e-3)
    assert theory.largest_safe_rate(problem) / 49_749 == pytest.approx(2.88e-7, rel=0.01)


def test_any_loss_function():
    gradients = np.array([P.gradient(P.start, [i]) for i in range(40)])
    variance = theory.gradient_variance(P.loss, P.start, P.data)
    assert variance == pytest.approx((gradients**2).sum() / 40, rel=1e-5)
    estimate = theory.estimate_smoothness(P.loss, P.start, P.data, key=key())
    assert estimate == pytest.approx((X**2).sum(axis=1).max(), rel=1e-5)
