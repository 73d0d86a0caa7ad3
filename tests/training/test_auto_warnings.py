"""The choice of an optimizer, and the warnings that point to adaptive_smg."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, adaptive_smg, auto_smg, datasets, fit, prox
from tests import reference
from tests.helpers import assert_close, assert_same_bits, key

P = reference.LeastSquares(200)
TRUTH = np.array([1, -2, 3], "f4")
OPTIONS = {"epochs": 20, "key": key(), "batch_size": 10}


def test_the_default_is_adaptive_smg():
    default = fit(P.loss, P.start, P.data, **OPTIONS)
    assert_same_bits(default.state, fit(P.loss, P.start, P.data, adaptive_smg(20), **OPTIONS).state)


def test_a_state_of_the_earlier_default_names_its_optimizer():
    state = fit(P.loss, P.start, P.data, auto_smg(20), **OPTIONS).state
    with pytest.raises(ValueError, match=r"pass optimizer=smg_jax\.auto_smg\(epochs\)"):
        fit(P.loss, P.start, P.data, state=state, **OPTIONS)


def test_the_manuals_first_recipe_on_raw_columns():
    rng = np.random.default_rng(0)
    X = np.c_[rng.uniform(500, 4000, 1000), rng.integers(1, 6, 1000), rng.uniform(0, 80, 1000)]
    y = X @ [150, 20_000, -1500] + 10_000 * rng.normal(size=1000)
    data, validation = (X[:750], y[:750]), (X[750:], y[750:])
    options = {"eval_data": validation, "patience": 20, "output": "best", "batch_size": 16}
    result = fit(P.loss, jnp.zeros(3), data, adaptive_smg(100), epochs=100, key=key(), **options)
    assert np.sqrt(2 * P.loss(result.params, validation)) < 12_000


def test_australian(real_data):
    X, y = datasets.load_libsvm(real_data("australian"))

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + w @ w / (2 * len(y))

    problem, options = (loss, jnp.zeros(14), (X.toarray(), y)), {"epochs": 60, "batch_size": 16}
    params = fit(*problem, adaptive_smg(60), key=key(), **options).params
    assert loss(params, problem[2]) == pytest.approx(0.342, abs=0.01)


def test_behind_clipping():
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), auto_smg(20))
    with pytest.warns(ConvergenceWarning, match="adaptive_smg") as caught:
        fit(P.loss, jnp.zeros(3), (P.X, 5000 * (P.X @ TRUTH + P.y)), optimizer, **OPTIONS)
    assert "clip" not in str(caught[0].message)


def test_a_penalty_is_no_failure():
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
