"""Cross-validation, against `fit` on each fold's rows."""

import functools
import pickle
import signal

import jax
import numpy as np
import pytest

from smg_jax import epoch_order, fit, smg, sweep
from smg_jax._driver import host_run
from smg_jax._driver.host_run import HostRun
from smg_jax._xla.threads import at_once
from smg_jax.shuffling.keys import Stream, stream_key
from tests import reference
from tests.helpers import FIXTURES, assert_close, assert_same_bits, in_both_forms, key, on_cpu

P = reference.LeastSquares(23)
RATES = [1e-3, 0.03, 0.1, 0.5]


def run(grid=None, **options):
    options = {"epochs": 6, "key": key(), "batch_size": 4, "cv": 3} | options
    return sweep(P.loss, P.start, P.data, smg, grid or {"learning_rate": RATES}, **options)


def alone(runs, config, seed, fold, **options):
    data, held_out = ((P.X[rows], P.y[rows]) for rows in runs.folds[fold])
    options = {
        "epochs": 6,
        "batch_size": 4,
        "key": runs.keys[seed],
        "eval_data": held_out,
    } | options
    return fit(P.loss, P.start, data, smg(runs.configs[config]["learning_rate"]), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"patience": 1, "output": "best"},
        {"order": "balanced"},
        {"metrics": lambda w, data: {"error": abs(data[0] @ w - data[1]).max()}},
    ],
    ids=lambda options: " ".join(options),
)
@in_both_forms
def test_a_member_equals_fit_on_its_fold(options):
    runs = run(seeds=2, **options)
    assert runs.history["loss"].shape == (4, 2, 3, 6)
    for member in (0, 0, 0), (3, 1, 1), (2, 1, 2):
        assert_close(runs.member(*member), alone(runs, *member, **options), 1e-4, equal_nan=True)
        assert not runs.diverged[member]


def test_shuffled_folds_hold_out_each_row_once_and_follow_the_key():
    folds = run(epochs=1).folds
    assert [len(fold.held_out) for fold in folds] == [8, 8, 7]
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(23))
    assert all(sorted(np.concatenate(fold)) == list(range(23)) for fold in folds)
    assert not np.array_equal(run(epochs=1, key=key(1)).folds[0].held_out, folds[0].held_out)


def test_the_host_draws_the_folds_that_a_device_would():
    order = epoch_order(stream_key(key(), Stream.FOLDS), 0, 23, "fisher_yates")
    expected = [np.sort(part) for part in np.array_split(np.asarray(order), 3)]
    assert_same_bits([fold.held_out for fold in run(epochs=1).folds], expected)


def test_a_bootstrap_may_repeat_its_training_rows():
    runs = run(cv=[([0, 0, 1, 5, 5], [2, 3])])
    assert_close(runs.member(2).params, alone(runs, 2, 0, 0).params)


@pytest.mark.usefixtures("accelerator")
def test_an_accelerator_runs_folds_of_one_size_at_once_and_each_round_as_one_chunk(monkeypatch):
    widths, compile = [], HostRun.compile

    def noting(run):
        widths.append(run._status.diverged.shape)
        return compile(run)

    monkeypatch.setattr(HostRun, "compile", noting)
    heard = []
    run(halving=2, first_cut=2, callback=lambda epoch, record: heard.append(record["loss"].shape))
    assert widths == [(4, 1, 2), (4, 1, 1), (2, 1, 2), (2, 1, 1), (1, 1, 2), (1, 1, 1)]
    assert heard == [(4, 1)] * 6 + [(2, 1)] * 6 + [(1, 1)] * 6


def test_the_pairs_of_a_splitter_or_masks():
    from sklearn.model_selection import TimeSeriesSplit

    runs = run(cv=TimeSeriesSplit(2).split(P.X))
    assert_close(runs.folds[1], type(runs.folds[1])(np.arange(16), np.arange(16, 23)))
    assert_close(runs.member(1, fold=1), alone(runs, 1, 0, 1))
    masked = run(cv=[(np.arange(23) < 16, np.arange(23) >= 16)])
    assert_close(masked.member(1), runs.member(1, fold=1))


def test_choices_use_the_mean_over_folds_and_seeds():
    runs, halved = run(seeds=2), run(seeds=2, halving=2, first_cut=3)
    means = np.mean(runs.history["eval_loss"], axis=(1, 2))
    assert runs.best() == means[:, -1].argmin() != runs.best("loss")
    assert halved.dropped == tuple(sorted(means[:, 2].argsort()[2:]))
    assert_close(halved.params[halved.best()], runs.params[halved.best()])
    assert "4 configs × 2 seeds × 3 folds" in repr(runs)
    assert f"lowest eval_loss: {means[:, -1].min():.5f}"[:-1] in repr(runs)
    for row in runs.table():
        member = RATES.index(row["learning_rate"]), row["seed"], row["fold"]
        assert row["eval_loss"] == runs.history["eval_loss"][*member, -1]
    assert (len(runs.table()), len(runs.curves())) == (24, 24 * 6)


@pytest.mark.parametrize("order", ["reshuffle", "balanced"])
@in_both_forms
def test_a_split_search_equals_a_whole_one(order):
    search = functools.partial(run, order=order, halving=2, first_cut=2, output="best")
    first, whole = pickle.loads(pickle.dumps(search(epochs=3))), search()
    second = search({"learning_rate": RATES[::-1]}, epochs=3, state=first, cv=first.folds)
    assert second.configs[second.best()] == whole.configs[whole.best()]
    for config, fold in np.ndindex(4, 3):
        assert_close(second.member(3 - config, 0, fold).state, whole.member(config, 0, fold).state)
    plain = functools.partial(run, order=order)
    assert_close(plain(epochs=3, state=plain(epochs=3).state).params, plain().params)


def test_a_cross_validation_of_format_7_goes_on():
    old = pickle.loads((FIXTURES / "results-v7.pickle").read_bytes())["folded"]
    assert_close(run(epochs=3, state=old).state, run().state)


def test_stored_sweeps_answer_as_they_did_and_go_on():
    old = pickle.loads((FIXTURES / "results-v7.pickle").read_bytes())["folded"]
    means = np.mean(old.history["loss"][..., -1], axis=(1, 2))
    assert old.scores is None
    assert [row["loss"] for row in old.summary()] == pytest.approx(means)
    assert old.best("loss") == means.argmin()

    scored = pickle.loads((FIXTURES / "results-v8.pickle").read_bytes())["scored"]
    assert_close(scored.scores, run(epochs=4, output="best").scores)
    more, whole = run(epochs=2, output="best", state=scored), run(output="best")
    assert_close(more.summary(), whole.summary())


@in_both_forms
def test_static_values_whose_states_differ():
    grid = {"learning_rate": RATES[1:3], "output": ["last", "average"]}
    runs = run(grid, epochs=4, static=["output"])
    runs = run(grid, epochs=2, static=["output"], state=runs)
    assert_close(runs.member(3, 0, 2).state, alone(runs, 3, 0, 2, output="average").state)


def test_hooks_and_errors_get_results_with_folds(capsys):
    def interrupt(result):
        assert result.diverged.shape == (4, 1, 3)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run(on_epoch=interrupt)
    assert_close(caught.value.result.params, run(epochs=1, progress=True).params)
    bar = capsys.readouterr().err
    assert (bar.count("\n"), "epoch 1/1" in bar) == (1, True)


def test_under_jit():
    traced = jax.jit(lambda key: run(key=key, cv=2))(key())
    assert_same_bits(traced.folds, run(cv=2).folds)
    assert_close(traced.history, run(cv=2).history)


@on_cpu
def test_folds_of_one_size_share_a_program_and_all_share_the_data(monkeypatch):
    programs, buffers, compile = {}, set(), HostRun.compile

    def noting(run):
        programs[run] = compile(run)
        buffers.update(x.unsafe_buffer_pointer() for x in run._arrays if x.size >= 1000)
        return programs[run]

    monkeypatch.setattr(HostRun, "compile", noting)
    large = reference.LeastSquares(601)
    sweep(P.loss, P.start, large.data, smg, {"learning_rate": [0.01]}, epochs=1, key=key(), cv=5)
    assert (len(programs), len(set(programs.values())), len(buffers)) == (5, 2, 1)


@pytest.fixture
def widths(monkeypatch):
    """How many stretches of epochs ran at the same time, on a machine with two cores."""
    seen = []
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    monkeypatch.setattr(
        host_run, "at_once", lambda calls: seen.append(len(calls)) or at_once(calls)
    )
    return seen


@pytest.mark.parametrize("is_x64", [False, True])
@on_cpu
def test_folds_run_at_the_same_time_with_the_bits_of_taking_turns(is_x64, widths, monkeypatch):
    with jax.enable_x64(is_x64):
        together = run()
        assert max(widths) == 2
        widths.clear()
        monkeypatch.setenv("SMG_JAX_PLAIN", "threads")
        assert_same_bits(together.state, run().state)
        assert max(widths) == 1


@pytest.mark.parametrize("options", [{"chunk_size": 4}, {"callback": lambda *_: None}])
def test_folds_take_turns_to_save_memory_or_keep_a_callbacks_order(options, widths):
    run(**options)
    assert max(widths) == 1


@on_cpu
def test_folds_take_turns_if_the_loss_calls_lapack(widths):
    def loss(w, batch):
        return P.loss(w, batch) + jax.numpy.linalg.cholesky(jax.numpy.diag(1 + w**2)).sum()

    sweep(
        loss,
        P.start,
        P.data,
        smg,
        {"learning_rate": [0.01]},
        epochs=1,
        key=key(),
        cv=[([0, 1], [2])] * 2,
        batch_size=2,
    )
    assert widths == [1, 1]


@on_cpu
def test_ctrl_c_keeps_the_work_of_all_folds_that_were_running(widths, monkeypatch):
    def interrupted(calls):
        signal.raise_signal(signal.SIGINT)
        return at_once(calls)

    expected = run(epochs=1)
    monkeypatch.setattr(host_run, "at_once", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert caught.value.result.epochs_run[0, 0].tolist() == [1, 1, 0]
    assert_close(caught.value.result.params[:, :, :2], expected.params[:, :, :2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eval_data": P.data}, "cv and eval_data are both given"),
        ({"cv": 1}, "from 2 to the data's 23 rows"),
        ({"cv": 24}, "no fold is empty"),
        ({"cv": iter([])}, "no folds"),
        ({"cv": [[0, 1, 2]]}, "must be a pair"),
        ({"cv": [([0, 1], [])]}, "held-out rows of fold 0 of cv are empty"),
        ({"cv": [([0, 23], [1])]}, "training rows of fold 0 .* include 23"),
        ({"cv": [([0], [-1])]}, "out of range"),
        ({"cv": [([0], [1]), ([0, 1, 2], [2, 3])]}, "Fold 1 .* 1 of its held-out rows, such as 2"),
        ({"cv": [([0.5], [1])]}, "list of row numbers"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_splitter_is_refused_with_the_remedy():
    from sklearn.model_selection import KFold

    with pytest.raises(ValueError, match=r"pass splitter\.split"):
        run(cv=KFold(3))


def test_going_on_with_other_folds_is_refused():
    from sklearn.model_selection import KFold

    first = run(epochs=1)
    for cv in None, 2, KFold(3).split(P.X):
        with pytest.raises(ValueError, match="other folds"):
            run(state=first, cv=cv)
    with pytest.raises(ValueError, match="not from a sweep with 2 folds"):
        run(state=first.state, cv=2)
