import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

from smg_jax import ConvergenceWarning, eval_params, fit, nasg, smg
from tests import reference
from tests.helpers import (
    assert_close,
    assert_same_bits,
    compilations,
    in_both_forms,
    key,
    orders_of,
)

P = reference.LeastSquares()


def train(optimizer=None, problem=P, **options):
    options = {"epochs": 3, "key": key()} | options
    return fit(problem.loss, problem.start, problem.data, optimizer or smg(0.1), **options)


def iterates(orders, rate=0.1, problem=P, **options):
    return reference.algorithm_1(problem.gradient, problem.start, orders, rate, **options)[0]


@pytest.mark.parametrize(
    ("size", "batch_size", "order"),
    [
        (10, 1, "reshuffle"),
        (10, 4, "fisher_yates"),
        (10, 99, "incremental"),
        (1, 1, "reshuffle"),
        (2, 1, "shuffle_once"),
        (600, 1, "shuffle_once"),
        (601, 3, "reshuffle"),
        (200, 64, "table"),
        (10, 5, "row"),
    ],
)
@in_both_forms
def test_every_order_equals_algorithm_1(size, batch_size, order):
    problem, losses = reference.LeastSquares(size), []
    if order in ("table", "row"):
        table = problem.orders(3)
        order, orders = (table, table) if order == "table" else (table[0], table[[0, 0, 0]])
    else:
        orders = orders_of(key(), 3, size, order)

    def visit(w, batch):
        losses.append(problem.loss(w, (problem.X[batch], problem.y[batch])))

    expected = iterates(orders, 0.05, problem, batch_size=batch_size, visit=visit)
    result = train(smg(0.05), problem, batch_size=batch_size, order=order)
    assert_close(result.params, expected[-1])
    rows = list(map(len, reference.batches(orders[0], batch_size)))
    assert_close(result.history, {"loss": np.average(np.reshape(losses, (3, -1)), 1, rows)})
    assert (bool(result.diverged), int(result.epochs_run)) == (False, 3)


@pytest.mark.parametrize("order", ["reshuffle", "shuffle_once", "incremental", "fisher_yates"])
def test_each_example_is_used_once_an_epoch(order):
    def loss(counts, batch):
        return -counts[batch].sum()

    options = {"epochs": 2, "key": key(), "batch_size": 2, "order": order}
    result = fit(loss, jnp.zeros(523), np.arange(523), optax.sgd(1.0), **options)
    assert result.params.tolist() == [2] * 523


@in_both_forms
def test_other_optimizers_equal_their_own_loops():
    optimizer, params = optax.chain(optax.adam(0.1), optax.polyak_sgd(1.0, -1.0)), P.start
    state = optimizer.init(params)
    for order in orders_of(key(), 3, 10):
        for batch in reference.batches(order, 4):
            value, grads = jax.value_and_grad(P.loss)(params, (P.X[batch], P.y[batch]))
            updates, state = optimizer.update(grads, state, params, value=value)
            params = optax.apply_updates(params, updates)
    assert_close(train(optimizer, batch_size=4).params, params)


def test_nasg_needs_no_epoch_length():
    result = train(nasg(0.1))
    expected = reference.nasg(P.gradient, P.start, orders_of(key(), 3, 10), 0.1)
    assert_close((result.params, result.state.params), expected)
    assert_same_bits(eval_params(result.state.opt_state, result.state.params), result.params)


def test_average_weights_the_ends_of_epochs_and_metrics_see_them():
    weights, held_out = [1.0, 0.0, 3.0], reference.LeastSquares(seed=1).data
    ends = iterates(orders_of(key(), 3, 10))[1:]
    result = train(
        output="average",
        output_weights=weights,
        metrics=lambda w, data: {"held_out": P.loss(w, data), "w": w},
        eval_data=held_out,
    )
    assert_close(result.params, np.average(ends, axis=0, weights=weights))
    assert_close((result.history["w"], result.state.params), (ends, ends[-1]))
    assert_close(result.history["held_out"], np.array([P.loss(w, held_out) for w in ends]))


def test_sampled_draws_the_starts_of_epochs_with_the_stated_probabilities():
    weights = np.array([1.0, 0.0, 4.0, 2.0, 3.0])
    options = {"epochs": 5, "order": "incremental", "output": "sampled", "output_weights": weights}

    def draw(key):  # The parameter counts the finished epochs.
        return fit(lambda w, _: -w, 0.0, np.zeros(1), optax.sgd(1.0), key=key, **options).params

    counts = np.bincount(np.int32(jax.vmap(draw)(jax.random.split(key(), 5000))), minlength=6)
    assert counts[1] == counts[5] == 0
    assert scipy.stats.chisquare(counts[[0, 2, 3, 4]], 500 * weights[weights > 0]).pvalue > 0.001


@pytest.mark.parametrize(
    ("first", "options"),
    [
        (3, {}),
        (3, {"output": "sampled", "order": "fisher_yates", "batch_size": 4}),
        (1, {"output": "average", "order": "shuffle_once"}),
    ],
)
@pytest.mark.usefixtures("optimised")
@in_both_forms
def test_resuming_gives_the_same_bits(first, options):
    problem = reference.LeastSquares(50, 40)
    whole, part = (train(None, problem, epochs=epochs, **options) for epochs in (5, first))
    rest = train(None, problem, epochs=5 - first, state=jax.device_get(part.state), **options)
    assert_same_bits((rest.params, rest.state), (whole.params, whole.state))
    assert_same_bits(rest.history["loss"], whole.history["loss"][first:])


def test_new_values_compile_nothing():
    (one, other), other_key = (reference.LeastSquares(17, seed=s) for s in (0, 1)), key(1)
    with compilations() as seen:
        first = train(smg(0.1), one, epochs=7)
    assert seen
    with compilations() as seen:
        second = train(smg(0.02, beta=0.3), other, epochs=7, key=other_key)
        train(None, one, epochs=2, state=first.state)
    assert not seen
    expected = iterates(orders_of(other_key, 7, 17), 0.02, other, beta=0.3)
    assert_close(second.params, expected[-1])


def test_the_program_does_not_grow_and_holds_no_shuffled_copy():
    def lowered(size, epochs):
        data = tuple(jax.ShapeDtypeStruct(s, jnp.float32) for s in [(size, 300), (size,)])
        start = jnp.zeros(300, jnp.float32)
        options = {"epochs": epochs, "key": key(), "batch_size": 1}
        run = jax.jit(lambda data: fit(P.loss, start, data, smg(0.1), **options))
        return run.lower(data)

    small, large = lowered(1000, 2), lowered(100_000, 1000)
    assert len(large.as_text()) < 1.1 * len(small.as_text())
    assert large.compile().memory_analysis().temp_size_in_bytes < 100_000 * 300 * 4 / 20


def test_inside_jit_and_vmap_without_leaks():
    with jax.checking_leaks():
        mapped = jax.jit(jax.vmap(lambda rate: train(optax.chain(smg(rate)))))
        result = mapped(jnp.array([0.1, 0.02], jnp.float32))
    orders = orders_of(key(), 3, 10)
    assert_close(result.params, np.array([iterates(orders, rate)[-1] for rate in (0.1, 0.02)]))


@in_both_forms
def test_a_run_can_be_differentiated():
    orders, slope = orders_of(key(), 3, 10), jax.grad(lambda r: train(smg(r)).params[0])(0.1)
    change = iterates(orders, 0.1 + 1e-6)[-1, 0] - iterates(orders, 0.1 - 1e-6)[-1, 0]
    assert float(slope) == pytest.approx(change / 2e-6, rel=1e-3)


def test_the_cache_lets_go_of_optimizers():
    optimizer = optax.sgd(0.1)
    alive = weakref.ref(optimizer.update)
    train(optimizer)
    del optimizer
    gc.collect()
    assert alive() is None


def test_divergence_keeps_the_last_finite_parameters():
    optimizer = smg(lambda step: jnp.where(step < 20, 0.1, 1e30))
    with pytest.warns(ConvergenceWarning, match="diverged in epoch 3.*Lower the learning rate"):
        result = train(optimizer, epochs=4, output="average")
    assert (bool(result.diverged), int(result.epochs_run)) == (True, 2)
    assert_close(result.params, iterates(orders_of(key(), 2, 10))[-1])
    assert np.isnan(result.history["loss"]).tolist() == [False, False, True, True]


@in_both_forms
def test_apply_if_finite_survives_a_bad_example():
    problem = reference.LeastSquares()
    problem.y[4] = np.nan
    result = train(optax.apply_if_finite(smg(0.1), 3), problem, order="incremental")
    assert not result.diverged
    assert_close(result.params, iterates([np.delete(np.arange(10), 4)] * 3)[-1])


@pytest.mark.parametrize(("dtype", "target"), [("complex64", 1 - 2j), ("bfloat16", 3.0)])
def test_other_dtypes_reach_the_minimum(dtype, target):
    def loss(w, batch):
        return (jnp.abs(w - batch) ** 2).mean()

    start, data = jnp.zeros((), dtype), jnp.full(5, target, dtype)
    result = fit(loss, start, data, smg(0.2), epochs=20, key=key())
    assert result.params.dtype == dtype
    assert complex(result.params) == pytest.approx(target, abs=0.05)


@in_both_forms
def test_keys_model_state_and_aux():
    def loss(w, batch, *, key, model_state):
        draws, count, kept_key = model_state
        draws = draws.at[count].set(jax.random.bits(key, (), jnp.uint32))
        return P.loss(w, batch), ((draws, count + 1, kept_key), {"rows": len(batch[1])})

    result = fit(
        *(loss, P.start, P.data, smg(0.1)),
        epochs=3,
        key=key(),
        batch_size=4,
        with_key=True,
        has_aux=True,
        model_state=(jnp.zeros(9, jnp.uint32), 0, key()),
        metrics=lambda w, data, model_state: {"steps": model_state[1]},
    )
    assert len(set(result.state.model_state[0].tolist()) - {0}) == 9
    assert result.history["steps"].tolist() == [3, 6, 9]
    assert result.history["rows"].tolist() == pytest.approx([(4 * 4 + 4 * 4 + 2 * 2) / 10] * 3)
    assert_close(result.params, iterates(orders_of(key(), 3, 10), batch_size=4)[-1])


def test_multi_steps_counts_for_itself():
    with pytest.raises(ValueError, match="steps_per_epoch"):
        train(optax.MultiSteps(smg(0.1), 2))
    result = train(optax.MultiSteps(smg(0.1, steps_per_epoch=5), 2))
    assert_close(result.params, iterates(orders_of(key(), 3, 10), batch_size=2)[-1])


def test_it_can_be_debugged_without_jit():
    problem = reference.LeastSquares(1)
    with jax.disable_jit():
        result = train(None, problem, epochs=1)
    assert_close(result.params, iterates([[0]], problem=problem)[-1])


def test_an_integer_model_state_is_not_silently_truncated():
    def loss(w, batch, model_state):
        return P.loss(w, batch), model_state + 0.5

    with pytest.raises(TypeError, match=r"(?s)int32.*float32"):
        fit(loss, P.start, P.data, smg(0.1), epochs=1, key=key(), model_state=0)
