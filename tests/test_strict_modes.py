"""The core under JAX's strict promotion rules and leak checks, in both widths."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smg_jax import fit, linear, nasg, schedules, smg, stop_on_anchor_norm, sweep, theory
from tests import reference
from tests.helpers import assert_close, key, orders_of, run_python

P = reference.LeastSquares()
RATES = 0.1 * np.arange(1, 4) ** (-1 / 3)


@pytest.fixture(params=[np.float32, np.float64])
def data(request):
    gc.freeze()  # The leak check walks the whole heap after every trace.
    with (
        jax.enable_x64(request.param is np.float64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        yield request.param(P.X), request.param(P.y)
    gc.unfreeze()


def expected(order):
    return reference.algorithm_1(P.gradient, np.zeros(3), orders_of(key(), 3, 10, order), RATES)[0]


def make(rate):
    return smg(schedules.diminishing(rate, 10))


def test_fit_and_sweep(data):
    problem, ends = (P.loss, np.zeros(3, data[0].dtype), data), expected("reshuffle")[1:]
    options = {"epochs": 3, "key": key(), "stop": stop_on_anchor_norm(0), "output": "average"}
    swept = sweep(*problem, make, {"rate": [0.1, 0.2]}, seeds=2, **options)
    assert_close(swept.params[0, 0], ends.mean(axis=0))
    result = fit(*problem, nasg(0.1), epochs=3, key=key(), output="sampled", batch_size=4)
    wanted = reference.nasg(P.gradient, np.zeros(3), orders_of(key(), 3, 10), 0.1, 4)[1]
    assert_close(result.state.params, wanted)


@pytest.mark.parametrize(("loss", "l2"), [("squared", 0.0), ("logistic", 0.1), ("softmax", 11.0)])
def test_linear(data, loss, l2):
    y = {"squared": data[1], "logistic": np.arange(10) % 2 * 2 - 1, "softmax": np.arange(10) % 3}[
        loss
    ]
    options = {"epochs": 3, "key": key(), "loss": loss, "l2": l2, "fit_intercept": True}
    result = linear.fit(data[0], y, learning_rate=schedules.diminishing(0.1, 10), **options)
    orders = orders_of(key(), 3, 10, "fisher_yates")
    assert_close(
        result.params.weights, reference.dense_linear(P.X, y, loss, orders, RATES, 0.5, l2, True)[0]
    )
    assert result.params.weights.dtype == data[0].dtype


def test_estimates(data):
    estimate = theory.estimate_smoothness(P.loss, jnp.zeros(3, data[0].dtype), data, key=key())
    assert estimate == pytest.approx((P.X**2).sum(axis=1).max(), rel=1e-5)


def test_under_a_transfer_guard():
    problem, options = (P.loss, *jax.device_put((P.start, P.data))), {"epochs": 2, "key": key()}
    expected = fit(*problem, smg(0.1), **options).params
    with jax.transfer_guard("disallow"):
        single = fit(*problem, smg(0.1), eval_data=problem[2], patience=3, **options)
        runs = sweep(*problem, smg, {"learning_rate": [0.1]}, **options)
    assert_close([single.params, runs.params[0, 0]], [expected] * 2)


def test_the_optimizers_need_none_of_jaxs_internals():
    script = """
import sys, jax, optax, jax.extend.core, jax.interpreters
vars(jax.extend.core).pop("ClosedJaxpr", None)
vars(jax.interpreters).pop("partial_eval", None)
sys.modules["jax.interpreters.partial_eval"] = None
import smg_jax
for optimizer in smg_jax.smg(0.1, 1), smg_jax.adaptive_smg(1, 1), smg_jax.nasg(0.1, 1):
    w = jax.numpy.ones(2)
    print(bool((jax.jit(optimizer.update)(w, optimizer.init(w), w)[0] < 0).all()))
"""
    assert run_python("-c", script)[0].split() == ["True"] * 3


def test_importing_loads_no_extra_starts_no_backend_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import smg_jax
from smg_jax import *
assert smg_jax.training.results.RunState and "fit" in dir(smg_jax)
from jax._src.xla_bridge import backends_are_initialized
print({"sklearn", "pooch", "matplotlib", "rich", "flax"} & set(sys.modules) or "none")
print(backends_are_initialized(), before == jax.config.values)
"""
    assert run_python("-c", script)[0].split() == ["none", "False", "True"]
