"""SMG and NASG against the NumPy algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from smg_jax import eval_params, nasg, scale_by_smg, smg
from tests import reference
from tests.helpers import assert_close, on_cpu

# Algorithm 1 must stay exact at every β, also where it is unstable.
pytestmark = pytest.mark.filterwarnings("ignore::smg_jax.StabilityWarning")


def hand_loop(optimizer, problem, params, orders, batch_size, signal=bool):
    """`signal` wraps end_of_epoch; with None the optimizer has to count."""
    state, unravel = optimizer.init(params), ravel_pytree(params)[1]
    update = jax.jit(optimizer.update, static_argnames=["end_of_epoch"] * (signal is bool))
    for order in orders:
        batches = reference.batches(order, batch_size)
        for number, batch in enumerate(batches, 1):
            flat = ravel_pytree(params)[0]
            grads = unravel(jnp.asarray(problem.gradient(flat, batch), flat.dtype))
            extra = {"end_of_epoch": signal(number == len(batches))} if signal else {}
            updates, state = update(grads, state, params, batch_weight=len(batch), **extra)
            params = optax.apply_updates(params, updates)
    return ravel_pytree(params)[0], state


@pytest.mark.parametrize("beta", [0.0, 0.5, 0.9])
@pytest.mark.parametrize("batch_size", [1, 4, 10])
@pytest.mark.parametrize("signal", [bool, jnp.asarray, None])
def test_iterates_equal_algorithm_1(beta, batch_size, signal):
    problem = reference.LeastSquares()
    orders = problem.orders(4)
    iterates, anchor = reference.algorithm_1(
        problem.gradient, problem.start, orders, 0.1, beta, batch_size
    )
    with jax.enable_x64():
        start = jnp.asarray(problem.start, jnp.float64)
        optimizer = smg(0.1, None if signal else -(-10 // batch_size), beta)
        params = {"a": start[0], "b": (start[1:], None)}
        params, state = hand_loop(optimizer, problem, params, orders, batch_size, signal)
        assert_close((params, ravel_pytree(state[0].anchor)[0]), (iterates[-1], anchor), 1e-12)
    assert (int(state[0].epoch), int(state[0].step)) == (4, 0)


shapes = st.lists(st.integers(1, 3), max_size=2).map(lambda shape: np.zeros(shape, np.float32))
pytrees = st.recursive(
    shapes,
    lambda inner: st.lists(inner, min_size=1) | st.dictionaries(st.text("ab"), inner, min_size=1),
    max_leaves=3,
)


@settings(max_examples=12)
@given(pytrees, st.integers(1, 12), st.integers(1, 14), st.floats(0, 0.95), st.integers(0, 99))
def test_random_pytrees_and_sizes_equal_algorithm_1(params, size, batch_size, beta, seed):
    flat, unravel = ravel_pytree(params)
    problem = reference.LeastSquares(size, len(flat), seed)
    orders, params = problem.orders(3), unravel(problem.start)
    expected = reference.algorithm_1(problem.gradient, problem.start, orders, 0.1, beta, batch_size)
    params, _ = hand_loop(smg(0.1, beta=beta), problem, params, orders, batch_size)
    assert_close(params, expected[0][-1])


def test_beta_zero_is_sgd():
    problem = reference.LeastSquares()
    rest = problem, problem.start, problem.orders(3), 4
    assert_close(hand_loop(smg(0.1, beta=0), *rest)[0], hand_loop(optax.sgd(0.1), *rest)[0], 1e-7)


@pytest.mark.parametrize("batch_size", [1, 4])
def test_at_rate_zero_the_anchor_is_the_full_gradient(batch_size):
    problem = reference.LeastSquares(size=10)
    _, state = hand_loop(smg(0.0), problem, problem.start, problem.orders(2), batch_size)
    assert_close(state[0].anchor, problem.gradient(problem.start, np.arange(10)))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_a_long_epoch_in_half_precision(dtype):
    draws = np.random.default_rng(0).normal([1, -3, 0], [0, 1, 1], (60_000, 3))
    grads, optimizer = jnp.asarray(draws, dtype), scale_by_smg(60_000)
    state, _ = jax.lax.scan(
        lambda s, g: (optimizer.update(g, s)[1], None), optimizer.init(grads[0]), grads
    )
    mean = np.asarray(grads).astype(np.float64).mean(axis=0)
    np.testing.assert_allclose(state.anchor, mean, rtol=0, atol=1e-4)


def test_whichever_comes_first_ends_the_epoch():
    optimizer = scale_by_smg(3)
    state, anchors = optimizer.init(0.0), []
    for gradient, end in [(1.0, False), (3.0, True), (4.0, False), (5.0, False), (9.0, False)]:
        _, state = optimizer.update(jnp.array(gradient), state, end_of_epoch=end)
        anchors.append(float(state.anchor))
    assert anchors == pytest.approx([0, 2, 2, 2, 6])


def test_a_batch_of_weight_zero_stays_out_of_the_mean():
    optimizer = scale_by_smg(3)
    state = optimizer.init(0.0)
    for gradient, weight in [(100.0, 0), (1.0, 0.5), (5.0, 1.5)]:
        _, state = optimizer.update(jnp.array(gradient), state, batch_weight=weight)
    assert float(state.anchor) == pytest.approx(4)


@pytest.mark.parametrize("end", [False, True])
def test_a_python_bool_emits_no_select_over_the_anchor(end):
    optimizer, grads = smg(0.1), jnp.ones(77)

    def selects(flag):
        program = jax.jit(lambda g, s: optimizer.update(g, s, end_of_epoch=flag(g)))
        lines = program.lower(grads, optimizer.init(grads)).as_text().splitlines()
        return [line for line in lines if "select" in line and "77x" in line]

    assert not selects(lambda _: end)
    assert selects(lambda g: g[0] > 0)


@pytest.mark.parametrize("signal", [bool, None])
def test_large_arrays_are_swapped_to_the_same_iterates(signal):
    problem = reference.LeastSquares(size=3, width=140_001)
    orders, optimizer = problem.orders(3), smg(0.1, None if signal else 3)
    iterates, anchor = reference.algorithm_1(problem.gradient, problem.start, orders, 0.1)
    params, state = hand_loop(optimizer, problem, problem.start, orders, 1, signal)
    assert_close((params, state[0].anchor), (iterates[-1], anchor))


@pytest.mark.parametrize("shape", [(1_000_000,), (1001, 1000), (3, 700, 500)])
@on_cpu
def test_a_donated_update_of_a_large_array_needs_no_copy(shape):
    optimizer, params = smg(0.1, 1), jnp.arange(np.prod(shape), dtype=jnp.float32).reshape(shape)

    def step(params, state, grads):
        updates, state = optimizer.update(grads, state)
        return params + updates, state

    program = jax.jit(step, donate_argnums=(0, 1)).lower(params, optimizer.init(params), params)
    assert program.compile().memory_analysis().temp_size_in_bytes < params.nbytes / 10
    moved, state = jax.jit(step)(params, optimizer.init(params), params)
    assert_close((moved, state[0].anchor), (0.95 * params, params), 1e-6)


def test_the_swap_can_be_differentiated_and_mapped():
    def second_direction(scale, steps):
        optimizer, grads = scale_by_smg(steps, 0.25), jnp.full(140_000, scale)
        _, state = optimizer.update(grads, optimizer.init(grads))
        return optimizer.update(2 * grads, state)[0][-1]

    slopes = jax.vmap(jax.grad(second_direction), (None, 0))(3.0, jnp.array([1, 2]))
    assert slopes.tolist() == pytest.approx([0.25 + 1.5, 1.5])


@pytest.mark.parametrize("signal", [bool, jnp.asarray, None])
def test_nasg_equals_its_rule(signal):
    problem = reference.LeastSquares()
    orders = problem.orders(5)
    expected = reference.nasg(problem.gradient, problem.start, orders, 0.1, 4)
    with jax.enable_x64():
        optimizer, start = nasg(0.1, None if signal else 3), jnp.float64(problem.start)
        y, state = hand_loop(optimizer, problem, start, orders, 4, signal)
        assert_close((eval_params(state, y), y), expected, 1e-12)


def test_the_documented_limit_of_a_float32_mean(optimised):
    def anchor(dtype):
        optimizer = smg(0.1, steps_per_epoch=10**6, accumulator_dtype=dtype)
        grads = jnp.repeat(jnp.array([1.0, 1.05], jnp.float32), 500_000)
        first = optimizer.init(grads[0])
        last, _ = jax.lax.scan(lambda state, g: (optimizer.update(g, state)[1], None), first, grads)
        return float(last[0].anchor)

    assert round(anchor(None), 3) == 1.013
    with jax.enable_x64():
        assert round(anchor(jnp.float64), 6) == 1.025
