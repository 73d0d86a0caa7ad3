"""Several sums over each leaf in one loop, beside NumPy's in float64."""

import jax
import numpy as np

from smg_jax._xla.shards import ModelSums
from tests.helpers import assert_close

SUMS = ModelSums(np.float32, frozenset())
# One loop takes the first four whole, and the next two in runs. The last two get plain sums.
SHAPES = (), (0, 3), (70,), (9, 8, 7), (300, 100), (40, 30, 20), (20_000,), (9000, 3)


def tree(seed, shapes=SHAPES):
    rng = np.random.default_rng(seed)
    return [rng.uniform(size=shape).astype(np.float32) for shape in shapes]


def test_each_tree_gets_its_leaves_sums():
    trees = tree(0), tree(1, SHAPES[2:5]), tree(2), []
    expected = [np.array([leaf.sum(dtype=float) for leaf in own]) for own in trees]
    assert_close(jax.jit(SUMS.by_leaf)(*trees), expected, 1e-5)


def test_a_large_leaf_keeps_its_digits():
    """Added one after another, these would be off by several percent."""
    leaves = [np.full(shape, 0.1, np.float32) for shape in [(2000, 2000), (4_000_000,)]]
    assert_close(jax.jit(SUMS.by_leaf)(leaves, leaves)[1], np.full(2, 4e5), 1e-4)


def test_under_grad_and_vmap():
    leaves = tree(0)

    def total(scale):
        squares = [(scale * leaf) ** 2 for leaf in leaves]
        return SUMS.by_leaf(leaves, squares)[1].sum()

    scales, at_one = np.float32([1, 3]), sum(np.sum(np.float64(x) ** 2) for x in leaves)
    found = jax.jit(jax.vmap(jax.value_and_grad(total)))(scales)
    assert_close(found, (scales**2 * at_one, 2 * scales * at_one), 1e-5)
