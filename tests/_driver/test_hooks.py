import jax
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, stop_on_anchor_norm, sweep
from tests import reference
from tests.helpers import assert_close, key, orders_of

P = reference.LeastSquares(30)
PROBLEM = P.loss, P.start, P.data


def test_callback_and_progress_work_under_jit(capsys):
    seen = []

    def callback(epoch, record):
        seen.append((epoch, float(record["loss"])))

    options = {"epochs": 3, "callback": callback, "progress": True}
    result = jax.jit(lambda key: fit(*PROBLEM, smg(0.1), key=key, **options))(key())
    jax.effects_barrier()
    assert seen == list(zip([1, 2, 3], result.history["loss"].tolist(), strict=True))
    bar = capsys.readouterr().err
    assert "epoch 3/3" in bar
    assert bar.count("\n") == 1


def test_stopping_on_the_anchor_norm():
    orders, calls = orders_of(key(), 40, 30), []
    runs = [reference.algorithm_1(P.gradient, P.start, orders[:t], 0.02) for t in range(1, 41)]
    due = next(t for t, (_, anchor) in enumerate(runs, 1) if np.linalg.norm(anchor) <= 0.05)
    options = {"stop": stop_on_anchor_norm(0.05), "callback": lambda epoch, _: calls.append(epoch)}
    result = fit(*PROBLEM, smg(0.02), epochs=40, key=key(), **options)
    jax.effects_barrier()
    assert 1 < due == result.epochs_run == result.state.epoch == len(calls)
    assert (bool(result.stopped), bool(result.diverged)) == (True, False)
    assert_close(result.params, runs[due - 1][0][-1])
    assert np.isnan(result.history["loss"][due:]).all()


def test_no_step_runs_after_the_stop():
    steps = []

    def loss(w, batch):
        jax.debug.callback(lambda: steps.append(1))
        return P.loss(w, batch)

    options = {"epochs": 50, "key": key(), "batch_size": 1}
    fit(loss, P.start, P.data, smg(0.1), stop=lambda _, s: s.epoch == 2, **options)
    jax.effects_barrier()
    assert len(steps) == 2 * 30


def test_members_stop_on_their_own_and_best_reads_their_last_epoch():
    grid, shapes = {"learning_rate": [1e-5, 0.1]}, []
    goal = 0.8 * P.loss(P.start, P.data)
    result = sweep(
        *(*PROBLEM, smg, grid),
        epochs=9,
        key=key(),
        seeds=2,
        stop=lambda record, _: record["loss"] < goal,
        callback=lambda _, record: shapes.append(record["loss"].shape),
    )
    jax.effects_barrier()
    assert result.stopped.tolist() == [[False, False], [True, True]]
    assert result.epochs_run[1].max() < 9
    assert result.best() == 1
    assert shapes == [(2, 2)] * 9


def test_the_anchor_rule_needs_smg():
    with pytest.raises(ValueError, match="contains smg"):
        fit(*PROBLEM, optax.sgd(0.1), epochs=1, key=key(), stop=stop_on_anchor_norm(0.1))
