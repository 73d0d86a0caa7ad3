"""The loop that is marked as one kernel on JAX 0.10."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smg_jax._xla.forms import building
from smg_jax._xla.one_kernel import one_kernel
from smg_jax._xla.shards import ModelSums
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("optimised", "cpu")

ROWS = np.random.default_rng(0).normal(size=(20, 300)).astype(np.float32) / 20


def with_joint_sums(w, x):
    with building("cpu"):
        return w - x * sum(ModelSums(np.float32, frozenset()).by_leaf(w * x, x * x))


STEPS = {
    "vector": (True, lambda w, x: w - x * jnp.tanh(x @ w)),
    "joint sums": (True, with_joint_sums),
    "unused argument": (True, lambda w, x: w / 2),
    "sort": (False, lambda w, x: jnp.sort(w + x)),
    "scatter": (False, lambda w, x: w.at[jnp.argmax(x)].add(1)),
    "matrices": (False, lambda w, x: (w.reshape(30, 10) @ x[:100].reshape(10, 10)).ravel()),
    "long sum": (False, lambda w, x: w - jnp.outer(w, x).sum(axis=1)),
}


@pytest.mark.parametrize("name", STEPS)
def test_only_known_programs_are_marked_and_results_agree(name):
    supported, step = STEPS[name]

    def loop(w, rows, unused):
        return jax.lax.scan(lambda w, x: (step(w, x), None), w, rows)[0]

    program = jax.jit(lambda w, rows: one_kernel(loop, w, rows, w[0] + 1))
    is_marked = "xla_cpu_small_call" in program.lower(ROWS[0], ROWS).as_text()
    assert is_marked == (supported and jax.__version_info__[:2] == (0, 10))
    assert_close(program(ROWS[0], ROWS), loop(ROWS[0], ROWS, None), 1e-4)


def test_vmap_decides_again():
    def loop(w):
        return jax.lax.scan(lambda w, x: (STEPS["vector"][1](w, x), None), w, ROWS)[0]

    program, starts = jax.jit(jax.vmap(lambda w: one_kernel(loop, w))), np.tile(ROWS, (5, 1))
    assert "xla_cpu_small_call" not in program.lower(starts).as_text()
    assert_close(program(starts), jax.vmap(loop)(starts))


def test_an_argument_that_only_xla_finds_unused_does_not_abort():
    def overwrite(old, new, position):
        return jax.lax.dynamic_update_slice(old, new + 1, (position,))

    program = jax.jit(lambda *args: one_kernel(overwrite, *args))
    assert program(np.zeros(5, np.int32), np.arange(5, dtype=np.int32), 0).tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]
