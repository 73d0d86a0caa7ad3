import numpy as np
import optax
import pytest
import scipy.sparse

from smg_jax import linear, schedules
from tests.helpers import key, logistic_regression

X = np.array([[1.0, 0], [0, 1], [0, 0], [2, 0]])


def train(X=X, y=("yes", "no", "no", "yes"), **options):
    return linear.fit(X, y, **{"learning_rate": 0.3, "epochs": 30, "key": key()} | options)


@pytest.mark.parametrize(
    ("name", "loss", "rate", "intercept"),
    [
        ("a9a", "logistic", 0.05, True),
        ("a9a", "squared_hinge", 0.005, False),
        ("dna.scale", "softmax", 0.05, True),
        ("housing_scale", "squared", 0.05, True),
    ],
)
def test_the_optimum_is_scikit_learns(real_data, name, loss, rate, intercept):
    from sklearn.datasets import load_svmlight_file
    from sklearn.linear_model import Ridge
    from sklearn.svm import LinearSVC

    X, y = load_svmlight_file(real_data(name))
    (size, _), l2, dense = X.shape, 0.01, X.toarray()
    peers = {
        "squared": Ridge(l2 * size),
        "squared_hinge": LinearSVC(C=1 / (l2 * size), fit_intercept=False, tol=1e-10),
    }
    peer = peers.get(loss, logistic_regression(l2 * size))
    peer.fit(dense, y)
    epochs = 3_000_000 // size
    schedule = schedules.exponential(rate, size, epochs, 1e-3)
    options = {"loss": loss, "l2": l2, "fit_intercept": intercept, "epochs": epochs}
    model = train(X, y, learning_rate=schedule, **options).params
    expected = peer.predict(dense) if loss == "squared" else peer.decision_function(dense)
    np.testing.assert_allclose(model.margins(X), expected, atol=0.005 * np.abs(expected).max())
    if loss in ("logistic", "softmax"):
        np.testing.assert_allclose(model.probabilities(X), peer.predict_proba(dense), atol=0.005)
    if loss != "squared":
        assert np.mean(model.predict(X) == peer.predict(dense)) > 0.998


def test_predictions_use_the_training_labels_and_a_zero_margin_gives_the_first():
    model = train().params
    assert model.classes == ("no", "yes")
    assert model.predict(X).tolist() == ["yes", "no", "no", "yes"]
    assert model.probabilities(X)[2].tolist() == [0.5, 0.5]
    assert model.probabilities(X)[0, 1] == pytest.approx(1 / (1 + np.exp(-model.weights[0])))
    with pytest.raises(ValueError, match="X has 1 features, but the model has 2"):
        model.predict(X[:, :1])
    with pytest.raises(ValueError, match="no probabilities"):
        train(loss="squared_hinge").params.probabilities(X)


def test_a_matrix_without_entries_learns_the_intercept():
    options = {"loss": "squared", "fit_intercept": True, "learning_rate": 0.5}
    model = train(scipy.sparse.csr_matrix((4, 2)), [3.0] * 4, **options).params
    assert model.predict(X).tolist() == pytest.approx([3] * 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 1, 1, 1]}, "one class only"),
        ({"y": [1, 2, 3, 1]}, "needs two classes, but there are 3"),
        ({"y": [1, 2]}, r"shape \(4,\), got \(2,\)"),
        ({"y": [1, np.nan, 1, 2]}, r"y\[1\] is nan"),
        ({"loss": "squared"}, "numeric labels"),
        ({"loss": "hinge"}, "loss must be one of"),
        ({"X": X[0]}, "real matrix"),
        ({"X": np.where(X == 2, np.inf, X)}, r"X\[3, 0\] is inf"),
        ({"learning_rate": -1}, "learning_rate must be finite"),
        ({"learning_rate": [0.1, 0.2]}, r"shape \(30,\)"),
        ({"learning_rate": optax.linear_schedule(1, 0, 100)}, "changes within epoch 1"),
        ({"beta": 1}, "beta"),
        ({"l2": -1}, "l2"),
        ({"epochs": 0}, "epochs"),
        ({"order": [0, 0, 1, 2]}, "not a permutation"),
    ],
)
def test_wrong_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        train(**changes)


def test_wrong_grids_and_states():
    with pytest.raises(ValueError, match="Unknown grid key 'loss'"):
        linear.sweep(X, [0, 1, 0, 1], {"loss": ["squared"]}, epochs=1, key=key())
    with pytest.raises(ValueError, match="learning_rate is missing"):
        linear.sweep(X, [0, 1, 0, 1], {"l2": [0.1]}, epochs=1, key=key())
    with pytest.raises(ValueError, match="does not match this run"):
        train(X[:, :1], state=train().state)
