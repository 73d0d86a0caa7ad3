"""adaptive_smg in all but one planned run from scratch: stored, frozen, woken and coarse ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, fit, sweep
from tests import reference
from tests.helpers import FIXTURES, assert_close, assert_same_bits, key, orders_of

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
    from flax import serialization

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


@pytest.mark.parametrize(
    ("optimizer", "signals"),
    [
        (adaptive_smg(100), True),
        (
            adaptive_smg(100, 1000, rate_factor=optax.piecewise_constant_schedule(1, {8: 0.5})),
            False,
        ),
        (adaptive_smg(2, 5, rate_factor=lambda step: 1 / jnp.cos(np.pi * step / 20) ** 2), False),
    ],
)
def test_nor_is_one_whose_damping_was_1(optimizer, signals):
    def step(carry, number):
        w, state = carry
        move, state = optimizer.update(w - 1, state, w, end_of_epoch=signals & (number % 5 == 4))
        return (w + move, state), state[1]

    _, states = jax.lax.scan(step, (ZERO, optimizer.init(ZERO)), jnp.arange(10))
    assert (np.diff(states.distance) >= 0).all()
    assert not states.start.any()
    assert states.damping[0] == pytest.approx(1)
    assert (states.damping != 1).all()


def through(dtype, tree):
    return jax.tree.map(lambda x: x.astype(dtype).astype(x.dtype) if x.dtype == "f4" else x, tree)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize(
    ("planned", "factor", "epochs"), [(30, 1.0, 1), (30, 1.0, 5), (300, 1.0, 2), (2, 1.9, 1)]
)
def test_nor_is_one_that_has_passed_through_half_precision(dtype, planned, factor, epochs):
    optimizer = adaptive_smg(planned, rate_factor=factor)
    state = through(dtype, train(optimizer, scaled(1), epochs=epochs).state)
    own = train(optimizer, scaled(1), epochs=1, state=state).state.opt_state[1]
    assert_same_bits(own.start, ZERO)
    assert own.distance >= state.opt_state[1].distance


@pytest.mark.parametrize("epochs", [1, 2, 18])
def test_one_of_format_3_that_has_is_still_taken_over(epochs):
    state = through(jnp.bfloat16, stored(40, epochs))
    own = train(adaptive_smg(30), scaled(40), epochs=1, state=state).state.opt_state[1]
    assert_same_bits(own.start, state.params)


def test_runs_of_format_4_go_on_as_well_as_under_their_own_rule():
    from flax import serialization

    small, inject = reference.LeastSquares(), optax.inject_hyperparams(adaptive_smg)
    optimizers = {
        "plain": adaptive_smg(20),
        "injected": inject(20, 5),
        "factor": inject(20, 5, rate_factor=0.5),
    }
    losses_under_that_rule = {"plain": 0.15906, "injected": 0.15906, "factor": 0.42497}

    def run(name, state=None):
        options = {"batch_size": 2, "epochs": 9, "state": state}
        return train(optimizers[name], small.data, small.start, **options).state

    templates = {name: run(name) for name in optimizers}
    states = serialization.from_bytes(templates, (FIXTURES / "state-v4.msgpack").read_bytes())
    for name, state in states.items():
        later = run(name, state)
        assert P.loss(later.params, small.data) < 1.01 * losses_under_that_rule[name]
        assert_same_bits(optax.tree.get(later.opt_state, "start"), small.start)


def three(w, _):
    return (w - 3) ** 2 / 100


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


def descend(optimizer, start, gradient, steps):
    """Returns the parameters and the `AdaptiveState` after each step."""

    def step(carry, number):
        params, state = carry
        updates, state = optimizer.update(gradient(params, number), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, state[1])

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps))[1]


@pytest.mark.parametrize("precondition", [False, True])
def test_a_pretrained_body_that_wakes_late_stays_near_its_weights(precondition):
    rng = np.random.default_rng(0)
    X, body = rng.normal(size=(600, 32, 16)), rng.normal(0, 0.05, (16, 8))
    y = jnp.asarray(np.tanh(X @ (body + rng.normal(0, 0.01, (16, 8)))) @ rng.normal(0, 10, 8))

    def loss(params, number):
        weights = jnp.where(number < 300, jax.lax.stop_gradient(params[0]), params[0])
        return jnp.mean((jnp.tanh(jnp.asarray(X)[number] @ weights) @ params[1] - y[number]) ** 2)

    optimizer, start = adaptive_smg(30, 20, precondition=precondition), [body, np.zeros(8)]
    (bodies, heads), own = descend(optimizer, optax.tree.cast(start, "f4"), jax.grad(loss), 600)
    assert own.distance[299] > 0.1
    assert own.distance[300] == pytest.approx(0.01 * np.sqrt(np.mean(body**2)))
    assert (np.diff(own.damping) < 0).all()
    assert np.linalg.norm(bodies - body, axis=(1, 2)).max() < 0.5 * np.linalg.norm(body)
    assert loss([bodies[-1], heads[-1]], 0) < 0.1 * loss([bodies[299], heads[299]], 0)


@pytest.mark.parametrize("precondition", [False, True])
def test_only_a_whole_arrays_first_gradient_starts_the_estimate_again(precondition):
    def gradient(params, number):
        late_entry = (params[0] - 1) * jnp.array([1, number > 500])
        after_a_long_pause = (params[1] - 1) * ((number == 0) | (number > 1900))
        return [late_entry, after_a_long_pause, jnp.zeros(()), jnp.full((), 1e-30)]

    start = [jnp.zeros(2), *jnp.zeros(3)]
    _, own = descend(adaptive_smg(2000, 1, precondition=precondition), start, gradient, 2000)
    assert own.distance[-1] > 0.01
    assert (np.diff(own.distance) >= 0).all()


def heads_loss(start, arrival, **options):
    """Each of eight heads fits its own rows, which come in from step `arrival` times its number."""
    rng = np.random.default_rng(0)
    X, truth = jnp.asarray(rng.normal(size=(250, 8, 4, 3))), rng.normal(size=(8, 3))

    def loss(heads, number):
        errors = jnp.einsum("hrc,hc->hr", X[number], jnp.asarray(heads) - truth) ** 2
        return errors.mean(axis=1) @ (number >= arrival * jnp.arange(8)) / 8

    path, _ = descend(adaptive_smg(1, 250, **options), start, jax.grad(loss), 250)
    return float(loss(jax.tree.map(lambda x: x[-1], path), 249))


@pytest.mark.parametrize("precondition", [False, True])
def test_late_heads_of_zeros_train_alike_as_a_list_and_stacked(precondition):
    stacked, listed = (
        heads_loss(cut(jnp.zeros((8, 3))), 20, precondition=precondition)
        for cut in (jnp.array, list)
    )
    assert stacked < 0.05
    assert listed == pytest.approx(stacked, rel=0.5, abs=1e-4)


def test_a_late_array_leaves_the_others_their_pace():
    def gradient(params, number):
        return [params[0] - 1000, (params[1] - 0.02) * (number >= 70)]

    (far, _), own = descend(adaptive_smg(1, 200), [0.0, 0.01], gradient, 200)
    assert own.distance[70] == pytest.approx(1e-4)
    assert far[71] - far[70] > 0.1 * (far[70] - far[69]) > 1
    assert far[-1] == pytest.approx(1000, rel=0.01)


def test_a_factor_that_wakes_at_the_second_step_loses_nothing():
    """As in LoRA. A first gradient that is merely tiny shows the run without the new start."""
    target = jax.random.normal(key(1), (12, 2)) @ jax.random.normal(key(2), (2, 12))

    def loss(factors, _):
        return jnp.mean((factors[0] @ factors[1] - target) ** 2)

    def final_loss(second):
        start = [0.3 * jax.random.normal(key(), (12, 4)), jnp.full((4, 12), second)]
        path, _ = descend(adaptive_smg(2, 40), start, jax.grad(loss), 80)
        return loss([factor[-1] for factor in path], None)

    assert final_loss(0.0) < 1.2 * final_loss(1e-9) + 1e-4


def test_the_state_outlives_donated_parameters():
    optimizer, params = adaptive_smg(3, 2), jnp.ones(4)
    _, state = optimizer.update(params, optimizer.init(params), params)
    params.delete()
    assert state[1].start.tolist() == [1] * 4
