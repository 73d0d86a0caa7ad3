import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

pytest.importorskip("sklearn")

from sklearn import exceptions
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import smg_jax
from smg_jax.estimators import SMGClassifier, SMGRegressor
from tests.helpers import compilations, logistic_regression

pytestmark = pytest.mark.usefixtures("optimised")

X, Y = load_wine(return_X_y=True)


@parametrize_with_checks([SMGClassifier(), SMGClassifier("squared_hinge"), SMGRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 5.0}])
def test_weights_are_scikit_learns(classes, class_weight):
    y, weights = Y % classes, np.arange(len(Y)) % 4
    peer = logistic_regression(1, solver="newton-cholesky", class_weight=class_weight)
    peer.fit(X.repeat(weights, axis=0), y.repeat(weights))
    ours = SMGClassifier(class_weight=class_weight).fit(X, y, weights)
    assert (ours.coef_.shape, ours.intercept_.shape) == (peer.coef_.shape, peer.intercept_.shape)
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-3)


def test_the_hinge_takes_each_class_against_the_rest():
    X, y = load_iris(return_X_y=True)
    peer = LinearSVC(fit_intercept=False, tol=1e-10).fit(X, y)
    ours = SMGClassifier("squared_hinge", fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=2e-3)
    assert not hasattr(ours, "predict_proba")


def test_regressors_are_ridge_and_elastic_net():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    pairs = [
        (SMGRegressor(), Ridge()),
        (SMGRegressor(9, l1_ratio=0.9), ElasticNet(9, l1_ratio=0.9)),
    ]
    for ours, peer in pairs:
        ours.fit(X, y), peer.set_params(tol=1e-12, max_iter=10**5).fit(X, y)
        np.testing.assert_allclose(ours.predict(X), peer.predict(X), atol=1e-4)
        np.testing.assert_array_equal(ours.coef_ == 0, peer.coef_ == 0)


def test_a_target_of_several_columns():
    targets = np.c_[X[:, 0], Y]
    ours, peer = (model.fit(X[:, 1:], targets) for model in (SMGRegressor(), Ridge()))
    np.testing.assert_allclose(ours.coef_, peer.coef_, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(X[:, 1:]), peer.predict(X[:, 1:]), atol=1e-7)
    assert SMGRegressor().fit(X, Y[:, None]).predict(X).shape == Y.shape


@pytest.mark.parametrize(("alpha", "share"), [(0, 0), (0.5, 0), (0.5, 0.5), (0.5, 1)])
def test_positive_weights(alpha, share):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ours = SMGRegressor(alpha, l1_ratio=share, positive=True).fit(X, y)
    if share:
        peer = ElasticNet(alpha, l1_ratio=share, positive=True, tol=1e-12, max_iter=10**5)
        expected = peer.fit(X, y).coef_
    else:
        stacked = np.vstack([X - X.mean(axis=0), np.sqrt(alpha * len(y)) * np.eye(10)])
        expected = scipy.optimize.nnls(stacked, np.append(y - y.mean(), np.zeros(10)))[0]
    assert (expected == 0).any()
    np.testing.assert_allclose(ours.coef_, expected, rtol=1e-5)


def test_select_from_model_keeps_a_lassos_non_zeros():
    X, y = load_diabetes(return_X_y=True)
    models = SMGRegressor(0.1, l1_ratio=1), Lasso(0.1)
    ours, theirs = (SelectFromModel(model).fit(X, y).get_support().tolist() for model in models)
    assert ours == theirs


def test_a_small_table_compiles_nothing():
    jax.clear_caches()
    with compilations() as seen:
        SMGClassifier(random_state=1).fit(X, Y)
    assert not seen


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
def test_a_warm_start_survives_pickling(loss):
    cold = SMGClassifier(loss, alpha=0.1, warm_start=True).fit(X, Y)
    warm = pickle.loads(pickle.dumps(cold)).fit(X, Y)
    assert warm.n_iter_ <= cold.n_iter_ / 2
    with pytest.raises(ValueError, match=r"coef_ has shape \(3, 13\), and this data needs \(1, 13"):
        warm.fit(X, Y > 0)


def test_a_frames_names_are_kept_and_checked():
    frame, y = load_wine(return_X_y=True, as_frame=True)
    model = SMGClassifier().fit(frame, y)
    assert model.feature_names_in_.tolist() == frame.columns.tolist()
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("category", [smg_jax.ConvergenceWarning, exceptions.ConvergenceWarning])
def test_the_warning_names_the_estimators_own_options(category):
    with pytest.warns(category, match="SMGClassifier did not converge.*max_iter.*alpha"):
        assert not SMGClassifier(max_iter=1).fit(X, Y).converged_


@pytest.mark.parametrize(
    "option",
    [{"alpha": -1}, {"l1_ratio": 2}, {"max_iter": 0}, {"loss": "hinge"}, {"class_weight": {0: -1}}],
)
def test_a_wrong_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SMGClassifier(**option).fit(X, Y)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
def test_bagging_with_bags_that_lack_the_rare_class(loss):
    X, y = np.random.default_rng(0).normal(size=(100, 3)), np.arange(100) < 2
    ours, theirs = (
        BaggingClassifier(model, n_estimators=30, random_state=0).fit(X, y)
        for model in (SMGClassifier(loss), LogisticRegression())
    )
    assert any(not model.coef_.any() for model in ours.estimators_)
    assert (ours.predict(X) == theirs.predict(X)).all()
    if loss == "log_loss":
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=2e-3)


@pytest.mark.parametrize("labels", ["ab", "abc"])
@pytest.mark.parametrize("only", "ab")
def test_all_weight_on_one_class(labels, only):
    X, y = np.eye(6), np.resize(list(labels), 6)
    model = SMGClassifier().fit(X, y, sample_weight=y == only)
    assert (model.predict(X) == only).all()
    np.testing.assert_allclose(model.predict_proba(X)[0], model.classes_ == only, atol=1e-15)
    with pytest.raises(ValueError, match=r"one class only.*fit_intercept=True"):
        SMGClassifier(fit_intercept=False).fit(X, y, sample_weight=y == only)
