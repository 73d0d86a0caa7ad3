"""A sweep's objective, its table, and sweeps that go on or fail late."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import linear, smg, sweep
from smg_jax.sweeps import parts
from tests.helpers import assert_close, key

RATES = [0.01, 0.1, 0.3]


def loss(w, _):
    """From 0, SGD is at 1 − (1 − rate)^t after t epochs."""
    return jnp.sum((w - 1) ** 2) / 2


def run(grid=None, make=optax.sgd, start=0.0, rows=1, **options):
    grid = grid or {"learning_rate": RATES}
    return sweep(loss, start, np.zeros(rows), make, grid, **{"epochs": 9, "key": key()} | options)


def dice(w, _):
    return {"dice": -((w - 0.6) ** 2)}


def test_the_result_remembers_its_objective():
    runs = pickle.loads(pickle.dumps(run(metrics=dice, monitor="dice", maximize=True)))
    assert (runs.best("dice"), runs.best("dice", maximize=False), runs.best("loss")) == (1, 0, 2)
    assert runs.best() == 1
    assert "highest dice" in repr(runs)


def test_the_table_has_the_returned_epoch():
    runs = run(metrics=dice, monitor="dice", maximize=True, output="best")
    scores = -((0.4 - (1 - np.array(RATES)[:, None]) ** np.arange(1, 10)) ** 2)
    columns = {name: [row[name] for row in runs.table()] for name in runs.table()[0]}
    assert columns["best_epoch"] == (scores.argmax(axis=1) + 1).tolist() == [9, 9, 3]
    assert columns["best_dice"] == pytest.approx(scores.max(axis=1), abs=1e-6)
    assert columns["dice"] == columns["best_dice"]
    assert columns["best_loss"][2] == pytest.approx(0.7**6 / 2)
    assert "best_epoch" not in run(patience=3).table()[0]


def test_no_column_is_lost():
    grid = {"seed": [7], "config_seed": [8], "best_epoch": [9]}

    def make(**values):
        return optax.sgd(sum(values.values()) / 240)

    def metrics(*_):
        return {"seed": 1.0, "final_seed": 2.0, "epoch": 3.0}

    row = run(grid, make, metrics=metrics, output="best", seeds=2).table()[1]
    expected = {"seed": 1, "config_config_seed": 7, "config_seed": 8, "best_epoch": 9}
    expected |= {"final_final_seed": 1, "final_seed": 2, "epoch": 3}
    assert expected.items() <= row.items()
    assert len(row) == 3 + 3 + 4 + 1 + 4  # The grid, the flags, the finals, and the best epoch's.


@pytest.mark.parametrize("output", ["last", "best"])
@pytest.mark.parametrize("direction", [1, -1])
def test_ties_go_to_the_lower_loss(direction, output):
    """The score is 0 everywhere at both cuts."""
    grid = {"learning_rate": np.geomspace(1e-3, 0.15, 9)[::direction]}
    options = {
        "rows": 2,
        "metrics": lambda w, _: {"f1": w > 0.9},
        "monitor": "f1",
        "maximize": True,
    }
    halved = run(grid, halving=3, output=output, **options)
    assert halved.member(halved.best("f1")).history["f1"][-1] == 1
    tied = run(grid, epochs=2, output=output, **options)
    assert tied.configs[tied.best("f1")]["learning_rate"] == 0.15


def test_patience_holds_across_calls():
    options = {"metrics": dice, "monitor": "dice", "maximize": True, "output": "best"}
    whole, first = (run(epochs=epochs, patience=2, **options) for epochs in (9, 6))
    assert first.stopped[:, 0].tolist() == [False, False, True]
    with pytest.warns(UserWarning, match=r"1 of 3 members.*not trained.*_replace\(best=None\)"):
        second = run(epochs=3, patience=2, state=first.state, **options)
    assert_close(second.state, whole.state)
    assert second.stopped.tolist() == whole.stopped.tolist()
    assert second.epochs_run[:, 0].tolist() == [3, 3, 0]
    assert second.table()[2]["best_dice"] == whole.table()[2]["best_dice"]
    assert run(epochs=3, patience=4, state=first.state, **options).epochs_run[2, 0] == 2
    traced = jax.jit(lambda state: run(epochs=3, patience=2, state=state, **options).state)
    assert_close(traced(first.state), whole.state)


def test_a_member_that_stopped_in_an_earlier_call_can_still_win():
    options = {"metrics": dice, "monitor": "dice", "maximize": True, "patience": 1}
    grid = {"learning_rate": [0.01, 0.6]}
    with pytest.warns(UserWarning, match="not trained"):
        assert run(grid, state=run(grid, **options).state, **options).best("dice") == 1


def test_a_metric_that_is_nan_in_some_seeds():
    def init(own):
        return jnp.sign(jax.random.normal(own))

    def metrics(w, _):
        return {"some": jnp.sqrt(w), "all": jnp.nan}

    runs = run(start=None, init_params=init, metrics=metrics, seeds=6, epochs=1)
    count = np.sum(runs.params < 0)
    with pytest.raises(ValueError, match=f"some seeds of each config, {count} of 18 members"):
        runs.best("some", maximize=True)
    with pytest.raises(ValueError, match="NaN in every config"):
        runs.best("all", maximize=True)


def test_a_default_does_not_hide_a_name_of_the_model():
    options = {"start": None, "init_params": lambda _, width=8: jnp.zeros(width)}
    message = r"init_params takes 'width'.*static=\['width'\]"
    with pytest.raises(ValueError, match=message):
        run({"width": [2, 4]}, lambda width: smg(1 / width), **options)


def test_epochs_given_twice():
    with pytest.raises(ValueError, match="epochs is both in the grid and an option"):
        run({"learning_rate": RATES, "epochs": [2, 3]}, static="epochs")
    with pytest.raises(ValueError, match="epochs is both in the grid and an option"):
        linear.sweep(
            [[1.0]], [1.0], {"epochs": [2]}, static="epochs", epochs=9, key=key(), learning_rate=1
        )


def by_depth(**options):
    def metrics(w, _):
        return {"array": w, "list": list(w), "dict": {f"layer {i}": x for i, x in enumerate(w)}}

    grid = {"depth": [1, 3], "learning_rate": [0.1, 0.5]}
    options |= {"static": ["depth"], "init_params": lambda _, depth: jnp.zeros(depth)}
    return run(grid, start=None, metrics=metrics, **options)


@pytest.mark.parametrize("options", [{}, {"halving": 2, "first_cut": 4, "output": "best"}])
def test_a_metric_for_each_layer(options):
    runs, curve = by_depth(**options), 1 - 0.5 ** np.arange(1, 9)
    shallow, deep = (jax.tree.map(lambda x: x[:8], runs.member(i).history) for i in (1, 3))
    assert runs.history["array"].shape == (4, 1, 9, 3)
    assert_close(shallow["array"], np.c_[curve, np.full((8, 2), np.nan)], equal_nan=True)
    assert_close(deep["array"], np.c_[curve, curve, curve])
    assert_close((shallow["list"], deep["list"]), ([curve], [curve] * 3))
    assert_close(deep["dict"]["layer 2"], curve)
    assert (runs.best(), len(runs.table())) == (1, 4)


def test_a_failure_to_stack_the_members_carries_them(monkeypatch):
    def out_of_memory(*_, **__):
        raise MemoryError

    monkeypatch.setattr(parts, "rearranged", out_of_memory)
    with pytest.raises(MemoryError) as caught:
        run(chunk_size=2)
    runs = caught.value.result
    assert runs.member(runs.best()).params == pytest.approx(1 - 0.7**9)
