"""`order="balanced"` in `fit` and `sweep`."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import (
    adaptive_smg,
    balance_examples,
    balanced_order,
    epoch_order,
    fit,
    linear,
    smg,
    sweep,
)
from tests import reference
from tests.helpers import FIXTURES, assert_close, assert_same_bits, in_both_forms, key

P = reference.LeastSquares(23)
OPTIONS = {"order": "balanced", "key": key()}


def train(epochs=4, loss=P.loss, optimizer=None, data=P.data, **options):
    return fit(loss, P.start, data, optimizer or smg(0.1), epochs=epochs, **OPTIONS | options)


def expected(epochs=4, rate=0.1, batch_size=1, key=OPTIONS["key"], problem=P):
    first = np.asarray(epoch_order(key, 0, problem.size))
    return reference.balanced_smg(problem.gradient, P.start, first, epochs, rate, batch_size)


def assert_ends_at(state, end):
    assert_close(state.params, end[0])
    assert_same_bits(balanced_order(state.opt_state), end[1])


@pytest.mark.parametrize("batch_size", [1, 2, 5, 23])
@in_both_forms
def test_fit_is_algorithm_1_in_the_rules_orders(batch_size):
    assert_ends_at(train(batch_size=batch_size).state, expected(batch_size=batch_size))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["direct", "jit"])
@in_both_forms
def test_an_epoch_of_several_blocks(transform):
    long = reference.LeastSquares(600)
    state = transform(lambda: train(2, optimizer=smg(0.01), data=long.data).state)()
    assert_ends_at(state, expected(2, 0.01, problem=long))


def test_the_state_is_that_of_the_chain():
    chain = optax.chain(balance_examples(P.size, key()), smg(0.1, 1))
    state = chain.init(P.start)
    batch = jax.tree.map(lambda x: x[np.asarray(balanced_order(state)), None], P.data)
    _, state = chain.update(jax.vmap(jax.grad(P.loss), (None, 0))(P.start, batch), state)
    result = train(1, batch_size=23)
    assert_close(result.state.opt_state, state)
    assert_close(result.history["loss"][0], P.loss(P.start, P.data))


@in_both_forms
def test_a_split_run_has_the_bits_of_a_whole_one_through_orbax(tmp_path, optimised):
    import orbax.checkpoint as ocp

    run = functools.partial(train, optimizer=adaptive_smg(9), batch_size=3, output="best")
    template = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: run(1).state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", run(3).state)
        checkpointer.wait_until_finished()
        saved = checkpointer.restore(tmp_path / "state", template)
    assert_same_bits(run(6, state=saved).state, run(9).state)


def test_states_and_results_of_format_7_go_on():
    from flax import serialization

    stored = (FIXTURES / "state-v7.msgpack").read_bytes()
    pickled = pickle.loads((FIXTURES / "results-v7.pickle").read_bytes())["balanced"]
    for state in serialization.from_bytes(train(1).state, stored), pickled.state:
        assert_ends_at(train(1, state=state).state, expected())


def test_each_member_of_a_sweep_has_its_own_order_also_after_a_cut():
    grid = {"learning_rate": [1e-3, 0.01, 0.1, 0.2]}
    options = {"epochs": 4, "seeds": 2, "batch_size": 3, "halving": 2, "first_cut": 2}
    runs = sweep(P.loss, P.start, P.data, smg, grid, **OPTIONS, **options)
    assert runs.dropped == (0, 1)
    for config, seed in np.ndindex(4, 2):
        epochs, rate = 2 if config < 2 else 4, grid["learning_rate"][config]
        assert_ends_at(runs.member(config, seed).state, expected(epochs, rate, 3, runs.keys[seed]))


@pytest.mark.usefixtures("optimised")
def test_it_ends_far_closer_to_the_optimum_than_reshuffling():
    problem = reference.LeastSquares(2000, 3)
    grid = {"order": ["reshuffle", "balanced"], "learning_rate": np.geomspace(1e-3, 0.1, 7)}
    runs = sweep(P.loss, P.start, problem.data, smg, grid, static=["order"], epochs=20, key=key())
    errors = np.asarray(runs.params)[:, 0] - np.linalg.lstsq(*map(np.float64, problem.data))[0]
    reshuffled, balanced = ((errors @ problem.X.T) ** 2).mean(axis=1).reshape(2, -1).min(axis=1)
    assert balanced < reshuffled / 10


def test_a_row_that_a_guard_skips_leaves_the_order_a_permutation():
    data = np.where(np.arange(23)[:, None] == 5, np.nan, P.X).astype(np.float32), P.y
    result = train(optimizer=optax.apply_if_finite(optax.sgd(0.1), 99), data=data, batch_size=2)
    assert not result.diverged
    assert result.history["loss"][-1] < P.loss(P.start, P.data)
    assert sorted(balanced_order(result.state.opt_state).tolist()) == list(range(23))


def noisy(reduce):
    def loss(w, batch, key):
        noise = jax.random.normal(key, batch[1].shape)
        return reduce((batch[0] @ w - batch[1] + noise) ** 2), {"noise": noise.mean() ** 2}

    return loss


def test_each_example_gets_a_key_of_its_own():
    result = train(8, noisy(jnp.mean), batch_size=23, with_key=True, has_aux=True)
    # With one key for a whole batch, this would be the square of a single draw.
    np.testing.assert_allclose(result.history["noise"], 1, atol=0.8)


def summed(w, batch):
    return P.loss(w, batch) * len(batch[1])


def coupled(w, batch):
    return jnp.sqrt(P.loss(w, batch))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": summed, "batch_size": 4}, "not a mean over rows"),
        ({"loss": coupled, "batch_size": 4}, "not a mean over rows"),
        ({"loss": coupled, "batch_size": 1}, "not a mean over rows"),
        (
            {"loss": noisy(jnp.sum), "batch_size": 4, "with_key": True, "has_aux": True},
            "not a mean over rows",
        ),
        ({"model_state": jnp.zeros(3)}, "cannot update a model_state"),
        (
            {"loss": lambda w, batch: batch[0].reshape(23, 3).sum(0) @ w, "batch_size": 23},
            "one example at a time",
        ),
        (
            {"optimizer": optax.chain(balance_examples(23, key()), smg(0.1))},
            "leave it out and pass order='balanced'",
        ),
    ],
)
def test_what_cannot_be_balanced_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        train(**options)


def test_single_gradients_beyond_the_memory_are_refused():
    start, data = jnp.zeros(10**7), np.zeros(10**6, np.float32)
    options = {"epochs": 1, "batch_size": 10**6, **OPTIONS}
    with pytest.raises(ValueError, match=r"40,000.0 GB.* Lower batch_size"):
        fit(lambda w, batch: w[0] * batch.mean(), start, data, smg(0.1), **options)


def test_another_order_and_the_sparse_epoch_are_refused():
    with pytest.raises(ValueError, match="run with order='balanced'"):
        train(state=train().state, order="reshuffle")
    with pytest.raises(ValueError, match="run without order='balanced'"):
        train(state=train(order="reshuffle").state)
    with pytest.raises(ValueError, match=r"Use smg_jax\.fit on dense rows"):
        linear.fit(*P.data, loss="squared", learning_rate=0.1, epochs=1, **OPTIONS)
