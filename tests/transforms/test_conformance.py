"""What optax expects of every optimizer."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, auto_smg, nasg, scale_by_smg, smg
from tests.helpers import assert_close, assert_same_bits


def auto(learning_rate, steps_per_epoch=None):
    """It has no rate, so that number sets its epochs instead."""
    return auto_smg(jnp.int32(100 * learning_rate), steps_per_epoch)


def adaptive(learning_rate, steps_per_epoch=None):
    return adaptive_smg(jnp.int32(100 * learning_rate), steps_per_epoch)


@pytest.fixture(params=[smg, nasg, auto, adaptive])
def factory(request):
    return request.param


with_a_rate = pytest.mark.parametrize("factory", [smg, nasg])


def half_square(params):
    return sum(jnp.sum(jnp.float32(jnp.abs(p)) ** 2) for p in jax.tree.leaves(params)) / 2


def parameters(dtype=jnp.float32):
    return {"w": jnp.array([1.0, -2.0], dtype), "b": jnp.array(0.5, dtype), "frozen": None}


def descend(optimizer, steps=5, wrap=lambda step: step, params=None, **extra):
    """Minimises ‖params‖²/2, whose gradient is `params`."""

    def step(params, state):
        updates, state = optimizer.update(
            params, state, params, **{"value": half_square(params)} | extra
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    params, step = parameters() if params is None else params, wrap(step)
    state = optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def test_jit_agrees_and_traces_once(factory):
    chex.clear_trace_counter()
    jitted = descend(factory(0.1, 2), wrap=lambda f: jax.jit(chex.assert_max_traces(f, n=1)))
    assert_close(jitted, descend(factory(0.1, 2)))


@pytest.mark.parametrize(
    "dtype", ["float16", "bfloat16", "float32", "float64", "complex64", "complex128"]
)
def test_every_dtype_descends_with_stable_types(factory, dtype):
    with jax.enable_x64() if dtype in ("float64", "complex128") else contextlib.nullcontext():
        turn = 1j if "complex" in dtype else 1
        params = jax.tree.map(lambda p: turn * p, parameters(dtype))
        optimizer = factory(jnp.float32(0.3), jnp.int32(2))
        state = optimizer.init(params)

        def step(carry, number):
            def update(params, state):
                updates, state = optimizer.update(params, state, params, value=half_square(params))
                chex.assert_trees_all_equal_dtypes(updates, params)
                return optax.apply_updates(params, updates), state

            return jax.lax.cond(number > 0, update, lambda *same: same, *carry), None

        final, _ = jax.lax.scan(step, (params, state), jnp.arange(60))
        assert jax.tree.map(jax.typeof, final) == jax.tree.map(jax.typeof, (params, state))
        assert float(jnp.abs(final[0]["w"]).max()) < 0.01


def test_init_under_eval_shape(factory):
    init = factory(0.1, 2).init
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(init, parameters()), init(parameters())
    )


@pytest.mark.parametrize("sharded", [False, True])
def test_init_from_shapes(factory, sharded):
    sharding = jnp.zeros(()).sharding if sharded else None
    shapes = jax.tree.map(
        lambda p: jax.ShapeDtypeStruct(p.shape, p.dtype, sharding=sharding), parameters()
    )
    zeros = optax.tree.zeros_like(parameters())
    assert_same_bits(factory(0.1, 2).init(shapes), factory(0.1, 2).init(zeros))


def test_map_params_reaches_the_trees_and_not_the_counters(factory):
    optimizer = factory(0.1, 2)
    marked = optax.tree.map_params(optimizer, lambda _: "param", optimizer.init(parameters()))
    kinds = [isinstance(leaf, str) for leaf in jax.tree.leaves(marked)]
    expected = {smg: (4, 3), nasg: (2, 2), auto: (4, 16), adaptive: (12, 10)}
    assert (kinds.count(True), kinds.count(False)) == expected[factory]


def test_unknown_extra_arguments_are_ignored(factory):
    assert isinstance(factory(0.1), optax.GradientTransformationExtraArgs)
    assert_same_bits(descend(factory(0.1, 2), other="x"), descend(factory(0.1, 2)))


@with_a_rate
@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_a_constant_schedule_equals_a_scalar(factory, dtype):
    rates = optax.constant_schedule(0.1), 0.1
    assert_same_bits(*(descend(factory(r, 2), params=parameters(dtype))[0] for r in rates))


def test_hyperparameters_can_be_injected(factory):
    injected = optax.inject_hyperparams(factory)(learning_rate=0.1, steps_per_epoch=2)
    assert_close(descend(injected, wrap=jax.jit)[0], descend(factory(0.1, 2))[0])


def test_hyperparameters_can_be_mapped(factory):
    mapped = jax.vmap(lambda rate, steps: descend(factory(rate, steps))[0]["w"])
    expected = np.array([descend(factory(*values))[0]["w"] for values in [(0.1, 2), (0.2, 3)]])
    assert_close(mapped(jnp.array([0.1, 0.2]), jnp.array([2, 3])), expected)


def test_parameters_and_state_can_be_donated(factory):
    donating = descend(factory(0.1, 2), wrap=lambda f: jax.jit(f, donate_argnums=(0, 1)))
    assert_close(donating, descend(factory(0.1, 2)))


def test_counters_do_not_wrap(factory):
    optimizer, top = factory(0.1), jnp.int32(2**31 - 1)
    state = optax.tree.set(optimizer.init(parameters()), step=top, epoch=top)
    for end in (False, True):
        _, after = optimizer.update(parameters(), state, parameters(), end_of_epoch=end, value=1.0)
        assert optax.tree.get(after, "epoch") == top
        assert optax.tree.get(after, "step") == (0 if end else top)


def test_without_a_way_to_end_epochs_update_names_both(factory):
    with pytest.raises(ValueError, match=r"steps_per_epoch.*end_of_epoch"):
        descend(factory(0.1))


@with_a_rate
@pytest.mark.parametrize("rate", [-0.1, float("nan"), float("inf"), np.float32(-1), "0.1", None])
def test_a_wrong_rate_is_refused(factory, rate):
    with pytest.raises(ValueError, match="learning_rate must be"):
        factory(rate)


@pytest.mark.parametrize("steps", [0, -1, 2.5, True, 2**31, jnp.array(0)])
def test_a_wrong_epoch_length_is_refused(factory, steps):
    with pytest.raises(ValueError, match="steps_per_epoch must be a positive integer"):
        factory(0.1, steps)


def test_integer_parameters_are_refused(factory):
    with pytest.raises(ValueError, match=r"params\['w'\] has dtype int32"):
        factory(0.1).init({"w": jnp.zeros(2, jnp.int32)})


def test_numpy_scalars_are_accepted(factory):
    assert_close(descend(factory(np.float64(0.1), np.int64(2))), descend(factory(0.1, 2)))


@pytest.mark.parametrize("beta", [-0.1, 1, 1.5, float("nan")])
def test_a_wrong_beta_is_refused(beta):
    with pytest.raises(ValueError, match=r"beta must be in \[0, 1\)"):
        smg(0.1, beta=beta)


@pytest.mark.parametrize(
    ("dtype", "accumulator", "expected"),
    [
        ("bfloat16", None, "float32"),
        ("float32", "bfloat16", "bfloat16"),
        ("complex64", "float32", "complex64"),
    ],
)
def test_accumulator_dtype(dtype, accumulator, expected):
    _, state = descend(scale_by_smg(2, accumulator_dtype=accumulator), params=parameters(dtype))
    assert state.anchor["w"].dtype == state.average["w"].dtype == expected
