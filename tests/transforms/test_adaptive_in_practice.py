"""adaptive_smg in what real training loops hold: streams, batch norm, Equinox and a logged rate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, auto_smg, fit, nasg, prox, smg
from tests import reference
from tests.helpers import assert_close, key, on_cpu

P = reference.LeastSquares(60)
OPTIONS = {"key": key(), "batch_size": 6}


def ripples_loss(optimizer, inputs):
    """Of a tanh MLP that fits sin(3x₀)·cos(2x₁), after a step on each batch of `inputs`."""
    import flax.linen as nn

    model = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(1)])

    def loss(params, x):
        target = jnp.sin(3 * x[:, 0]) * jnp.cos(2 * x[:, 1])
        return jnp.mean((model.apply(params, x)[:, 0] - target) ** 2)

    def step(carry, x):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], x), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params = model.init(key(), inputs[0])
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), inputs)
    return loss(params, inputs[-100:].reshape(-1, 2))


@pytest.mark.parametrize("job", ["a stream", "epochs of two steps"])
def test_streams_and_short_epochs_train_nearly_as_under_adam(job, optimised):
    inputs = np.random.default_rng(0).uniform(-1.5, 1.5, (4000, 32, 2))
    optimizer = adaptive_smg(4000, 1)
    if job != "a stream":
        inputs, optimizer = np.tile(inputs[:2], (2000, 1, 1)), adaptive_smg(2000, 2)
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 4000))
    assert ripples_loss(optimizer, inputs) < 2 * ripples_loss(adam, inputs)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_bias_before_batch_norm_stays_near_its_start(scale):
    def loss(params, batch):
        hidden = jax.nn.standardize(batch[0] @ params["kernel"] + params["bias"], axis=0)
        return scale * jnp.mean((jnp.tanh(hidden) @ params["out"] - batch[1]) ** 2)

    start = {"kernel": jax.random.normal(key(), (3, 8)), "bias": jnp.zeros(8), "out": jnp.zeros(8)}
    data = P.X, P.X.sum(axis=1)
    end = fit(loss, start, data, adaptive_smg(100), epochs=100, key=key(), batch_size=20).params
    assert jnp.abs(end["bias"]).max() < 0.1 * jnp.abs(end["kernel"] - start["kernel"]).max()


@pytest.mark.parametrize(
    ("optimizer", "kept"),
    [
        (adaptive_smg(3, 2, weight_decay=0.1), "is_inexact_array"),
        (adaptive_smg(3, 2, prox=prox.l1(0.01)), "is_array"),
        (smg(0.1, 2, prox=prox.l1(0.01)), "is_inexact_array"),
        (auto_smg(3, 2, prox=prox.l1(0.01)), "is_inexact_array"),
        (nasg(0.1, 2), "is_inexact_array"),
    ],
)
def test_an_equinox_model_with_an_integer_array(optimizer, kept):
    import equinox as eqx

    class Lookup(eqx.Module):
        layer: eqx.nn.MLP
        columns: jax.Array

    model = Lookup(eqx.nn.MLP(2, "scalar", 4, 1, key=key()), jnp.array([2, 0]))
    grads = eqx.filter_grad(lambda m: m.layer(jnp.asarray(P.X[0])[m.columns]))(model)
    state = optimizer.init(eqx.filter(model, getattr(eqx, kept)))
    floats = eqx.filter(model, eqx.is_inexact_array)
    updates, _ = eqx.filter_jit(optimizer.update)(grads, state, model, value=jnp.ones(()))
    expected, _ = jax.jit(optimizer.update)(grads, optimizer.init(floats), floats, value=1.0)
    assert_close(updates, expected)
    assert eqx.apply_updates(model, updates).columns.tolist() == [2, 0]


def test_l1_takes_an_entry_without_a_gradient_to_zero():
    optimizer = adaptive_smg(10, prox=prox.l1(1e-3))
    start = np.float32([0, 0, 0, 7])
    result = fit(lambda w, b: P.loss(w[:3], b), start, P.data, optimizer, epochs=10, **OPTIONS)
    assert result.params[3] == 0


def test_l1_spares_a_factor_whose_gradient_is_zero_only_at_first():
    """As in LoRA, where one factor starts at zero."""

    def loss(factors, batch):
        return P.loss(factors[0] * factors[1], batch)

    data, optimizer = (P.X, P.X.sum(axis=1)), adaptive_smg(30, prox=prox.l1(1e-3))
    end = fit(loss, np.float32([[1] * 3, [0] * 3]), data, optimizer, epochs=30, **OPTIONS).params
    assert_close(end[0] * end[1], np.ones(3), 0.02)


def test_a_lasso_from_the_fit_without_a_penalty():
    from sklearn.linear_model import Lasso

    data = P.X, P.X @ [3, -2, 0.1] + 0.1 * P.y
    start, optimizer = np.linalg.lstsq(*data)[0], adaptive_smg(60, prox=prox.l1(0.2))
    result = fit(P.loss, start, data, optimizer, epochs=60, **OPTIONS)
    assert_close(result.params, Lasso(0.2, fit_intercept=False).fit(*data).coef_, 0.02)


def test_rate_is_the_length_of_a_step_under_a_constant_gradient():
    optimizer, w = adaptive_smg(4, 5, rate_factor=optax.linear_schedule(0, 1, 4)), jnp.zeros(2)
    state, update, rates = optimizer.init(w), jax.jit(optimizer.update), []
    for _ in range(10):
        step, state = update(jnp.array([3.0, -3.0]), state, w)
        w += step
        rates.append(float(state[1].rate))
        assert step.tolist() == pytest.approx([-rates[-1], rates[-1]], rel=1e-4)
    assert rates[:2] == pytest.approx([0, 0.25e-4 * np.cos(np.pi / 40) ** 2])


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.5}, {"prox": prox.l1(0.5)}])
def test_rate_factor_scales_the_whole_step(options):
    def first_step(factor):
        optimizer = adaptive_smg(3, 2, rate_factor=factor, **options)
        return optimizer.update(P.X[0], optimizer.init(P.start / 100), P.start / 100)[0]

    assert_close(first_step(0.25), first_step(1.0) / 4, 1e-3)


@on_cpu
def test_a_donated_update_needs_no_array_beside_its_state(optimised):
    """Each such array would be a further pass over memory, which sets the pace of a large step."""
    optimizer, params = adaptive_smg(10, 1000), jax.ShapeDtypeStruct((2000, 500), jnp.float32)

    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return params + updates, state

    arguments = params, jax.eval_shape(optimizer.init, params), params
    program = jax.jit(step, donate_argnums=(0, 1)).lower(*arguments).compile()
    assert program.memory_analysis().temp_size_in_bytes < params.size
