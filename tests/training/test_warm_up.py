"""Patience and warnings while the rate of adaptive_smg is still warming up."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, adaptive_smg, fit, prox, sweep
from tests import reference
from tests.helpers import assert_same_bits, key

PATIENT = {"patience": 5, "min_delta": 1e-3}
WARNING = "found its level.*initial_rate"


def three(w, _):
    return (w - 3) ** 2


def train(optimizer, epochs, **options):
    return fit(three, 0.0, np.zeros(1), optimizer, epochs=epochs, key=key(), **options)


def chained(**options):
    return optax.chain(optax.clip(1.0), adaptive_smg(**options))


@pytest.mark.parametrize("epochs", [1000, 10**6])
@pytest.mark.parametrize("patience", [1, 5])
@pytest.mark.parametrize("optimizer", [adaptive_smg(), chained(precondition=True)])
def test_patience_waits_for_the_rate_and_then_stops(optimizer, patience, epochs):
    result = train(optimizer, epochs, patience=patience, min_delta=1e-3, output="best")
    assert result.stopped
    assert result.params == pytest.approx(3, abs=0.2)


def test_epochs_of_the_warm_up_in_which_a_score_stands_still_do_not_count():
    def metrics(w, _):
        return {"error": jnp.float32(w < 2.5)}

    result = train(adaptive_smg(), 1000, patience=5, metrics=metrics, monitor="error")
    assert result.state.best.metrics["error"] == 0
    assert result.epochs_run == result.state.best.epoch + 5


def test_the_best_epoch_is_never_given_up_for_a_worse_one():
    def metrics(w, _):
        return {"error": jnp.abs(w - 0.01)}

    result = train(adaptive_smg(), 1000, metrics=metrics, monitor="error", output="best", **PATIENT)
    assert result.state.best.metrics["error"] == np.nanmin(result.history["error"])


def test_so_it_is_in_a_sweep_that_is_resumed_and_under_vmap():
    def run(epochs, **options):
        problem = three, 0.0, np.zeros(1), lambda rate: adaptive_smg(1000, initial_rate=rate)
        options |= {"metrics": lambda w, _: {"error": w}, "monitor": "error", "patience": 5}
        return sweep(*problem, {"rate": [1e-4, 1.0]}, epochs=epochs, key=key(), **options)

    whole = run(1000)
    assert whole.epochs_run[0, 0] > 100 > whole.epochs_run[1, 0]
    assert_same_bits(run(980, state=run(20)).state, whole.state)
    ends = jax.vmap(lambda rate: train(adaptive_smg(initial_rate=rate), 1000, **PATIENT).params)
    assert ends(jnp.array([1e-4, 1e-6])).tolist() == pytest.approx([3, 3], abs=0.2)


@pytest.mark.parametrize("batch_size", [8, 240])
@pytest.mark.parametrize("off", [0, 0.01])
def test_a_warm_start_runs_out_of_patience_soon(batch_size, off):
    P = reference.LeastSquares(240, 4)
    data = P.X, P.X.sum(axis=1) + 0.5 * P.y
    optimum = np.linalg.lstsq(*data)[0]
    start, options = optimum * np.float32(1 + off), {"key": key(), "batch_size": batch_size}
    result = fit(P.loss, start, data, adaptive_smg(), epochs=100, **options, **PATIENT)
    assert result.epochs_run < 30
    assert P.loss(result.params, data) < 1.01 * P.loss(optimum, data)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (adaptive_smg, {}),
        (chained, {"donate": True}),
        (lambda **rate: adaptive_smg(5, prox=prox.l1(1e-3), **rate), {}),
    ],
)
def test_a_run_that_ends_in_its_warm_up_says_so(build, options):
    with pytest.warns(ConvergenceWarning, match=WARNING):
        assert train(build(), 5, **options).params < 1
    assert train(build(initial_rate=0.6), 5, **options).params == pytest.approx(3, rel=0.4)


def test_so_does_one_that_is_stopped_in_it():
    with pytest.warns(ConvergenceWarning, match=WARNING):
        train(adaptive_smg(), 1000, stop=lambda _, state: state.epoch == 3)


def test_a_sweep_says_so_only_if_no_config_did_better():
    def run(*rates):
        return sweep(three, 0.0, np.zeros(1), chained, {"initial_rate": rates}, epochs=5, key=key())

    with pytest.warns(ConvergenceWarning, match=WARNING):
        run(1e-5, 1e-4)
    assert run(1e-4, 0.6).best() == 1


@pytest.mark.parametrize("epochs", [16, 20, 30])
def test_a_short_run_that_arrives_says_nothing(epochs):
    assert train(adaptive_smg(), epochs).params == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("epochs", [1, 2, 5])
def test_nor_does_the_first_call_of_a_split_run(epochs):
    assert train(adaptive_smg(100), epochs).params < 0.01
