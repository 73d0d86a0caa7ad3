"""SMG inside optax's combinators."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import smg
from tests.helpers import assert_close
from tests.reference import algorithm_1

GRADS = np.random.default_rng(0).normal(size=(12, 2)).astype(np.float32)
START = np.array([1.0, -1.0], np.float32)


def feed(optimizer, grads=GRADS, params=START, end_every=None):
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for number, grad in enumerate(grads, 1):
        extra = {"end_of_epoch": number % end_every == 0} if end_every else {}
        grad = jax.tree.map(lambda _, grad=grad: jnp.asarray(grad), params)
        updates, state = update(grad, state, params, **extra)
        params = optax.apply_updates(params, updates)
    return params


def expected(grads=GRADS, steps=3, beta=0.5, change=lambda g, w: g):
    orders = np.arange(len(grads)).reshape(-1, steps)
    return algorithm_1(lambda w, batch: change(grads[batch[0]], w), START, orders, 0.1, beta)[0][-1]


@pytest.fixture(params=["counted", "signalled"])
def ending(request):
    """The optimizer, and the matching option of `feed`."""
    counted = request.param == "counted"
    return smg(0.1, 3 if counted else None), {"end_every": None if counted else 3}


def test_clipping_and_weight_decay_before_it_enter_the_anchor(ending):
    chain = optax.chain(optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.2), ending[0])
    wanted = expected(change=lambda g, w: g / max(1, np.linalg.norm(g)) + 0.2 * w)
    assert_close(feed(chain, **ending[1]), wanted)


def test_masked(ending):
    optimizer = optax.masked(ending[0], {"on": True, "off": False})
    params = feed(optimizer, params={"on": START, "off": START}, **ending[1])
    assert_close(params, {"on": expected(), "off": START + GRADS.sum(axis=0)})


def test_partition(ending):
    parts = {"a": ending[0], "b": smg(0.1, 2, beta=0.3)}
    params = {"a": START, "b": START}
    params = feed(optax.partition(parts, {"a": "a", "b": "b"}), params=params, **ending[1])
    assert_close(params["a"], expected())
    if ending[1]["end_every"] is None:
        assert_close(params["b"], expected(steps=2, beta=0.3))


def test_multi_steps_counts_outer_steps(ending):
    end_every = ending[1]["end_every"] and 6
    params = feed(optax.MultiSteps(ending[0], 2), end_every=end_every)
    assert_close(params, expected(GRADS.reshape(6, 2, 2).mean(axis=1)))


def test_multi_steps_drops_a_signal_on_an_inner_step():
    params = feed(optax.MultiSteps(smg(0.1), 2), end_every=3)
    assert_close(params, expected(GRADS.reshape(6, 2, 2).mean(axis=1), steps=3))


def test_apply_if_finite_freezes_the_counter_on_a_skipped_step():
    grads = np.insert(GRADS, [1, 5], np.nan, axis=0)
    assert_close(feed(optax.apply_if_finite(smg(0.1, 3), 5), grads), expected())


def test_inject_hyperparams_traces_every_number():
    factory = optax.inject_hyperparams(smg, static_args="accumulator_dtype")
    optimizer = factory(0.1, steps_per_epoch=4, beta=0.4, accumulator_dtype=jnp.float32)
    assert_close(feed(optimizer), expected(steps=4, beta=0.4))


def test_a_wrapper_that_drops_extra_arguments_needs_steps_per_epoch():
    def dropping(inner):
        return optax.chain(optax.GradientTransformation(inner.init, inner.update))

    assert_close(feed(dropping(smg(0.1, 3)), end_every=2), expected())
    with pytest.raises(ValueError, match="steps_per_epoch"):
        feed(dropping(smg(0.1)), end_every=3)
