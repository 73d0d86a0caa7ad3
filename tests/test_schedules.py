import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, linear, schedules, smg, sweep
from tests import reference
from tests.helpers import assert_close, key, orders_of

T = np.arange(1, 5)
# Each schedule for 4 epochs of 10 steps, and its rates at η = 1.
CASES = {
    "exponential": (lambda rate: schedules.exponential(rate, 10, 4, 0.1), 0.1 ** (T / 4)),
    "diminishing": (lambda rate: schedules.diminishing(rate, 10, 2.0), (T + 2) ** (-1 / 3)),
    "cosine": (lambda rate: schedules.cosine(rate, 10, 4), (1 + np.cos(np.pi * T / 4)) / 2),
    "function": (lambda rate: schedules.per_epoch(lambda t: rate / t.astype(float), 10), 1 / T),
    "array": (lambda rate: schedules.per_epoch([rate, 0, rate, 2 * rate], 10), [1, 0, 1, 2]),
}


@pytest.mark.parametrize("name", CASES)
def test_rates_follow_the_formula_and_hold_through_each_epoch(name):
    make, rates = CASES[name]
    assert_close(jax.vmap(make(0.3))(jnp.arange(40)), 0.3 * np.repeat(rates, 10))
    assert_close(make(0.3)(10), 0.3 * rates[1])


@pytest.mark.parametrize("name", ["exponential", "cosine", "array"])
def test_the_last_rate_holds_for_ever(name):
    make, rates = CASES[name]
    assert float(make(0.3)(2**31 - 1)) == pytest.approx(0.3 * rates[-1], abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_in_inject_hyperparams_a_sweep_and_a_linear_model(name):
    (make, rates), problem = CASES[name], reference.LeastSquares()
    options = {"epochs": 4, "key": key(), "order": "fisher_yates"}
    orders, zero = orders_of(key(), 4, 10, "fisher_yates"), np.zeros(3, np.float32)
    expected = reference.algorithm_1(problem.gradient, zero, orders, 0.1 * np.array(rates))[0][-1]
    arguments = problem.loss, zero, problem.data
    injected = fit(*arguments, optax.inject_hyperparams(smg)(make(0.1)), **options)
    swept = sweep(*arguments, lambda rate: smg(make(rate)), {"rate": [0.3, 0.1]}, **options)
    lazy = linear.fit(*problem.data, loss="squared", learning_rate=make(0.1), **options)
    assert_close([injected.params, swept.params[1, 0], lazy.params.weights], [expected] * 3)


def test_every_argument_can_be_traced():
    rate = jax.jit(lambda *values: schedules.exponential(*values)(25))(0.3, 10, 4, 0.1)
    assert float(rate) == pytest.approx(0.3 * 0.1 ** (3 / 4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: schedules.per_epoch([], 10), "one entry an epoch"),
        (lambda: schedules.per_epoch([0.1, -1], 10), "at index 1"),
        (lambda: schedules.cosine(0.1, 0, 5), "steps_per_epoch"),
        (lambda: schedules.cosine(0.1, 5, 0), "epochs"),
        (lambda: schedules.exponential(0.1, 5, 5, 0), "rho"),
        (lambda: schedules.diminishing(-1, 5), "initial_rate"),
    ],
)
def test_wrong_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
