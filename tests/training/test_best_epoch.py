"""Calls in which the wrong epoch could count as the best."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from tests.helpers import key


def loss(w, batch):
    return jnp.mean((w - batch) ** 2)


OLD = np.linspace(-0.1, 0.1, 8, dtype="f4")
NEW = 10 * OLD + 4


def train(data, validate=False, start=1.0, **options):
    options = {"epochs": 5, "key": key(), "output": "best"} | options
    return fit(loss, start, data, smg(0.1), **options | ({"eval_data": data} if validate else {}))


@pytest.mark.parametrize("validate", [False, True])
def test_a_best_epoch_from_other_data(validate):
    state = train(OLD, validate).state
    with pytest.warns(UserWarning, match=r"earlier call.*about 16.*_replace\(best=None\)"):
        assert abs(train(NEW, validate, state=state).params) < 0.1
    afresh = train(NEW, validate, state=state._replace(best=None))
    assert afresh.params == pytest.approx(4, abs=0.3)


def test_patience_from_other_data():
    options = {"output": "last", "patience": 2}
    with pytest.warns(UserWarning, match="earlier call"):
        assert train(NEW, state=train(OLD, **options).state, **options).epochs_run <= 2


def test_an_earlier_best_on_the_same_data_is_no_news():
    options = {"start": -3.0, "eval_data": OLD + 1}  # Training passes its optimum in epoch 2.
    first = train(NEW, **options)
    assert train(NEW, state=first.state, **options).params == first.params


def test_a_sweep_from_other_data():
    def run(data, **options):
        grid = {"learning_rate": [0.05, 0.1]}
        return sweep(loss, 1.0, data, smg, grid, epochs=5, key=key(), output="best", **options)

    state = run(OLD).state
    with pytest.warns(UserWarning, match="earlier call"):
        run(NEW, state=state)
    assert np.all(run(NEW, state=state._replace(best=None)).params > 3)


def test_validation_that_nothing_monitors():
    options = {"metrics": lambda w, data: {"error": loss(w, data)}, "validate": True}
    with pytest.warns(UserWarning, match="training loss.*monitor=.*'error'"):
        train(NEW, **options)
    train(NEW, monitor="loss", **options)
    train(NEW, output="last", **options)


@pytest.mark.parametrize("name", ["accuracy", "val_acc", "F1"])
def test_a_score_without_a_direction(name):
    options = {"metrics": lambda w, data: {name: -loss(w, data)}, "monitor": name}
    with pytest.warns(UserWarning, match="maximize=True") as caught:
        worst = train(NEW, **options)
    assert len(caught) == worst.state.best.epoch == 1
    assert train(NEW, maximize=False, **options).params == worst.params
    assert train(NEW, maximize=True, **options).state.best.epoch > 1


def test_the_best_config_by_a_score():
    options = {"metrics": lambda w, _: {"auc": w}, "epochs": 1, "key": key()}
    runs = sweep(loss, 0.0, NEW, smg, {"learning_rate": [0.01, 0.1]}, **options)
    with pytest.warns(UserWarning, match="maximize=True"):
        assert runs.best("auc") == 0


@pytest.mark.parametrize(("min_delta", "best", "run"), [(0, 9, 9), (0.05, 4, 6), (0.24, 1, 3)])
def test_min_delta(min_delta, best, run):
    """The value is 4^−t after epoch t: 0.25, 0.0625, 0.0156, 0.0039. Small gains add up."""
    options = {"eval_data": np.zeros(1), "patience": 2, "min_delta": min_delta}
    result = fit(loss, 1.0, np.zeros(1), optax.sgd(0.25), epochs=9, key=key(), **options)
    assert (result.state.best.epoch, result.epochs_run) == (best, run)


def test_a_negative_min_delta_is_refused():
    with pytest.raises(ValueError, match="min_delta must be finite and at least 0, got -1"):
        train(NEW, min_delta=-1)
