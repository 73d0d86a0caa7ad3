import pickle

import numpy as np
import pytest
from sklearn import exceptions
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import smg_jax
from smg_jax.estimators import SMGClassifier, SMGRegressor
from tests.helpers import logistic_regression

pytestmark = pytest.mark.usefixtures("optimised")

X, Y = load_wine(return_X_y=True)
EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{kind}_data": "It wants predictions equal to 1e-7, and "
    "the solver stops at tol. test_weights_are_scikit_learns checks them to that precision."
    for kind in ("dense", "sparse")
}


# Some checks fit columns with means of 100 for a few epochs only.
@pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning")
@parametrize_with_checks(
    [SMGClassifier(), SMGClassifier("squared_hinge"), SMGRegressor()],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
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
        np.testing.assert_allclose(ours.predict(X), peer.predict(X), atol=0.2)
        np.testing.assert_array_equal(ours.coef_ == 0, peer.coef_ == 0)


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
