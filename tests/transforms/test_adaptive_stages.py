"""adaptive_smg in all but one planned run from scratch: short, stored, frozen and coarse ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

from smg_jax import ConvergenceWarning, adaptive_smg, fit, sweep
from tests import reference
from tests.helpers import FIXTURES, assert_close, assert_same_bits, ends_early, key, orders_of

P = reference.LeastSquares(240, 4)
TRUTH = np.array([1, -1.2, 0.8, 1.1])
ZERO = np.zeros(4, "f4")


def scaled(scale, noise=0.05):
    return P.X, np.float32(scale * (P.X @ TRUTH + noise * P.y))


def lowest_loss(data):
    return P.loss(np.linalg.lstsq(*data)[0], data)


def train(optimizer, data, start=ZERO, loss=P.loss, **options):
    return fit(loss, start, data, optimizer, **{"key": key(), "batch_size": 8} | options)


@functools.cache
def stored(scale, epochs):
    """A run of `adaptive_smg(30)` on `scaled(scale)`, stored in format 3 after so many epochs."""
    states = serialization.msgpack_restore((FIXTURES / "scales-v3.msgpack").read_bytes())
    template = jax.eval_shape(lambda: train(adaptive_smg(30), P.data, epochs=1).state)
    return serialization.from_state_dict(template, states[f"{scale}, {epochs}"])


@pytest.mark.parametrize("scale", [0.01, 1, 40, 3000])
@pytest.mark.parametrize("epochs", [1, 2, 6, 18, 30])
def test_a_run_of_format_3_goes_on_from_the_rate_that_it_had(scale, epochs):
    data, state = scaled(scale), stored(scale, epochs)
    result = train(adaptive_smg(30), data, epochs=max(30 - epochs, 3), state=state)
    # Early on, momentum may carry it a little past the optimum.
    overshoot = 0.02 * P.loss(ZERO, data) if epochs <= 2 else 0
    assert result.history["loss"][0] < 1.3 * P.loss(state.params, data) + overshoot
    assert P.loss(result.params, data) < 1.01 * lowest_loss(data)


@pytest.mark.parametrize("epochs", [1, 18])
def test_so_it_does_in_a_loop_of_ones_own_and_under_vmap(epochs):
    optimizer, data, state = adaptive_smg(30, 30), scaled(40), stored(40, epochs)

    def step(carry, rows):
        params, opt_state = carry
        grads = jax.grad(P.loss)(params, jax.tree.map(lambda x: jnp.asarray(x)[rows], data))
        updates, opt_state = optimizer.update(grads, opt_state, params)
        return (params + updates, opt_state), None

    def one_epoch(carry):
        return jax.lax.scan(step, carry, orders_of(key(), 19, 240)[epochs].reshape(30, 8))[0][0]

    twice = jax.tree.map(lambda x: np.stack([x, x]), (state.params, state.opt_state))
    expected = train(adaptive_smg(30), data, epochs=1, state=state).params
    assert_close(jax.vmap(one_epoch)(twice), np.stack([expected] * 2), 1e-3)


@pytest.mark.parametrize(
    "changed",
    [adaptive_smg(90), adaptive_smg(30, rate_factor=0.1), adaptive_smg(30, rate_factor=3.0)],
)
@pytest.mark.parametrize("epochs", [1, 2, 3])
def test_a_present_state_is_not_taken_for_an_old_one_when_options_change(changed, epochs):
    state = train(adaptive_smg(30), scaled(1), epochs=epochs).state
    later = train(changed, scaled(1), epochs=1, state=state).state
    assert_same_bits(later.opt_state[1].start, ZERO)


@ends_early
def test_runs_of_format_4_go_on_as_if_unbroken():
    small, inject = reference.LeastSquares(), optax.inject_hyperparams(adaptive_smg)
    optimizers = {
        "plain": adaptive_smg(20),
        "injected": inject(20, 5),
        "factor": inject(20, 5, rate_factor=0.5),
    }

    def run(name, **options):
        return train(optimizers[name], small.data, small.start, batch_size=2, **options).state

    whole = {name: run(name, epochs=19) for name in optimizers}
    states = serialization.from_bytes(whole, (FIXTURES / "state-v4.msgpack").read_bytes())
    for name, state in states.items():
        assert_close(run(name, epochs=9, state=state).params, whole[name].params, 1e-3)


def three(w, _):
    return (w - 3) ** 2 / 100


@pytest.mark.parametrize(
    ("planned", "options"),
    [(20, {}), (30, {}), (1000, {"patience": 25, "min_delta": 1e-3})],
)
@pytest.mark.parametrize(
    "wrap", [lambda inner: inner, lambda inner: optax.chain(optax.clip(1), inner)]
)
def test_a_run_that_ends_before_its_rate_has_grown(planned, options, wrap):
    def run(**rate):
        optimizer = wrap(adaptive_smg(planned, **rate))
        return train(optimizer, np.zeros(1), 0.0, three, epochs=planned, **options).params

    with pytest.warns(ConvergenceWarning, match="found its level.*initial_rate"):
        assert run() < 1.5
    assert run(initial_rate=0.5) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("batch_size", [8, 240])
@pytest.mark.parametrize("off", [0, 0.01])
@pytest.mark.parametrize("options", [{}, {"patience": 1, "min_delta": 0.01}])
def test_a_warm_start_is_no_slow_start(batch_size, off, options):
    data = scaled(1, noise=0.5)
    start = np.linalg.lstsq(*data)[0] * np.float32(1 + off)
    result = train(adaptive_smg(5), data, start, epochs=5, batch_size=batch_size, **options)
    assert P.loss(result.params, data) < 1.01 * lowest_loss(data)


def test_nor_is_the_first_call_of_a_split_run():
    assert train(adaptive_smg(100), np.zeros(1), 0.0, three, epochs=5).params < 0.01


def test_initial_rate_is_the_first_step_and_can_be_swept():
    def build(rate):
        return adaptive_smg(9, initial_rate=rate)

    runs = sweep(three, 0.0, np.zeros(1), build, {"rate": [1e-6, 0.5]}, epochs=1, key=key())
    assert runs.params[:, 0].tolist() == pytest.approx([1e-6, 0.5], rel=1e-4)
    assert "initial_rate" not in optax.inject_hyperparams(adaptive_smg)(9, 1).init(ZERO).hyperparams
    with pytest.raises(ValueError, match="initial_rate must be finite and above 0, got 0"):
        build(0)


def test_bfloat16_with_a_small_rate_factor():
    def run(factor):
        optimizer, start = adaptive_smg(30, rate_factor=factor), jnp.bfloat16(P.start)
        return train(optimizer, scaled(1), start, lambda w, b: P.loss(jnp.float32(w), b), epochs=30)

    assert_close(run(0.1).params, TRUTH, 0.03)
    assert_same_bits(run(0.0).params, jnp.bfloat16(P.start))


def test_frozen_entries_do_not_hold_the_rate_down():
    def loss(params, batch):
        return P.loss(params[1], batch) + jnp.sum((params[0] - 1) ** 2)

    parts, start = (adaptive_smg(10), optax.freeze([True, False])), [np.zeros(100, "f4"), ZERO]
    for order in parts, parts[::-1]:
        result = train(optax.chain(*order), scaled(5), start, loss, epochs=10)
        assert_close(result.params[1], 5 * TRUTH, 0.02)


def test_the_state_outlives_donated_parameters():
    optimizer, params = adaptive_smg(3, 2), jnp.ones(4)
    _, state = optimizer.update(params, optimizer.init(params), params)
    params.delete()
    assert state[1].start.tolist() == [1] * 4
