"""An array that the user's functions read is held once."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smg_jax import fit, smg, sweep
from smg_jax._xla.snapshots import snapshot
from tests.helpers import key

SHAPE = 50_021, 10
IDS = np.arange(23)
GROUPS = {"learning_rate": [0.001], "batch_size": [2, 5]}


def copies_in(train):
    """The most arrays of that shape that lie on devices during the call."""
    counts = []

    def count(_):
        large = [array for array in jax.live_arrays() if array.shape == SHAPE]
        counts.append(len({array.unsafe_buffer_pointer() for array in large}))

    train(epochs=1, key=key(), on_epoch=count)
    return max(counts)


@pytest.mark.parametrize(
    "read",
    [lambda table: table, lambda table: table.astype(float), lambda table: 2 * table],
    ids=["as it is", "float64", "computed"],
)
def test_an_array_that_the_loss_closes_over(read):
    table = np.ones(SHAPE, np.float32)

    def loss(w, ids):
        return jnp.mean((jnp.take(read(table), ids, axis=0) @ w - 1) ** 2)

    problem = loss, jnp.zeros(10), IDS
    assert copies_in(lambda **kw: fit(*problem, smg(0.01), eval_data=IDS, **kw)) == 1
    options = {"cv": 5, "static": ["batch_size"]}
    assert copies_in(lambda **kw: sweep(*problem, smg, GROUPS, **options, **kw)) == 1


def test_the_host_holds_one_copy_too():
    table = np.ones((20, *SHAPE), np.float32)

    def loss(w, ids):
        return jnp.mean((jnp.take(table, ids % 20, axis=0)[:, 0] @ w - 1) ** 2)

    tracemalloc.start()
    sweep(loss, jnp.zeros(10), IDS, smg, GROUPS, static=["batch_size"], cv=5, epochs=1, key=key())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3 * table.nbytes


def test_so_does_a_callers_program():
    table = np.random.default_rng(0).random(SHAPE, np.float32)

    def loss(w, ids):
        return jnp.mean((jnp.take(2 * table, ids, axis=0) @ w - 1) ** 2)

    def search(start):
        options = {"cv": 5, "static": ["batch_size"], "epochs": 1, "key": key()}
        return sweep(loss, start, IDS, smg, GROUPS, **options).history

    trace = jax.make_jaxpr(search)(jnp.zeros(10))
    assert [np.shape(constant) for constant in trace.consts].count(SHAPE) == 1
    lines = jax.jit(search).lower(jnp.zeros(10)).as_text().splitlines()
    assert sum(len(line) > table.nbytes for line in lines) <= 1


def test_numpy_eval_data():
    held_out = np.ones(SHAPE, np.float32)
    problem = lambda w, rows: jnp.mean((rows @ w - 1) ** 2), jnp.zeros(10), held_out[:9]
    options = {"eval_data": held_out, "static": ["batch_size"]}
    assert copies_in(lambda **kw: sweep(*problem, smg, GROUPS, **options, **kw)) == 1


def test_only_arrays_with_the_same_bits_share_a_copy():
    arrays = np.zeros((4, 1000), np.float32)
    arrays[1:, 1] = -0.0, np.nan, 1
    copies = list(map(snapshot, arrays))
    assert [copy.tobytes() for copy in copies] == [array.tobytes() for array in arrays]
    assert all(snapshot(array.copy()) is copy for array, copy in zip(arrays, copies, strict=True))
    assert not np.shares_memory(copies[0], arrays)
