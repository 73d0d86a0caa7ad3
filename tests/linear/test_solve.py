import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

from smg_jax import ConvergenceWarning, datasets, linear
from tests.helpers import compilations, key, l1_logistic_regression, logistic_regression

pytestmark = pytest.mark.usefixtures("optimised")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 8)) * (RNG.random((200, 8)) < 0.6)
SCORES = X[:, :4] @ [1, -2, 0.5, 1] + 0.7 + RNG.normal(size=200)
SIGNS = np.where(SCORES > 0, 1, -1)
LABELS = {"squared": SCORES, "softmax": np.digitize(SCORES, [-1, 1])}
LOSSES = "logistic", "squared", "squared_hinge", "softmax"


def losses_and_slopes(loss, margins, y):
    if loss == "softmax":
        one_hot = y[:, None] == np.unique(y)
        logs = scipy.special.log_softmax(margins, axis=1)
        return -logs[one_hot], np.exp(logs) - one_hot
    if loss == "squared":
        return (margins - y) ** 2 / 2, margins - y
    signs = np.where(y == y.max(), 1, -1)
    if loss == "logistic":
        return np.logaddexp(0, -signs * margins), -signs * scipy.special.expit(-signs * margins)
    shortfall = np.maximum(1 - signs * margins, 0)
    return shortfall**2, -2 * signs * shortfall


def objective(X, y, w, b, loss="logistic", l2=0.0, l1=0.0, **_):
    mean = losses_and_slopes(loss, X @ w + b, y)[0].mean()
    return mean + l2 / 2 * (w**2).sum() + l1 * np.abs(w).sum()


def gradients(X, y, w, b, loss="logistic", l2=0.0, **_):
    slopes = losses_and_slopes(loss, X @ w + b, y)[1]
    return X.T @ slopes / len(y) + l2 * w, slopes.mean(axis=0)


def solved(X, y, **options):
    result = linear.solve(X, y, **options)
    assert result.converged
    return result.params.weights, result.params.intercept


def of_peer(peer, X, y):
    peer.fit(X, y)
    return np.squeeze(peer.coef_.T), np.squeeze(peer.intercept_)


def assert_as_good(X, y, peer, **options):
    ours, theirs = solved(X, y, **options), of_peer(peer, X, y)
    gap = objective(X, y, *ours, **options) - objective(X, y, *theirs, **options)
    assert abs(gap) < 1e-5
    if l1 := options.get("l1"):
        # With dependent columns the optimum is not unique, but its gradient is.
        surely_zero = np.abs(gradients(X, y, *theirs, **options)[0]) < 0.9 * l1
        assert not ours[0][surely_zero].any()
        assert not theirs[0][surely_zero].any()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("l2", "l1"), [(0, 0), (0.01, 0), (0, 0.08), (0.01, 0.08)])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_conditions_of_optimality_hold(loss, l2, l1, fit_intercept):
    y = LABELS.get(loss, SIGNS)
    w, b = solved(X, y, loss=loss, l2=l2, l1=l1, fit_intercept=fit_intercept, tol=1e-12)
    of_w, of_b = gradients(X, y, w, b, loss, l2)
    np.testing.assert_allclose(of_w[w != 0], -l1 * np.sign(w[w != 0]), atol=1e-5)
    assert (np.abs(of_w[w == 0]) <= l1).all()
    np.testing.assert_allclose(of_b if fit_intercept else b, 0, atol=1e-5)
    assert (w == 0).any() == (l1 > 0)


SETS = [
    "w8a",
    "w8a.t",
    "ijcnn1.t.bz2",
    "ijcnn1.bz2",
    "a9a",
    "a9a.t",
    "mushrooms",
    "heart_scale",
    "australian",
    "german.numer",
    "dna.scale",
    "dna.scale.t",
    "news20.tfidf.xz",
    "news20.tfidf.t.xz",
]


@pytest.mark.parametrize("name", SETS)
def test_the_optimum_and_its_zeros_are_scikit_learns(real_data, name):
    X, y = datasets.load_libsvm(real_data(name))
    y = np.where(y <= np.median(np.unique(y)), -1, 1)
    peer = logistic_regression(1, solver="newton-cg")
    assert_as_good(X, y, peer, l2=1 / len(y), fit_intercept=True)
    assert_as_good(X, y, l1_logistic_regression(5), l1=5 / len(y))


@pytest.mark.parametrize("name", ["dna.scale", "news20.tfidf.xz"])
def test_many_classes(real_data, name):
    X, y = datasets.load_libsvm(real_data(name))
    options = {"loss": "softmax", "fit_intercept": True}
    peer = logistic_regression(1, solver="newton-cg").set_params(tol=1e-7)
    assert_as_good(X, y, peer, l2=1 / len(y), **options)
    # scikit-learn's only solver for this takes many minutes on news20.
    w, b = solved(X, y, l1=1e-3, **options)
    slopes = gradients(X, y, w, b, "softmax")[0] / 1e-3
    np.testing.assert_allclose(slopes[w != 0], -np.sign(w[w != 0]), atol=0.02)
    assert np.abs(slopes).max() < 1.02


def test_regression_and_the_hinge(real_data):
    from sklearn.datasets import load_svmlight_file
    from sklearn.linear_model import ElasticNet, Ridge
    from sklearn.svm import LinearSVC

    X, y = load_svmlight_file(real_data("housing_scale"))
    options = {"loss": "squared", "fit_intercept": True}
    assert_as_good(X.toarray(), y, Ridge(1), l2=1 / len(y), **options)
    for share in (0.5, 1):
        peer = ElasticNet(0.3, l1_ratio=share, tol=1e-12)
        assert_as_good(X.toarray(), y, peer, l2=0.3 * (1 - share), l1=0.3 * share, **options)
    X, y = datasets.load_libsvm(real_data("a9a"))
    peer = LinearSVC(fit_intercept=False, tol=1e-8)
    assert_as_good(X, y, peer, loss="squared_hinge", l2=1 / len(y))


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_raw_correlated_columns(fit_intercept):
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    peer = logistic_regression(1, solver="newton-cholesky", fit_intercept=fit_intercept)
    assert_as_good(X, y, peer, l2=1 / len(y), fit_intercept=fit_intercept)


@pytest.mark.parametrize("loss", LOSSES)
def test_units_and_means_do_not_matter(loss):
    y, options = LABELS.get(loss, SIGNS), {"loss": loss, "fit_intercept": True}
    odd = (X + np.array([1e5, 0, 0, 30, 0, 0, -1e3, 0])) * np.logspace(-6, 6, 8)
    values = [objective(Z, y, *solved(Z, y, **options), loss) for Z in (X, odd)]
    assert values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_columns_beyond_the_range_of_float32(unit):
    np.testing.assert_allclose(unit * solved(unit * X, SIGNS)[0], solved(X, SIGNS)[0], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_labels_unit_does_not_matter(unit):
    expected = np.linalg.lstsq(np.c_[X, np.ones(200)], SCORES + 1000)[0]
    w, b = solved(X, unit * (SCORES + 1000), loss="squared", fit_intercept=True)
    np.testing.assert_allclose(np.append(w, b) / unit, expected, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_weight_repeats_a_row_or_drops_it(loss):
    y, counts = LABELS.get(loss, SIGNS), np.append(60, np.arange(199) % 3)
    options = {"loss": loss, "l2": 0.01, "l1": 0.01, "fit_intercept": True, "tol": 1e-12}
    weighted = solved(X, y, sample_weight=counts, **options)[0]
    repeated = solved(X.repeat(counts, axis=0), y.repeat(counts), **options)[0]
    np.testing.assert_allclose(weighted, repeated, atol=2e-5)


def test_all_forms_of_a_matrix_give_one_model():
    import pandas as pd

    stored_zeros = scipy.sparse.csr_matrix(X + (X == 0))
    stored_zeros.data[:] = X.ravel()
    expected = solved(X, SIGNS, l2=0.01)[0]
    for form in scipy.sparse.csc_array(X), stored_zeros, pd.DataFrame(X), jax.numpy.asarray(X):
        np.testing.assert_allclose(solved(form, SIGNS, l2=0.01)[0], expected, atol=1e-3)


def test_degenerate_problems():
    w, b = solved(np.zeros((4, 2)), [1, 1, 1, 0], fit_intercept=True)
    assert (w.tolist(), b) == ([0, 0], pytest.approx(np.log(3), abs=1e-3))
    w, b = solved(X, np.full(200, 3.0), loss="squared", fit_intercept=True)
    np.testing.assert_allclose(X @ w + b, 3, atol=1e-6)
    assert not solved(X, np.zeros(200), loss="squared")[0].any()
    assert not solved(X, SIGNS, l1=10)[0].any()
    assert solved([[2.0]], [6.0], loss="squared")[0] == pytest.approx(3, abs=1e-4)


def test_the_gap_bounds_the_distance_to_the_optimum():
    best = objective(X, SIGNS, *of_peer(logistic_regression(2), X, SIGNS), l2=0.01)
    for tol in 1e-2, 1e-4, 1e-6:
        result = linear.solve(X, SIGNS, l2=0.01, fit_intercept=True, tol=tol)
        value = objective(X, SIGNS, result.params.weights, result.params.intercept, l2=0.01)
        assert result.history["loss"][-1] == pytest.approx(value, rel=1e-7)
        assert (value - best) / value - 1e-15 <= result.history["gap"][-1] <= tol


def test_a_start_near_the_optimum_saves_epochs():
    options = {"l2": 1e-3, "fit_intercept": True}
    cold = linear.solve(X + 50, SIGNS, **options)
    warm = linear.solve(X + 50, SIGNS, start=pickle.loads(pickle.dumps(cold)).params, **options)
    assert warm.converged
    assert warm.epochs_run <= cold.epochs_run / 2


@pytest.fixture(scope="module")
def tall():
    """Sparse, and large enough for shuffled epochs."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(15_000, 200, 0.1, "csr", random_state=rng)
    return X, X @ rng.normal(size=200) + rng.logistic(size=15_000)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("flaw", ["none", "typo", "weights", "date"])
def test_shuffled_epochs_reach_the_dense_optimum_or_hand_over(tall, loss, flaw):
    X, scores = tall[0].copy(), tall[1]
    y = {"squared": scores, "softmax": np.digitize(scores, [-1, 1])}.get(loss, scores > 0)
    options = {"loss": loss, "l2": 1e-4, "fit_intercept": True, "sample_weight": np.ones(len(y))}
    if flaw == "typo":
        X.data[5] = 9999999
    if flaw == "weights":
        options["sample_weight"][:3] = 1e6
    if flaw == "date":
        X = scipy.sparse.hstack([X, 1.7e9 + np.arange(len(y))[:, None]])
    sparse, dense = (linear.solve(form, y, **options) for form in (X, X.toarray()))
    assert sparse.method.startswith("shuffled epochs")
    assert dense.method.startswith("Newton")
    assert (sparse.method == "shuffled epochs") >= (flaw == "none")
    assert sparse.history["loss"][-1] == pytest.approx(dense.history["loss"][-1], rel=2e-7)


def test_folds_and_penalties_share_one_program(tall):
    X, y = tall[0], tall[1] > 0
    linear.solve(X, y, l2=1.0, key=key())
    with compilations() as seen:
        for rows, l2, l1 in (14_960, 0.1, 0), (14_961, 0, 1e-3), (14_959, 0.2, 1e-3):
            linear.solve(X[:rows], y[:rows], l2=l2, l1=l1, fit_intercept=True, key=key(rows))
    assert not seen


def test_a_callback_runs_in_the_users_precision(tall):
    seen = set()
    linear.solve(*tall, loss="squared", l2=0.1, callback=lambda *_: seen.add(jnp.zeros(1).dtype))
    assert seen == {np.dtype(np.float32)}


def test_unused_epochs_cost_no_memory():
    tracemalloc.start()
    linear.solve(X, SIGNS, l2=0.01, max_epochs=30_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning")
def test_an_unfinished_run_is_no_worse_than_its_start(tall):
    X, y = tall[0], tall[1] > 0
    start = linear.solve(X, y, l2=1e-4, tol=1e-12).params
    models = start, linear.solve(X, y, l2=1.001e-4, start=start, tol=0, max_epochs=1).params
    before, after = (objective(X, y, m.weights, m.intercept, l2=1.001e-4) for m in models)
    assert after <= before


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (X.sum(axis=1) > 0, {"fit_intercept": True}, "separable.*Set l2, such as to 0.005"),
        (SIGNS, {"l2": 1e-3, "max_epochs": 1}, "in 1 epochs.*badly conditioned"),
        (SIGNS, {"l2": 1e-3, "tol": 1e-17}, "Rounding in float64.*Raise tol"),
        (1e200 * SCORES, {"loss": "squared"}, "overflowed in epoch 1"),
    ],
)
def test_a_run_that_does_not_converge_says_why(y, options, message):
    with pytest.warns(ConvergenceWarning, match=message) as caught:
        result = linear.solve(X, y, **options)
    assert (result.converged, caught[0].filename) == (False, __file__)
    assert "did not converge" in repr(result)


def test_ctrl_c_keeps_the_work_so_far():
    def interrupt(epoch, _):
        if epoch == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        linear.solve(X, SIGNS, l2=0.01, callback=interrupt)
    result = caught.value.result
    assert (result.epochs_run, result.converged) == (2, False)
    assert np.mean(result.params.predict(X) == SIGNS) > 0.75


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1}, "l1 must be finite"),
        ({"max_epochs": 0}, "max_epochs"),
        ({"sample_weight": [1, 2]}, r"shape \(200,\), got \(2,\)"),
        ({"sample_weight": np.append(np.ones(199), np.nan)}, r"sample_weight\[199\] is nan"),
        ({"sample_weight": np.zeros(200)}, "Every sample_weight is zero"),
        ({"sample_weight": SIGNS > 0}, "one class only"),
        ({"start": np.zeros(8)}, "start must be a Model"),
        ({"X": X * 1e200, "l2": 1}, "Column 0 .* beyond the range of float64"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        linear.solve(**{"X": X, "y": SIGNS} | options)


def test_it_refuses_a_transformation():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda l2: linear.solve(X, SIGNS, l2=l2))(0.1)
