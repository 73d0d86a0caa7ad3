import jax
import numpy as np

import smg_jax
from tests import reference
from tests.helpers import assert_close, assert_same_bits, orders_of, run_page


def test_the_grain_loader_reproduces_fit():
    page = run_page("docs/scaling.md#Data larger than memory")
    assert isinstance(page.X, np.memmap)
    problem = page.loss_fn, np.zeros(4, np.float32), (np.array(page.X), np.array(page.y))
    expected = smg_jax.fit(*problem, page.optimizer, epochs=3, key=page.key, batch_size=64)
    assert_close((page.params, page.state), (expected.params, expected.state.opt_state))


def test_the_checkpoint_page_restores_with_flax():
    page = run_page("docs/checkpoints.md")
    assert_same_bits(page.restored, jax.device_get(page.result.state))


def test_heavy_ball_on_one_shuffle():
    page = run_page("docs/optimizer.md")
    (X, y), w, momentum = jax.device_get(page.data), np.zeros(3), np.zeros(3)
    for (row,) in reference.batches(orders_of(page.key, 5, 100, "shuffle_once").ravel(), 1):
        momentum = 0.5 * momentum + 0.5 * X[row] * (X[row] @ w - y[row])
        w = w - 0.01 * momentum
    assert_close(page.heavy_ball_result.params, w)
