"""Runs whose numbers pass through the denormals. `test_denormals.py` keeps those from being 0."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, auto_smg, fit, prox
from tests.helpers import assert_close, key

X = np.random.default_rng(0).normal(size=(64, 4)).astype(np.float32)
VANISHING = optax.exponential_decay(1.0, 10, 0.5)


def loss(w, batch):
    return jnp.mean((batch @ w - 1) ** 2)


def test_the_device_keeps_denormals():
    assert np.asarray(jax.jit(lambda x: x / 1024)(np.float32(1e-37))) > 0


@pytest.mark.parametrize(
    "options",
    [{}, {"precondition": True}, {"prox": prox.l1(0.01)}, {"weight_decay": 0.1}],
    ids=lambda options: "".join(options),
)
def test_a_rate_that_vanishes_leaves_the_parameters_where_they_are(options):
    def train(epochs):
        optimizer = adaptive_smg(30, rate_factor=VANISHING, **options)
        return fit(loss, jnp.zeros(4), X, optimizer, epochs=epochs, batch_size=1, key=key())

    result = train(30)
    assert not result.diverged
    assert_close(result.params, train(8).params, 1e-4)


def test_so_it_does_beside_a_huge_parameter():
    optimizer, start = adaptive_smg(30, rate_factor=VANISHING), (jnp.zeros(4), jnp.float32(1e10))
    result = fit(lambda w, b: loss(w[0], b), start, X, optimizer, epochs=30, key=key())
    assert (bool(result.diverged), result.params[1]) == (False, 1e10)


@pytest.mark.parametrize("scale", [1e-18, 1e-20, 1e-22, 1e-38, 1e-41, 1e-44])
@pytest.mark.parametrize("name", ["adaptive", "preconditioned", "auto"])
@pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning")
def test_gradients_or_their_squares_that_are_denormal_do_no_harm(name, scale):
    optimizer = auto_smg(5) if name == "auto" else adaptive_smg(precondition=name != "adaptive")
    factor = jnp.float32(scale)
    result = fit(lambda w, b: factor * loss(w, b), jnp.zeros(4), X, optimizer, epochs=5, key=key())
    assert not result.diverged
    assert loss(result.params, X) < 1.1 * loss(np.zeros(4), X)


def test_polish_goes_on_from_gradients_whose_squares_are_denormal():
    start, penalty = jnp.full(4, 100.0), prox.l1(1e-3)
    end = prox.polish(lambda w, b: 1e-23 * loss(w, b), start, X, penalty)
    assert not end.any()
