import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import auto_smg, fit, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, key, orders_of

P = reference.LeastSquares(200, 5)
OPTIMUM = np.linalg.lstsq(P.X, P.y)[0]


def gap(w):
    return P.loss(np.float64(w), P.data) - P.loss(np.float64(OPTIMUM), P.data)


def train(scale=1.0, offset=0.0, optimizer=None, **options):
    constants = jnp.array([scale, offset])

    def loss(w, batch):
        return constants[0] * P.loss(w, batch) + constants[1]

    options = {"epochs": 30, "key": key(), "batch_size": 4} | options
    return fit(loss, P.start, P.data, optimizer or auto_smg(30), **options)


def test_it_comes_near_the_best_of_ten_constant_rates():
    def lowest_gap(factory, grid):
        options = {"epochs": 30, "key": key(), "batch_size": 4, "seeds": 8}
        runs = sweep(P.loss, P.start, P.data, factory, grid, **options)
        return min(np.mean(list(map(gap, seeds))) for seeds in runs.params)

    tuned = lowest_gap(smg, {"learning_rate": np.geomspace(1e-3, 1, 10)})
    assert lowest_gap(lambda: auto_smg(30), {}) < 2 * tuned


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_changes_no_bit(scale):
    assert_same_bits(train(scale).params, train().params)


@pytest.mark.parametrize("offset", [-1e3, -0.6, 1.0, 1e3])
@pytest.mark.parametrize("batch_size", [4, 200])
def test_an_offset_or_negative_loss_still_converges(offset, batch_size):
    assert gap(train(offset=offset, batch_size=batch_size).params) < 1e-3 * gap(P.start)


def test_a_loss_that_starts_at_zero_moves():
    result = fit(lambda w, _: w * w - 2 * w, 0.0, np.zeros(5), auto_smg(20), epochs=20, key=key())
    assert result.params == pytest.approx(1, abs=0.01)


def test_a_zero_gradient_leaves_everything_finite_and_recovers():
    resting = train(0.0, epochs=2, optimizer=auto_smg(30))
    assert_same_bits(resting.params, P.start)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(resting))
    assert gap(train(epochs=28, optimizer=auto_smg(30), state=resting.state).params) < 1e-3


def test_past_its_epochs_it_goes_on():
    short, long = (train(optimizer=auto_smg(1), epochs=epochs) for epochs in (1, 30))
    assert gap(long.params) < gap(short.params) / 10
    assert optax.tree.get(long.state.opt_state, "learning_rate") > 0


def test_a_stopped_run_resumes_with_the_same_bits():
    def stop_early(result):
        if result.epochs_run == 11:
            raise StopIteration

    assert_same_bits(train(epochs=19, state=train(on_epoch=stop_early).state).state, train().state)


def test_a_chained_hand_loop_equals_fit_and_shows_its_rate():
    optimizer, w = optax.chain(optax.identity(), auto_smg(3, 50)), P.start

    @jax.jit
    def step(w, state, rows):
        value, grads = jax.value_and_grad(P.loss)(w, (jnp.take(P.X, rows, 0), jnp.take(P.y, rows)))
        updates, after = optimizer.update(grads, state, value=value)
        return w + updates, after, (updates, (state[1][0].anchor + grads) / 2)

    state = optimizer.init(w)
    for rows in orders_of(key(), 3, 200).reshape(-1, 4):
        w, state, (update, direction) = step(w, state, rows)
    assert_close(w, train(epochs=3, optimizer=auto_smg(3)).params, 1e-3)
    assert_close(update, -optax.tree.get(state, "learning_rate") * direction)


def test_a_guarded_nan_batch_does_not_spoil_the_rate():
    data, optimizer = (
        (P.X, np.concatenate([[np.nan], P.y[1:]])),
        optax.chain(optax.zero_nans(), auto_smg(30)),
    )
    result = fit(P.loss, P.start, data, optimizer, epochs=30, key=key())
    rest = P.X[1:], P.y[1:]
    assert P.loss(np.float64(result.params), rest) < P.loss(np.linalg.lstsq(*rest)[0], rest) + 1e-4


def test_a_missing_value_shows_the_call():
    optimizer = auto_smg(1, 1)
    with pytest.raises(ValueError, match=r"update\(grads, state, params, value=loss\)"):
        optimizer.update(P.start, optimizer.init(P.start))


def test_apply_if_finite_keeps_an_infinite_step_out_and_zero_nans_does_not():
    def step(optimizer):
        return optimizer.update(jnp.array([jnp.inf]), optimizer.init(jnp.ones(1)), value=1.0)[0]

    assert step(optax.apply_if_finite(auto_smg(3, 2), 5)) == 0
    assert not jnp.isfinite(step(optax.chain(optax.zero_nans(), auto_smg(3, 2))))
