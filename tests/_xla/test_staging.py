"""A compiled program is used again only if it computes the same."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from tests.helpers import assert_close, compilations, key

ONCE = {"epochs": 1, "key": key()}


@pytest.fixture(autouse=True, params=["", "record"])
def _by_record_and_by_lowered_text(request, monkeypatch):
    monkeypatch.setenv("SMG_JAX_PLAIN", request.param)


def step(loss, start=0.0, optimizer=None, **options):
    return fit(loss, start, np.zeros(1), optimizer or smg(1.0, beta=0.0), **ONCE, **options)


def with_slope(factor):
    identity = jax.custom_jvp(lambda w: w)
    identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return identity


@pytest.mark.parametrize("place", ["metrics", "prox"])
def test_an_outer_gradient_follows_this_calls_rule(place):
    def outcome(start, rule):
        if place == "prox":
            return step(lambda w, _: w, start, smg(1.0, prox=lambda w, _: rule(w))).params
        return step(lambda w, _: w, start, metrics=lambda w, _: {"m": rule(w)}).history["m"][0]

    outcome(0.0, with_slope(9.0))
    assert [jax.grad(outcome)(0.0, with_slope(factor)) for factor in (1.0, 4.0)] == [1, 4]


@pytest.mark.parametrize("inside", [False, True])
def test_random_numbers_follow_the_setting(inside):
    def draw(setting):
        with jax.threefry_partitionable(setting):
            return jax.random.normal(key(3), (5,))[2]

    for setting in (True, False):
        with jax.threefry_partitionable(inside or setting):
            moved = step(lambda w, _, setting=setting: w * draw(setting)).params
        assert moved == pytest.approx(-draw(setting))
    assert draw(True) != draw(False)


def test_a_large_constant_inside_a_jitted_helper_counts():
    for last in (1.0, 2.0):
        table = jnp.zeros(5000).at[-1].set(last)
        helper = jax.jit(lambda w, table=table: (w * table).sum())
        assert step(lambda w, _, helper=helper: helper(w)).params == -last


def test_a_callback_is_this_calls_own():
    for value in (1.0, 2.0):

        def loss(w, batch, value=value):
            return w * jax.pure_callback(lambda _: np.float32(value), jnp.float32(0), batch)

        assert step(loss).params == -value


def test_a_sweep_follows_this_calls_batching_rule():
    for factor in (1.0, 4.0):
        identity = jax.custom_batching.custom_vmap(lambda w: w)
        identity.def_vmap(lambda size, batched, w, factor=factor: (factor * w, batched[0]))
        options = {"metrics": lambda w, _, identity=identity: {"m": identity(w)}, **ONCE}
        runs = sweep(lambda w, _: w, 0.0, np.zeros(1), smg, {"learning_rate": [2, 4]}, **options)
        assert_close(runs.history["m"].ravel(), [-factor, -2 * factor])


def test_an_equal_sweep_compiles_nothing_and_no_cache_holds_the_users_arrays():
    def run(table):
        grid = {"learning_rate": [0.1, 0.2]}
        return sweep(lambda w, _: w * table.sum(), 0.0, np.zeros(1), optax.sgd, grid, **ONCE)

    table = jnp.ones(7)
    run(table)
    held, table = weakref.ref(table), 2 * jnp.ones(7)
    with compilations() as seen:
        params = run(table).params
    assert not seen
    assert_close(params, np.array([[-1.4], [-2.8]]))
    gc.collect()
    assert held() is None
