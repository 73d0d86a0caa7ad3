"""Interrupting, saving and resuming a run, and choosing its best epoch."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smg_jax import ConvergenceWarning, fit, linear, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, compilations, key, orders_of

P = reference.LeastSquares(30)
HELD_OUT = reference.LeastSquares(1030, seed=1).data
GRID = {"learning_rate": [0.1, 0.01, 0.02]}
RUNS = {
    "fit": lambda **options: fit(P.loss, P.start, P.data, smg(0.1), key=key(), **options),
    "sweep": lambda **o: sweep(P.loss, P.start, P.data, smg, GRID, key=key(), chunk_size=2, **o),
    "linear.fit": lambda **o: linear.fit(
        *P.data, loss="squared", learning_rate=0.1, key=key(), **o
    ),
    "linear.sweep": lambda **o: linear.sweep(*P.data, GRID, loss="squared", key=key(), **o),
}
train = RUNS["fit"]


@pytest.fixture(params=RUNS)
def run(request):
    return RUNS[request.param]


def test_ctrl_c_keeps_the_work_so_far(run):
    run(epochs=1)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(epochs=5_000_000)
    finally:
        signal.signal(signal.SIGINT, previous)
    so_far = caught.value.result
    done = int(np.max(so_far.epochs_run))
    assert 0 < done == so_far.history["loss"].shape[-1] < 5_000_000
    whole = run(epochs=done)
    first = (0,) * so_far.epochs_run.ndim
    assert_same_bits(*(jax.tree.map(lambda x: x[first], r.state) for r in (so_far, whole)))


def test_on_epoch_sees_results_that_stay_valid_and_can_stop(run):
    seen = []

    def on_epoch(result):
        seen.append(result)
        if len(seen) == 3:
            raise StopIteration

    result, whole = run(epochs=5, on_epoch=on_epoch), run(epochs=2)
    assert_same_bits((seen[1].state, seen[1].history), (whole.state, whole.history))
    assert np.all(result.stopped)
    assert np.all(result.epochs_run == 3)
    assert np.isnan(result.history["loss"][..., 3:]).all()
    assert_same_bits(run(epochs=1, state=seen[1].state).state, result.state)


@pytest.mark.parametrize("hook", ["on_epoch", "callback"])
def test_a_hooks_exception_keeps_its_type(run, hook):
    def fail(*_):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        run(epochs=5, **{hook: fail})
    assert np.max(caught.value.result.epochs_run) == 1


def test_hooks_and_epoch_counts_compile_nothing_and_have_all_run(run):
    run(epochs=2)
    seen = []
    with compilations() as programs:
        run(epochs=200, callback=lambda epoch, _: seen.append(epoch))
    assert not programs
    assert set(seen) == set(range(1, 201))


def test_on_epoch_under_jit_is_refused():
    with pytest.raises(ValueError, match="on_epoch needs Python"):
        jax.jit(lambda: train(epochs=1, on_epoch=print))()


@pytest.mark.parametrize("size", [258, 600])
@pytest.mark.usefixtures("optimised")
def test_direct_and_traced_runs_have_the_same_bits(size):
    problem = reference.LeastSquares(size, 20)

    def run(start, data, key, rate):
        return fit(problem.loss, start, data, smg(rate), epochs=5, key=key, batch_size=1)

    arguments = problem.start, problem.data, key(), 0.05
    assert_same_bits(jax.jit(run)(*arguments), run(*arguments))


def expected_curve(epochs):
    ends = reference.algorithm_1(P.gradient, P.start, orders_of(key(), epochs, 30), 0.1)[0][1:]
    return ends, np.array([P.loss(w, HELD_OUT) for w in ends])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_patience_and_the_best_epoch(wrap):
    ends, losses = expected_curve(40)
    due = next(t for t in range(1, 41) if t - 1 - losses[:t].argmin() == 3)
    result = wrap(lambda: train(epochs=40, eval_data=HELD_OUT, patience=3, output="best"))()
    assert (result.stopped, result.epochs_run, result.state.best.epoch) == (True, due, due - 3)
    assert_close(result.history["eval_loss"][:due], losses[:due])
    assert_close((result.params, result.state.params), (ends[due - 4], ends[due - 1]))


def test_the_search_for_the_best_epoch_resumes_or_starts_late():
    def metrics(w, data):
        return {"score": -P.loss(w, data)}

    options = {"eval_data": HELD_OUT, "metrics": metrics, "monitor": "score", "maximize": True}
    options |= {"output": "best"}
    ends, losses = expected_curve(8)
    whole = train(epochs=8, **options)
    assert_close(whole.params, ends[losses.argmin()])
    assert_same_bits(
        train(epochs=2, state=train(epochs=6, **options).state, **options).state, whole.state
    )
    late = train(epochs=2, state=train(epochs=6).state, **options)
    assert_close(late.params, ends[6 + losses[6:].argmin()])
    assert_close(train(epochs=1, state=whole.state).params, expected_curve(9)[0][-1])


def test_a_monitored_value_that_is_always_nan_warns():
    with pytest.warns(ConvergenceWarning, match="none is the best"):
        train(epochs=2, eval_data=(P.X, np.nan * P.y), output="best")


def test_donating_deletes_the_inputs_and_changes_no_bit():
    params = jnp.array(P.start)
    result = fit(P.loss, params, P.data, smg(0.1), epochs=2, key=key(), donate=True)
    rest = train(epochs=1, state=result.state, donate=True)
    assert params.is_deleted()
    assert result.params.is_deleted()
    assert_same_bits(rest.state, train(epochs=3).state)


def test_progress_says_that_it_compiles_and_how_long_is_left(capsys):
    train(epochs=20, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert "compiling" in lines[1]
    assert "epoch 20/20" in lines[-1]
    assert " left, loss " in lines[-1]
