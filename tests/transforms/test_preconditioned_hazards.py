"""precondition=True where entries are held, or gradients change by orders of magnitude."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

from benchmarks.problems.models import gpt
from smg_jax import adaptive_smg, fit, sweep
from tests.helpers import assert_close, key

IN_BASES = adaptive_smg(precondition=True)


def correlated(columns, outputs):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(256, columns)) + 1.5 * rng.normal(size=(256, 1))
    Y = X @ rng.normal(size=(columns, outputs)) + 0.1 * rng.normal(size=(256, outputs))
    return X.astype("f4"), Y.astype("f4")


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def box(low, high):
    return optax.stateless(lambda step, w: jnp.clip(w + step, low, high) - w)


@pytest.mark.parametrize(
    ("projection", "bounds", "start", "shape"),
    [
        (optax.keep_params_nonnegative(), (0, np.inf), 0.5, (8, 1)),
        (optax.keep_params_nonnegative(), (0, np.inf), 0.0, (8, 1)),
        (box(-0.3, 0.7), (-0.3, 0.7), 0.1, (8, 1)),
        (box(-0.3, 0.7), (-0.3, 0.7), 0.1, (30, 20)),
    ],
)
def test_a_projection_after_it_leads_to_the_constrained_optimum(projection, bounds, start, shape):
    X, Y = correlated(*shape)
    optimum = np.stack([lsq_linear(X, y, bounds, method="bvls").x for y in Y.T], axis=1)
    problem = loss, jnp.full(shape, start), (X, Y), lambda: optax.chain(IN_BASES, projection)
    runs = sweep(*problem, {}, epochs=50, key=key(), seeds=3, batch_size=32)
    assert max(loss(w, (X, Y)) for w in runs.params[0]) < 1.01 * loss(optimum, (X, Y))


def test_an_entry_that_is_frozen_on_its_way_and_let_go_again():
    data, optimizer = correlated(8, 1), adaptive_smg(400, 1, precondition=True)

    def step(carry, is_frozen):
        w, state = carry
        move, state = optimizer.update(jax.grad(loss)(w, data), state, w)
        return (w + jnp.where(is_frozen, move.at[0].set(0), move), state), w

    start, steps = jnp.zeros((8, 1)), np.arange(400)
    _, path = jax.lax.scan(step, (start, optimizer.init(start)), (steps > 40) & (steps < 250))
    held = path[249]
    others = np.linalg.lstsq(data[0][:, 1:], data[1] - data[0][:, :1] * held[0])[0]
    assert_close(held[1:], others, 0.05)
    assert_close(path[-1], np.linalg.lstsq(*data)[0], 0.01)


@pytest.mark.parametrize("after", [optax.scale(0.3), optax.apply_every(2)])
def test_steps_that_are_scaled_or_put_off_hold_no_entry(after):
    data, optimizer = correlated(8, 1), optax.chain(adaptive_smg(60, precondition=True), after)
    result = fit(loss, jnp.zeros((8, 1)), data, optimizer, epochs=40, key=key(), batch_size=32)
    assert (result.state.opt_state[0].basis.had_gradient > 0).all()
    assert_close(result.params, np.linalg.lstsq(*data)[0], 0.05)


@pytest.mark.parametrize("at", [405, 808])
def test_one_spike_does_not_ruin_a_converged_run(at):
    data, optimizer = correlated(8, 1), adaptive_smg(200, 8, precondition=True)

    def step(carry, item):
        (w, state), (rows, size) = carry, item
        grad = size * jax.grad(loss)(w, jax.tree.map(lambda x: jnp.asarray(x)[rows], data))
        move, state = optimizer.update(grad, state, w)
        return (w + move, state), None

    rows = np.random.default_rng(0).permuted(np.tile(np.arange(256), (200, 1)), axis=1)
    items, start = (rows.reshape(-1, 32), jnp.ones(1600).at[at].set(1e6)), jnp.zeros((8, 1))
    (end, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), items)
    assert loss(end, data) < 1.02 * loss(np.linalg.lstsq(*data)[0], data)


@pytest.mark.parametrize("log_sigma", [-5.0, -14.0])
def test_gradients_that_fall_by_orders_of_magnitude(log_sigma):
    data = correlated(4, 1)

    def likelihood(params, batch):
        return loss(params[0], batch) * jnp.exp(-2 * params[1]) / 2 + params[1]

    start = jnp.zeros((4, 1)), log_sigma
    end = fit(likelihood, start, data, IN_BASES, epochs=100, key=key(), batch_size=32).params
    lowest = (1 + np.log(loss(np.linalg.lstsq(*data)[0], data))) / 2
    assert likelihood(end, data) == pytest.approx(lowest, abs=0.01)


def test_a_renewal_throws_no_entry_far_beyond_the_rate():
    """Gradients of rank 1 add up along one new axis, to 64 times an entry. The fourth is 0."""
    optimizer, w = adaptive_smg(1, 1000, precondition=True), jnp.zeros((64, 64))
    state, update = optimizer.init(w), jax.jit(optimizer.update)
    for size in 1, 2, 3, 0:
        step, state = update(jnp.full_like(w, size), state, w)
    assert 0 < np.linalg.norm(step, ord=2) < 2 * state.own.rate


def test_the_products_of_a_gpt_come_in_a_few_shapes():
    """A GPU is tuned for each, which takes seconds."""
    optimizer = adaptive_smg(2, 1000, precondition=True)
    params = jax.eval_shape(gpt(6, 384, 6, 256).init, key())
    state = jax.eval_shape(optimizer.init, params)
    lines = jax.jit(optimizer.update).lower(params, state, params).as_text().splitlines()
    assert 0 < len({line.split(" : ")[1] for line in lines if "dot_general" in line}) <= 6
