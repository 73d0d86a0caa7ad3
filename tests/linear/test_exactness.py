"""The lazy epoch against dense NumPy and against `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from smg_jax import fit, linear, schedules, smg
from tests.helpers import assert_close, assert_same_bits, compilations, key, orders_of
from tests.reference import dense_linear


def problem(loss="logistic", size=60, width=12, density=0.3, seed=0):
    """It has rows without features, the first and last among them, and one full row."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(size, width)) * (rng.random((size, width)) < density) / 2
    X[[0, 7, -1]], X[3] = 0, rng.normal(size=width) / width**0.5
    labels = {"squared": rng.normal(size=size), "softmax": np.arange(size) % 3}
    return X.astype(np.float32), labels.get(loss, rng.choice([-1, 1], size))


def check(X, y, loss, rate, tolerance=5e-5, order="fisher_yates", beta=0.5, l2=0.0, bias=False):
    decay = beta if beta > 0.5 else 0
    orders = orders_of(key(), 3, len(y), order) if isinstance(order, str) else order
    options = {"loss": loss, "beta": beta, "l2": l2, "fit_intercept": bias, "order": order}
    options["anchor_decay"] = decay
    sparse = scipy.sparse.csr_matrix(X)
    result = linear.fit(sparse, y, learning_rate=rate, epochs=3, key=key(), **options)
    model, anchor = result.params, result.state.opt_state[0].anchor.weights
    expected = dense_linear(X, y, loss, orders, rate, beta, l2, bias, decay)
    assert_close(
        (model.weights, model.intercept, anchor, result.history["loss"]), expected, tolerance
    )


@pytest.mark.parametrize("loss", ["logistic", "squared", "squared_hinge", "softmax"])
@pytest.mark.parametrize(("l2", "bias"), [(0, False), (0, True), (0.05, False), (8.0, True)])
def test_every_loss_equals_algorithm_1(loss, l2, bias):
    check(*problem(loss), loss, [0.1, 0.05, 0.2], l2=l2, bias=bias)


@pytest.mark.parametrize("order", ["reshuffle", "shuffle_once", "incremental", "table"])
def test_every_order(order):
    table = np.random.default_rng(0).permuted(np.tile(np.arange(60), (3, 1)), axis=1)
    check(
        *problem(), "logistic", 0.1, order=table if order == "table" else order, beta=0.9, bias=True
    )


@pytest.mark.parametrize(
    ("rate", "l2"),
    [
        (0.2, 2.0),  # The decay underflows within an epoch.
        (0.2, 0.05),  # It just doesn't.
        (1.0, 2.0),  # The decay factor is 0.
        (1.0, 2.4),  # It is negative.
        (1e-7, 0.0),
        (1e-7, 0.01),  # It rounds to 1.
        (0.0, 0.01),
        ([0.1, 0.0, 0.1], 0.01),
    ],
)
def test_ill_conditioned_cases_in_float32(rate, l2):
    check(*problem(size=3000, width=40, density=0.03), "logistic", rate, 2e-4, l2=l2, bias=True)


@pytest.mark.parametrize("l2", [0.0, 0.1, 9.0])
def test_float64(l2):
    X, y = problem("softmax")
    with jax.enable_x64():
        check(X.astype(np.float64), y, "softmax", 0.1, 1e-11, l2=l2, bias=True)


def test_one_very_long_row_in_a_wide_matrix():
    X, y = problem(size=30, width=40_000, density=1e-4)
    X[3, ::2] = 0  # Leaves columns that no row uses.
    check(X, y, "logistic", 0.1, l2=0.05)


def test_it_equals_fit_with_smg():
    def loss(params, batch):
        margins = batch[0] @ params[0] + params[1]
        return jax.nn.softplus(-batch[1] * margins).mean() + 0.05 * params[0] @ params[0]

    (X, y), schedule = problem(), schedules.cosine(0.2, 60, 5)
    options = {"epochs": 4, "key": key(), "order": "reshuffle"}
    dense = fit(loss, (jnp.zeros(12), 0.0), (X, np.float32(y)), smg(schedule), **options)
    lazy = linear.fit(X, y, learning_rate=schedule, l2=0.1, fit_intercept=True, **options)
    assert_close((lazy.params.weights, lazy.params.intercept), dense.params)
    assert_close(lazy.history, dense.history)


@pytest.mark.parametrize("width", [12, 40_000])
@pytest.mark.usefixtures("optimised")
def test_resuming_gives_the_same_bits(width):
    X, y = problem(width=width, density=3 / width)
    X[3] = 0
    options = {"learning_rate": schedules.diminishing(0.3, 60), "key": key(), "l2": 0.01}
    part = linear.fit(X, y, epochs=3, fit_intercept=True, **options)
    rest = linear.fit(X, y, epochs=2, fit_intercept=True, state=part.state, **options)
    assert_same_bits(rest.state, linear.fit(X, y, epochs=5, fit_intercept=True, **options).state)


def test_resuming_on_other_rows_keeps_the_weights_they_do_not_use():
    X, y = scipy.sparse.eye(4, 40_000, format="csr"), np.array([1, -1, 1, -1])
    first = linear.fit(X[:2], y[:2], learning_rate=1.0, beta=0, epochs=1, key=key())
    rest = linear.fit(
        X[2:], y[2:], learning_rate=1.0, beta=0, epochs=1, key=key(), state=first.state
    )
    assert rest.params.weights[:5].tolist() == [0.5, -0.5, 0.5, -0.5, 0]


def test_every_matrix_format_gives_the_same_model_and_stays_untouched():
    X, y = problem()
    clean = scipy.sparse.csr_matrix(X)
    backwards = np.concatenate(
        [np.arange(b - 1, a - 1, -1) for a, b in zip(clean.indptr, clean.indptr[1:], strict=False)]
    )
    arrays = np.repeat(clean.data[backwards], 2) / 2, np.repeat(clean.indices[backwards], 2)
    untidy = scipy.sparse.csr_array((*arrays, 2 * clean.indptr), X.shape)
    untidy.indices, untidy.indptr = np.int64(untidy.indices), np.int64(untidy.indptr)
    options = {"learning_rate": 0.1, "l2": 0.1, "epochs": 2, "key": key()}
    expected = linear.fit(clean, y, **options)
    for matrix in (
        X,
        jnp.asarray(X),
        X.tolist(),
        untidy,
        clean.tocoo(),
        clean.tocsc(),
        clean.todok(),
    ):
        assert_close(linear.fit(matrix, y, **options), expected)
    np.testing.assert_array_equal(untidy.indices, arrays[1])


@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_sweep_members_equal_algorithm_1(loss):
    (X, y), grid = problem(loss), {"learning_rate": [0.05, 0.2], "l2": [0, 4.0], "beta": [0, 0.7]}
    result = linear.sweep(
        X, y, grid, epochs=3, key=key(), seeds=2, loss=loss, fit_intercept=True, anchor_decay=0.4
    )
    for config, seed in np.ndindex(8, 2):
        rate, l2, beta = result.configs[config].values()
        orders = orders_of(result.keys[seed], 3, 60, "fisher_yates")
        weights, intercept, _, losses = dense_linear(X, y, loss, orders, rate, beta, l2, True, 0.4)
        model = result.params.member(config, seed)
        assert_close((model.weights, model.intercept), (weights, intercept), 1e-4)
        assert_close(result.history["loss"][config, seed], losses)


def test_a_diverged_member_is_flagged_and_harmless():
    data, other = problem("squared"), problem("squared", seed=1)
    options = {"epochs": 3, "key": key(), "loss": "squared"}
    healthy = linear.sweep(*data, {"learning_rate": [0.2, 0.1]}, **options)
    with compilations() as seen:
        result = linear.sweep(*data, {"learning_rate": [[0.2, 1e9, 0.2], 0.1]}, **options)
        linear.sweep(other[0][:, ::-1], other[1], {"learning_rate": [1.0, 0.1]}, **options)
    assert not seen
    assert (result.diverged.tolist(), result.best()) == ([[True], [False]], 1)
    assert_same_bits(result.params.weights[1], healthy.params.weights[1])
    orders = orders_of(key(), 1, 60, "fisher_yates")
    assert_close(result.params.weights[0, 0], dense_linear(*data, "squared", orders, 0.2)[0])


def test_traced_hyperparameters_and_callbacks():
    (X, y), seen = problem(), []

    def train(rate, l2, callback=None):
        return linear.fit(X, y, learning_rate=rate, l2=l2, epochs=2, key=key(), callback=callback)

    plain = train(0.1, 0.01, lambda epoch, record: seen.append((epoch, float(record["loss"]))))
    jax.effects_barrier()
    assert seen == list(enumerate(plain.history["loss"].tolist(), 1))
    assert_close(jax.jit(train)(0.1, 0.01), plain)
