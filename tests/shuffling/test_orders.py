import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

from smg_jax import epoch_order
from smg_jax._xla.random_bits import scale_fraction, threefry
from tests.helpers import key, orders_of


@pytest.mark.parametrize("size", [1, 2, 100, 1625, 1626, 200_000])
def test_reshuffle_is_jax_random_permutation(size):
    # The largest size has equal sort keys, so it also checks that the sort is stable.
    expected = jax.random.permutation(jax.random.fold_in(key(1), 7), size)
    np.testing.assert_array_equal(epoch_order(key(1), 7, size), expected)


@pytest.mark.parametrize(
    ("order", "distinct"),
    [("reshuffle", 3), ("fisher_yates", 3), ("shuffle_once", 1), ("incremental", 1)],
)
def test_named_orders_are_permutations(order, distinct):
    orders = orders_of(key(), 3, 300, order)
    assert (np.sort(orders) == np.arange(300)).all()
    assert len(np.unique(orders, axis=0)) == distinct
    assert (orders == np.arange(300)).all() == (order == "incremental")


def test_fisher_yates_is_uniform():
    draws = jax.vmap(lambda epoch: epoch_order(key(), epoch, 4, "fisher_yates"))(jnp.arange(24_000))
    counts = collections.Counter(map(tuple, draws.tolist()))
    assert len(counts) == 24
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 0.001


def test_the_unrolled_generator_is_threefry():
    words, counters = jnp.array([0xDEADBEEF, 12345], jnp.uint32), jnp.arange(50, dtype=jnp.uint32)
    expected = threefry_2x32(words, jnp.concatenate([counters, 0 * counters]))
    np.testing.assert_array_equal(jnp.concatenate(threefry(words, counters)), expected)


def test_scaling_a_fraction_is_exact():
    words = np.random.default_rng(0).integers(0, 2**32, (3, 2000), np.uint32)
    words[:, 0] = 2**32 - 1
    expected = [((high << 32) + low) * span >> 64 for high, low, span in words.T.tolist()]
    assert scale_fraction(*jnp.asarray(words)).tolist() == expected


def test_old_and_new_keys_agree():
    keys = key(3), jax.random.PRNGKey(3), np.asarray(jax.random.PRNGKey(3))
    assert len({tuple(epoch_order(k, 0, 100).tolist()) for k in keys}) == 1
