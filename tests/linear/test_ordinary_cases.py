"""Cases in which the solver could do far more work than they need. Work is counted, not timed."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from smg_jax import ConvergenceWarning, datasets, linear
from smg_jax.linear.solver.factor import Factor
from smg_jax.linear.solver.hessian import Hessian
from tests.helpers import l1_logistic_regression


@pytest.fixture
def count_calls(monkeypatch):
    def watch(owner, name):
        calls, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
        return calls

    return watch


@pytest.mark.parametrize("table", ["tall", "wide", "dates", "sparse", "dummies"])
@pytest.mark.parametrize("alpha", [0.0, 0.01])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_several_targets_share_one_factor(table, alpha, fit_intercept, count_calls):
    from sklearn.linear_model import LinearRegression, Ridge

    from smg_jax.estimators import SMGRegressor

    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 200) if table == "wide" else (3000, 30))
    if table == "dates":
        X[:, 0] += 2024
    if table == "sparse":
        X *= rng.random(X.shape) < 0.1
    if table == "dummies":
        X = np.c_[X, np.eye(3)[np.arange(3000) % 3]]
    # One target is an exact fit and one is zero, and their units differ.
    Y = X @ rng.normal(size=(X.shape[1], 4)) + rng.normal(size=(len(X), 4)) * [1, 0, 1, 1]
    Y *= [1e-6, 1, 1e6, 0]
    weights, factors = np.arange(len(X)) % 3, count_calls(Factor, "__init__")
    given = scipy.sparse.csr_matrix(X) if table == "sparse" else X
    model = SMGRegressor(alpha, fit_intercept=fit_intercept).fit(given, Y, weights)
    peer = Ridge(alpha * weights.sum(), solver="svd") if alpha else LinearRegression()
    peer.set_params(fit_intercept=fit_intercept).fit(X, Y, weights)
    errors = np.abs(model.predict(X) - peer.predict(X))[weights > 0].max(axis=0)
    assert (errors <= 1e-5 * np.abs(Y).max(axis=0)).all()
    assert (len(factors), model.converged_) == (1, True)


def test_targets_that_cannot_share_a_factor_or_stay_unfinished():
    from sklearn.datasets import make_regression
    from sklearn.linear_model import Lasso

    from smg_jax.estimators import SMGRegressor

    X, Y = make_regression(200, 5, n_targets=3, noise=1, random_state=0)
    lasso = SMGRegressor(1.0, l1_ratio=1).fit(X, Y)
    np.testing.assert_allclose(lasso.coef_, Lasso(tol=1e-10).fit(X, Y).coef_, atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="Rounding in float64"):
        assert not SMGRegressor(tol=0).fit(X, Y).converged_
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="overflowed"):
        SMGRegressor().fit(X, Y * [1, 1e200, 1])


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_ends_at_once(seed):
    from sklearn.datasets import make_regression

    from smg_jax.estimators import SMGRegressor

    X, y, truth = make_regression(20_000, 50, coef=True, random_state=seed)
    model = SMGRegressor(0.0).fit(X, y)
    assert model.n_iter_ <= 3
    np.testing.assert_allclose(model.coef_, truth, atol=1e-9)


def test_weak_l1_on_text_needs_few_products(real_data, count_calls):
    X, y = datasets.load_libsvm(real_data("news20.tfidf.xz"))
    X, y = X[::5], np.where(y[::5] <= 10, 1, -1)
    products, factors = count_calls(Hessian, "times"), count_calls(Factor, "__init__")
    ours = linear.solve(X, y, l1=0.01 / len(y)).params.weights
    theirs = l1_logistic_regression(0.01).fit(X, y).coef_[0]
    values = [np.logaddexp(0, -y * (X @ w)).sum() + 0.01 * np.abs(w).sum() for w in (ours, theirs)]
    assert values[0] <= values[1] * (1 + 1e-7)
    assert len(products) + 10 * len(factors) < 2000


def test_the_sample_of_a_tall_sparse_table_stays_sparse():
    from smg_jax.estimators import SMGClassifier

    rng, size, levels = np.random.default_rng(0), 130_000, 300
    columns = rng.integers(levels, size=(size, 2)) + levels * np.arange(2)
    X = scipy.sparse.csr_matrix((np.ones(2 * size), columns.ravel(), 2 * np.arange(size + 1)))
    y = X @ rng.normal(0, 0.5, 2 * levels) + rng.logistic(size=size) > 0
    tracemalloc.start()
    SMGClassifier(alpha=0.0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (size // 11) * 2 * levels  # What the sample takes as a dense matrix.
