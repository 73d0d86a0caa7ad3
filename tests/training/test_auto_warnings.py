"""auto_smg does not fail in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, adaptive_smg, auto_smg, datasets, fit, prox
from tests import reference
from tests.helpers import assert_close, key

P = reference.LeastSquares(200)
TRUTH = np.array([1, -2, 3], "f4")
OPTIONS = {"epochs": 20, "key": key(), "batch_size": 10}


def test_columns_of_very_different_sizes():
    data = P.X * np.float32([1, 1, 300]), P.X @ TRUTH + P.y
    with pytest.warns(ConvergenceWarning, match="stalled.*adaptive_smg"):
        fit(P.loss, jnp.zeros(3), data, **OPTIONS)


def test_australian(real_data):
    X, y = datasets.load_libsvm(real_data("australian"))

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + w @ w / (2 * len(y))

    problem, options = (loss, jnp.zeros(14), (X.toarray(), y)), {"epochs": 60, "batch_size": 16}
    with pytest.warns(ConvergenceWarning, match="stalled at a loss of 0.6"):
        fit(*problem, key=key(), **options)
    params = fit(*problem, adaptive_smg(60), key=key(), **options).params
    assert loss(params, problem[2]) == pytest.approx(0.342, abs=0.01)


def test_raw_german_credit(real_data):
    X, y = datasets.load_libsvm(real_data("german.numer"))

    def loss(params, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ params[0] + params[1])).mean()

    with pytest.warns(ConvergenceWarning, match="stalled"):
        fit(loss, (jnp.zeros(24), 0.0), (X.toarray(), y), epochs=50, key=key(), batch_size=16)


def test_behind_clipping():
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), auto_smg(20))
    with pytest.warns(ConvergenceWarning, match="adaptive_smg") as caught:
        fit(P.loss, jnp.zeros(3), (P.X, 5000 * (P.X @ TRUTH + P.y)), optimizer, **OPTIONS)
    assert "clip" not in str(caught[0].message)


def test_a_penalty_is_no_stall():
    data = P.X, P.X @ TRUTH
    for optimizer in (
        auto_smg(20, prox=prox.l1(0.3)),
        optax.chain(optax.add_decayed_weights(1.0), auto_smg(20)),
    ):
        assert P.loss(fit(P.loss, jnp.zeros(3), data, optimizer, **OPTIONS).params, data) > 0.1


def test_inside_multi_steps():
    optimizer = optax.MultiSteps(auto_smg(20, steps_per_epoch=10), 2)
    result = fit(P.loss, jnp.zeros(3), (P.X, P.X @ TRUTH), optimizer, **OPTIONS)
    assert_close(result.params, TRUTH, 1e-3)
    with pytest.raises(ValueError, match="steps_per_epoch"):
        fit(P.loss, jnp.zeros(3), P.data, optax.MultiSteps(auto_smg(20), 2), **OPTIONS)
