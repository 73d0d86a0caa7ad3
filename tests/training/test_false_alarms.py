"""Healthy runs that must raise no alarm, beside sick ones that must."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, adaptive_smg, auto_smg, fit, linear, prox, smg, sweep
from tests import reference
from tests.helpers import assert_close, ends_early, key

P = reference.LeastSquares(8)
OPTIONS = {"epochs": 4, "key": key(), "batch_size": 4}
# No epoch is better than the first, so the run stops after the second.
EARLY = {"patience": 1, "min_delta": 9.0, "output": "best", "eval_data": P.data}


def train(optimizer, loss=P.loss, start=P.start, data=P.data, **options):
    return fit(loss, start, data, optimizer, **OPTIONS | options)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, jax.disable_jit])
@pytest.mark.parametrize("optimizer", [auto_smg(4), adaptive_smg(4, initial_rate=1.0)])
@ends_early
def test_a_healthy_fit_under_debug_nans(mode, optimizer):
    with jax.debug_nans(), mode():
        plain = train(optimizer, epochs=1)
        result = train(optimizer, state=plain.state, **EARLY)
        assert (result.stopped, result.epochs_run) == (True, 2)
        assert "stopped" in repr(result)


def test_healthy_sweeps_and_transformations_under_debug_nans():
    grid = {"learning_rate": [0.01, 0.1, 0.2], "batch_size": [4]}
    options = {"epochs": 4, "key": key(), "static": ["batch_size"], "halving": 2, **EARLY}
    one_rate = {"learning_rate": 0.1, "key": key()}
    with jax.debug_nans():
        runs = sweep(P.loss, P.start, P.data, smg, grid, chunk_size=2, **options)
        assert runs.member(runs.best()).epochs_run == runs.table()[2]["epochs_run"] == 2
        assert sweep(P.loss, P.start, P.data, smg, grid, state=runs, **options).stopped.all()
        mapped = jax.vmap(lambda rate: train(smg(rate), **EARLY).epochs_run)(jnp.array([0.1, 0.2]))
        assert mapped.tolist() == [2, 2]
        lanes = linear.sweep(P.X, P.y > 0, {"epochs": [1, 2]}, static="epochs", **one_rate)
        assert lanes.member(0).epochs_run == 1


def test_a_real_nan_is_still_found():
    def loss(w, batch):
        return P.loss(w, batch) + jnp.log(-jnp.abs(w[0]))

    with jax.debug_nans():
        with pytest.raises(FloatingPointError, match=r"the loss.*disable_jit") as caught:
            train(smg(0.1), loss, **EARLY)
        with jax.disable_jit(), pytest.raises(FloatingPointError, match="encountered in log"):
            train(smg(0.1), loss, state=caught.value.result.state, **EARLY)
        with pytest.raises(FloatingPointError, match=r"history\['root'\]"):
            train(smg(0.1), metrics=lambda w, _: {"root": jnp.sqrt(-w @ w)})
        with pytest.raises(FloatingPointError):
            jax.vmap(lambda rate: train(smg(rate), loss).params)(jnp.ones(2))


def test_our_optimizers_make_no_nan_step_by_step():
    for optimizer in auto_smg(3, 1), adaptive_smg(3, 1, weight_decay=0.1, prox=prox.l1(0.1)):
        with jax.debug_nans():
            state = optimizer.init(P.start)
            for grads in 0 * P.start, P.start:
                updates, state = optimizer.update(grads, state, P.start, value=1.0)
        assert (updates * P.start < 0).all()


WARM = np.float32([1, -2, 3])
EXACT = P.X, P.X @ WARM
BOX = prox.projection(optax.projections.projection_box, -0.5, 0.5)


@pytest.mark.parametrize(
    ("optimizer", "donate"),
    [
        (smg(0.5, prox=prox.l1(0.1)), False),
        (smg(0.5, prox=prox.l1(0.1)), True),
        (optax.chain(optax.clip(1.0), smg(0.5, prox=BOX)), False),
        (auto_smg(9, prox=prox.l1(0.1)), False),
        (adaptive_smg(9, prox=prox.l1(0.1)), False),
    ],
)
def test_a_warm_start_whose_loss_rises_as_its_penalty_falls(optimizer, donate):
    result = train(optimizer, start=jnp.array(WARM), data=EXACT, epochs=9, donate=donate)
    assert result.history["loss"][-1] > 1e-3 > P.loss(WARM, EXACT)


def test_a_warm_sweep_over_a_penalty():
    def make(strength):
        return smg(0.5, prox=prox.l1(strength))

    runs = sweep(P.loss, WARM, EXACT, make, {"strength": [0.1, 9.0]}, **OPTIONS)
    assert_close(runs.params[1, 0], np.zeros(3))


@pytest.mark.parametrize("optimizer", [smg(30.0), optax.adamw(0.3)])
def test_a_wrecked_warm_start_still_warns(optimizer):
    with pytest.warns(ConvergenceWarning, match="Training went wrong"):
        train(optimizer, start=WARM + 1e-3, data=EXACT)


@pytest.mark.parametrize("donate", [False, True])
def test_sorted_rows_with_a_short_last_batch(donate):
    """The first 64 rows begin at their optimum, and must give way to the other 36."""
    data = np.float32([0] * 64 + [10] * 36)
    options = {"epochs": 20, "key": key(), "batch_size": 64, "donate": donate}
    result = fit(lambda w, x: jnp.mean((w - x) ** 2), 0.0, data, smg(0.1), **options)
    assert result.params == pytest.approx(3.6, abs=0.4)


def test_an_outlier_alone_in_the_last_batch():
    """It makes up a 65th of the history's loss, as of the data's."""
    data = np.float32([1] * 64 + [30])
    options = {"epochs": 2, "key": key(), "batch_size": 64, "order": "incremental"}
    result = fit(lambda w, x: jnp.mean((w - x) ** 2), 0.0, data, smg(1e-3), **options)
    assert result.history["loss"][-1] == pytest.approx(np.mean(data**2), rel=0.01)


def test_each_config_is_judged_from_its_own_start():
    def loss(w, batch, offset):
        return P.loss(w, batch) + offset

    grid = [{"learning_rate": 1e30, "offset": 0.0}, {"learning_rate": 0.1, "offset": 99.0}]
    runs = sweep(loss, P.start, P.data, smg, grid, loss_options=["offset"], **OPTIONS)
    assert runs.diverged[:, 0].tolist() == [True, False]
    assert not runs.blew_up.any()


def test_the_table_marks_a_member_that_blew_up():
    runs = sweep(P.loss, P.start, P.data, smg, {"learning_rate": [0.1, 30.0, 1e30]}, **OPTIONS)
    flags = [(row["blew_up"], row["diverged"]) for row in runs.table()]
    assert flags == [(False, False), (True, False), (False, True)]


def test_a_start_at_the_optimum_is_no_blow_up():
    data = P.X, P.X @ P.start + 1e-7 * P.y
    options = {"epochs": 60, "key": key(), "batch_size": 4}
    result = fit(P.loss, P.start, data, optax.adam(1e-5), **options)
    assert 4 * P.loss(P.start, data) < result.history["loss"][-1] < 1e-8
    runs = sweep(P.loss, P.start, data, optax.adam, {"learning_rate": [1e-5, 1.0]}, **options)
    assert runs.blew_up.ravel().tolist() == [False, True]


def test_a_resumed_run_is_compared_with_its_state():
    far, grid = P.start + 100, {"learning_rate": [1e-3, 3e-3]}
    result = train(smg(1e-3), state=train(smg(1e-3), start=far).state)
    assert result.history["loss"][-1] > 100 * P.loss(P.start, P.data)
    runs = sweep(P.loss, far, P.data, smg, grid, **OPTIONS)
    for state in runs, runs.state:
        assert not sweep(P.loss, P.start, P.data, smg, grid, state=state, **OPTIONS).blew_up.any()
    with pytest.warns(ConvergenceWarning, match="Training went wrong"):
        train(smg(20.0), state=result.state, epochs=2)


def test_a_member_that_blew_up_stays_marked():
    def run(epochs, **options):
        grid, options = {"learning_rate": [0.01, 30.0]}, OPTIONS | options | {"epochs": epochs}
        return sweep(P.loss, P.start, P.data, optax.adam, grid, **options)

    assert run(1, state=run(4)).blew_up.ravel().tolist() == [False, True]
