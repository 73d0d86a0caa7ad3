import functools
import pickle
import signal

import jax
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, auto_smg, fit, linear, nasg, smg, sweep
from tests import reference
from tests.ecosystem.resumable import P, halfway, hand_loop, train, train_linear
from tests.helpers import (
    FIXTURES,
    assert_close,
    assert_same_bits,
    code_blocks,
    key,
    orders_of,
    run_page,
    run_python,
)


@pytest.fixture(scope="module")
def killed_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    run_python("-m", "tests.ecosystem.resumable", folder, status=-signal.SIGKILL)
    return folder


def resume(library, folder):
    import orbax.checkpoint as ocp
    from flax import serialization

    template = jax.tree.map(jax.numpy.zeros_like, halfway())
    if library == "flax":
        saved = serialization.from_bytes(template, (folder / "state.msgpack").read_bytes())
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            saved = checkpointer.restore(folder / "orbax", template)
    return {
        "fit": train(2, saved["fit"]),
        "nasg": train(2, saved["nasg"], nasg(0.1)),
        "linear": train_linear(2, saved["linear"]),
        "loop": hand_loop(50, saved["loop"]),
    }


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_a_killed_run_resumes_in_another_process_with_the_same_bits(killed_run, library):
    whole = {"fit": train(5), "nasg": train(5, optimizer=nasg(0.1)), "linear": train_linear(5)}
    assert_same_bits(resume(library, killed_run), whole | {"loop": hand_loop(50)})


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_checkpoints_of_format_1_still_resume(library):
    runs, orders = resume(library, FIXTURES / "checkpoint-v1"), orders_of(key(), 5, 10)
    ends = reference.algorithm_1(P.gradient, P.start, orders, 0.1)[0][1:]
    assert_close([runs["fit"].params, runs["loop"]["params"]], [ends[-1]] * 2)
    assert_close(runs["fit"].average, ends.mean(axis=0))
    assert_close(runs["nasg"].params, reference.nasg(P.gradient, P.start, orders, 0.1)[1])
    lazy = reference.algorithm_1(
        P.gradient, np.zeros(3), orders_of(key(), 5, 10, "fisher_yates"), 0.1
    )
    assert_close(runs["linear"].params.weights, lazy[0][-1])


def test_a_loop_can_stop_at_any_step():
    from flax import serialization

    whole = hand_loop(21)
    for step in range(21):
        saved = serialization.to_bytes(hand_loop(step))
        assert_same_bits(hand_loop(21, serialization.from_bytes(hand_loop(0), saved)), whole)


def test_pickled_results_of_format_1_open_whole_and_resume():
    old = pickle.loads((FIXTURES / "results-v1.pickle").read_bytes())
    options = {"epochs": 2, "key": key()}
    for name, order in ("sweep", "reshuffle"), ("linear_sweep", "fisher_yates"):
        runs, start = old[name], P.start if name == "sweep" else np.zeros(3)
        ends = reference.algorithm_1(P.gradient, start, orders_of(key(), 5, 10, order), 0.1)[0]
        assert (runs.best(), runs.table()[-1]["learning_rate"]) == (1, 0.1)
        assert "config 1" in repr(runs)
        for result in old[name.removesuffix("_sweep").replace("sweep", "fit")], runs.member(1):
            assert "finished after 3 epochs" in repr(pickle.loads(pickle.dumps(result)))
            if name == "sweep":
                output = "last" if result.state.average is None else "average"
                problem = P.loss, P.start, P.data, smg(0.1)
                more = fit(*problem, state=result.state, output=output, **options)
                assert_close(more.state.params, ends[5])
            else:
                assert_close(result.params.predict(P.X), P.X @ ends[3])
                more = linear.fit(
                    *P.data, learning_rate=0.1, loss="squared", state=result.state, **options
                )
                assert_close(more.params.weights, ends[5])
    expected = reference.nasg(P.gradient, P.start, orders_of(key(), 3, 10), 0.1)[1]
    assert_close(old["nasg"].params, expected)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_results_states_and_estimators_of_format_2_open_whole_and_go_on():
    from flax import serialization
    from sklearn.base import clone

    old = pickle.loads((FIXTURES / "results-v2.pickle").read_bytes())
    options = {"key": key(), "output": "best", "patience": 9}
    run = functools.partial(fit, P.loss, P.start, P.data, auto_smg(5), **options)
    whole = run(epochs=5).state
    restored = serialization.from_bytes(whole, (FIXTURES / "state-v2.msgpack").read_bytes())
    for state in old["auto"].state, restored:
        assert_close(run(epochs=2, state=state).state, whole, 1e-4)
    assert [row["epochs_run"] for row in old["sweep"].table()] == [3] * 4
    assert old["sweep"].configs[old["sweep"].best()]["rate"] == 0.1
    solved = jax.tree.map(np.asarray, old["solve"])
    assert (solved.converged, solved.method) == (True, "shuffled epochs")
    again = linear.solve(*P.data, loss="squared", l2=0.1, start=solved.params)
    assert_close(again.params.weights, solved.params.weights, 1e-3)
    for name, y in ("regressor", P.y), ("classifier", P.y > 0):
        before = old[name].predict(P.X)
        assert_close(clone(old[name]).fit(P.X, y).predict(P.X), before, 1e-3)
        assert_close(old[name].fit(P.X, y).predict(P.X), before, 1e-3)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_results_of_format_3_open_whole():
    old = pickle.loads((FIXTURES / "results-v3.pickle").read_bytes())
    halved = jax.tree.map(lambda x: x, old["halved"])
    assert (halved.dropped, halved.best(), halved.monitor) == ((0, 2, 3), 1, None)
    assert [row["epochs_run"] for row in halved.table()] == [2, 2, 4, 4, 1, 1, 1, 1]
    assert [row["best_epoch"] for row in halved.table()] == halved.state.best.epoch.ravel().tolist()
    assert "lowest loss" in repr(halved)
    assert [old["widths"].member(config).params.shape for config in (0, 1)] == [(1,), (3,)]
    problem = {"loss": "softmax", "l2": 0.1, "fit_intercept": True}
    again = linear.solve(P.X, np.arange(10) % 3, start=old["solve"].params, **problem)
    assert_close(again.params, old["solve"].params, 1e-3)
    before = old["regressor"].predict(P.X)
    assert_close(old["regressor"].fit(P.X, np.c_[P.y, -P.y]).predict(P.X), before, 1e-3)


def test_sweeps_of_format_4_open_whole_and_go_on():
    old = pickle.loads((FIXTURES / "results-v4.pickle").read_bytes())
    patient = jax.tree.map(lambda x: x, old["patient"])
    assert patient.best() == np.argmin(patient.history["eval_loss"][:, 0, -1])
    assert old["scored"].best() == np.argmax(old["scored"].state.best.metrics["r2"])
    assert old["unmonitored"].best() == np.argmin(old["unmonitored"].history["loss"][:, 0, -1])
    assert "lowest loss" in repr(old["unmonitored"])

    def run(epochs, **options):
        problem = P.loss, P.start, P.data, smg, patient.configs[::-1]
        return sweep(*problem, epochs=epochs, key=key(), batch_size=2, **options)

    options = {"eval_data": reference.LeastSquares(10, seed=1).data, "patience": 1}
    assert_close(run(2, state=patient, **options).state, run(6, **options).state)
    options = {"halving": 2, "first_cut": 2}
    more, whole = run(2, state=old["halved"], **options), run(6, **options)
    assert (more.dropped, more.best()) == (whole.dropped, whole.best())
    assert_close(more.params, whole.params)


def test_adaptive_runs_of_format_3_go_on_to_the_optimum():
    from flax import serialization

    optimizers = {
        "plain": adaptive_smg(60),
        "injected": optax.inject_hyperparams(adaptive_smg)(60, 5),
    }

    def run(name, state=None):
        options = {"epochs": 40, "key": key(), "batch_size": 2, "state": state}
        return fit(P.loss, P.start, P.data, optimizers[name], **options)

    templates = {name: run(name).state for name in optimizers}
    states = serialization.from_bytes(templates, (FIXTURES / "state-v3.msgpack").read_bytes())
    pickled = pickle.loads((FIXTURES / "results-v3.pickle").read_bytes())["adaptive"].state
    smg_state, own = pickled.opt_state
    collapsed = pickled._replace(opt_state=(smg_state, own._replace(damping=0 * own.damping)))
    lowest = P.loss(np.linalg.lstsq(*P.data)[0], P.data)
    for name, state in [*states.items(), ("plain", pickled), ("plain", collapsed)]:
        assert P.loss(run(name, state).params, P.data) == pytest.approx(lowest, rel=1e-3)


def test_the_pages_checkpoint_manager_is_killed_and_resumed():
    script = code_blocks("docs/checkpoints.md", "python")[0]
    save = "manager.save(int(result.state.epoch), args=ocp.args.StandardSave(result.state))"
    kill = "; manager.wait_until_finished(); result.state.epoch == 3 and os.kill(os.getpid(), 9)"
    assert save in script
    run_python("-c", "import os\n" + script.replace(save, save + kill), status=-signal.SIGKILL)
    page = run_page("docs/checkpoints.md")
    assert (page.done, page.result.epochs_run) == (3, 7)
    assert_same_bits(page.result.state, page.train(10).state)
