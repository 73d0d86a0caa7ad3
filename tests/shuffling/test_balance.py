"""`balance_examples` in a loop of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smg_jax import balance_examples, balanced_order, epoch_order, smg
from tests import reference
from tests.helpers import assert_close, assert_same_bits, in_both_forms, key, on_cpu

update = jax.jit(balance_examples(1, key()).update)  # It reads the length from its state.


def visit(state, gradients, sizes):
    """One epoch, in batches of these sizes in turn."""
    order, done, turn = np.asarray(balanced_order(state)), 0, 0
    while done < len(order):
        rows = order[done : done + sizes[turn % len(sizes)]]
        mean, state = update(gradients[rows], state)
        if np.isfinite(gradients).all():
            assert_close(mean, gradients[rows].mean(axis=0))
        done, turn = done + len(rows), turn + 1
    return state


@pytest.mark.parametrize("n", [1, 2, 12, 13])
@pytest.mark.parametrize("sizes", [[1], [2], [3], [1, 4], [13]], ids=str)
@in_both_forms
def test_the_orders_are_those_of_the_rule_at_any_batch_size(n, sizes):
    rng, expected = np.random.default_rng(0), np.asarray(epoch_order(key(), 0, n))
    state = balance_examples(n, key()).init(jnp.zeros(3))
    for _ in range(3):
        assert_same_bits(balanced_order(state), expected)
        gradients = rng.normal(size=(n, 3)).astype(np.float32)
        state = visit(state, gradients, sizes)
        expected, margin = reference.balanced_epoch(expected, gradients[expected])
        assert margin > 1e-3


@in_both_forms
@pytest.mark.parametrize("size", [65, 150])
def test_a_batch_of_many_pairs(size):
    gradients = np.random.default_rng(0).integers(-99, 99, (150, 3)).astype(np.float32)
    state = balance_examples(150, key()).init(jnp.zeros(3))
    order = np.asarray(balanced_order(state))
    expected, _ = reference.balanced_epoch(order, gradients[order])
    assert_same_bits(balanced_order(visit(state, gradients, [size])), expected)


@settings(max_examples=30)
@given(
    n=st.sampled_from([12, 13]),
    sizes=st.lists(st.integers(1, 4), min_size=1, max_size=4),
    values=st.lists(st.floats(width=32, allow_subnormal=False), min_size=39, max_size=39),
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_epoch_visits_each_example_once_whatever_the_gradients(n, sizes, values):
    gradients = np.float32(values).reshape(13, 3)[:n]
    state = balance_examples(n, key()).init(jnp.zeros(3))
    for _ in range(2):
        order = np.asarray(balanced_order(state))
        for size in sizes * n:
            _, state = update(gradients[order[int(state.position) :][:size]], state)
            if state.position == 0:
                break
        assert sorted(balanced_order(state).tolist()) == list(range(n))
        assert not np.any(jax.tree.leaves(state.balance))


@in_both_forms
def test_a_broken_gradient_costs_only_its_own_pair():
    gradients = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
    state = balance_examples(12, key()).init(jnp.zeros(3))
    order = np.asarray(balanced_order(state))
    gradients[order[2]] = gradients[order[3]]
    expected = balanced_order(visit(state, gradients, [3]))
    gradients[order[2]] = np.nan
    assert_same_bits(balanced_order(visit(state, gradients, [3])), expected)


@in_both_forms
def test_a_chain_in_a_scan_under_vmap_is_algorithm_1_in_the_rules_orders():
    P, rates = reference.LeastSquares(15), [0.05, 0.3]

    def train(rate):
        optimizer = optax.chain(balance_examples(15, key()), smg(rate, 5))

        def step(carry, rows):
            batch = jax.tree.map(lambda x: jnp.asarray(x)[rows, None], P.data)
            singles = jax.vmap(jax.grad(P.loss), (None, 0))(carry[0], batch)
            updates, state = optimizer.update(singles, carry[1])
            return (carry[0] + updates, state), None

        def epoch(carry, _):
            return jax.lax.scan(step, carry, balanced_order(carry[1]).reshape(5, 3))

        return jax.lax.scan(epoch, (P.start, optimizer.init(P.start)), length=4)[0]

    ends, states = jax.jit(jax.vmap(train))(jnp.array(rates))
    for rate, end, order in zip(rates, ends, balanced_order(states), strict=True):
        first = np.asarray(epoch_order(key(), 0, 15))
        expected = reference.balanced_smg(P.gradient, P.start, first, 4, rate, 3)
        assert_close(end, expected[0])
        assert_same_bits(order, expected[1])


@in_both_forms
def test_a_tree_of_half_and_complex_leaves_balances_as_one_vector():
    values = np.random.default_rng(1).integers(-9, 9, (10, 5)).astype(np.float32)
    singles = {"a": jnp.bfloat16(values[:, :3]), "b": jnp.asarray(values[:, 3] + 1j * values[:, 4])}
    state = balance_examples(10, key()).init(jax.tree.map(lambda x: x[0], singles))
    expected, _ = reference.balanced_epoch(np.asarray(balanced_order(state)), values)
    with jax.numpy_dtype_promotion("strict"):
        mean, state = update(singles, state)
    assert_same_bits(balanced_order(state), expected)
    assert mean["a"].dtype == jnp.bfloat16


@on_cpu
def test_a_loop_copies_no_order_at_each_step(optimised):
    def epoch(state, singles):
        return jax.lax.scan(lambda state, batch: update(batch, state)[::-1], state, singles)

    state = balance_examples(1200, key()).init(jnp.zeros(3))
    for size in 1, 8:
        text = jax.jit(epoch).lower(state, jnp.ones((9, size, 3))).compile().as_text()
        copies = [line for line in text.split("ENTRY")[0].splitlines() if " copy(" in line]
        assert "s32[2400]" in text
        assert not [line for line in copies if "s32[2400]" in line]


def test_mistakes_are_named():
    optimizer = balance_examples(4, key())
    with pytest.raises(ValueError, match=r"for each example .* shape \(3,\)"):
        optimizer.update(jnp.ones(3), optimizer.init(jnp.ones(3)))
    with pytest.raises(ValueError, match="one balance_examples, but it has 0"):
        balanced_order(smg(0.1).init(jnp.ones(3)))
    with pytest.raises(ValueError, match="n must be a positive integer"):
        balance_examples(0, key())
    with pytest.raises(ValueError, match="Use balanced_order"):
        epoch_order(key(), 0, 4, "balanced")


def dropping_epochs(n, batch_size, steps, epochs, gradients):
    """The orders of a loop that takes so many steps an epoch."""
    state = balance_examples(n, key()).init(gradients[0])

    def step(state, item):
        return update(gradients[item[0]], state, end_of_epoch=item[1] == steps - 1)[1], None

    def epoch(state, _):
        order = balanced_order(state)
        batches = order[: steps * batch_size].reshape(steps, batch_size)
        return jax.lax.scan(step, state, (batches, jnp.arange(steps)))[0], order

    return np.asarray(jax.lax.scan(epoch, state, length=epochs)[1])


@pytest.mark.parametrize(
    ("n", "batch_size", "steps"), [(23, 4, 5), (23, 3, 7), (11, 6, 1), (5, 1, 1), (12, 4, 3)]
)
def test_end_of_epoch_ends_it_early_and_each_row_gets_its_turn(n, batch_size, steps):
    gradients, visited = jax.random.normal(key(1), (n, 3)), batch_size * steps
    orders = dropping_epochs(n, batch_size, steps, 6, gradients)
    assert (np.sort(orders) == np.arange(n)).all()
    assert set(orders[:, :visited].ravel()) == set(range(n))
    pairs, paired = visited // 2, orders[0, : visited // 2 * 2]
    if pairs:
        expected, _ = reference.balanced_epoch(paired, np.asarray(gradients)[paired])
        assert_same_bits(np.append(orders[1, :pairs], orders[1, -pairs:]), expected)


def test_a_dropped_batch_keeps_the_gain():
    gradients = jax.random.normal(key(1), (1003, 2))
    first, *_, last = dropping_epochs(1003, 10, 100, 8, gradients)

    def largest_sum(order):
        own = np.asarray(gradients)[order[:1000]]
        return np.abs(np.cumsum(own - own.mean(axis=0), axis=0)).max()

    assert largest_sum(last) < largest_sum(first) / 3


@pytest.mark.parametrize(
    "wrap", [lambda own: optax.apply_if_finite(own, 3), lambda own: optax.MultiSteps(own, 2)]
)
def test_a_wrapper_is_told_to_come_after_it(wrap):
    balance, w = balance_examples(4, key()), jnp.zeros(3)
    with pytest.raises(ValueError, match="apply_if_finite or MultiSteps goes after it"):
        balanced_order(wrap(optax.chain(balance, smg(0.1, 2))).init(w))
    optimizer = optax.chain(balance, wrap(smg(0.1, 2)))
    _, state = optimizer.update(jnp.ones((4, 3)), optimizer.init(w), w)
    assert sorted(balanced_order(state).tolist()) == [0, 1, 2, 3]
