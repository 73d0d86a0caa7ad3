"""Patience, halving, `best` and the repr all compare by the same value."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, linear, sweep
from tests.helpers import key

GRID = {"learning_rate": [0.01, 0.1, 0.3]}
# After 9 epochs the three rates are at 0.09, 0.61 and 0.96 on their way from 0 to 1.
DATA, HELD_OUT = np.ones(1), np.full(1, 0.6)


def loss(w, batch, l2=0.0):
    return jnp.mean((w - batch) ** 2 + l2 * w**2) / 2


def r2(w, data):
    return {"r2": 1 - loss(w, data)}


def run(grid=GRID, loss=loss, **options):
    return sweep(loss, 0.0, DATA, optax.sgd, grid, **{"epochs": 9, "key": key()} | options)


@pytest.mark.parametrize("options", [{}, {"monitor": "eval_loss"}])
def test_best_ranks_by_validation(options):
    runs = run(eval_data=HELD_OUT, **options)
    assert (runs.best(), runs.best("loss")) == (1, 2)
    assert "lowest eval_loss" in repr(runs)
    assert "config 1" in repr(runs)


@pytest.mark.parametrize(
    "options", [{}, {"output": "best"}, {"halving": 3, "first_cut": 3}, {"patience": 1}]
)
def test_the_loss_is_never_maximised(options):
    with pytest.warns(UserWarning, match="monitor is missing.*'r2'") as caught:
        runs = run(metrics=r2, maximize=True, **options)
    assert len(caught) == 1
    assert runs.best() == runs.best("loss") == 2
    assert runs.params[2, 0] == pytest.approx(1 - 0.7**9)
    assert "lowest loss" in repr(runs)


def test_nor_does_fit_maximise_it():
    options = {"epochs": 9, "key": key(), "metrics": r2, "maximize": True, "output": "best"}
    with pytest.warns(UserWarning, match="monitor is missing"):
        assert fit(loss, 0.0, DATA, optax.sgd(0.1), **options).state.best.epoch == 9


def test_validation_that_best_would_pass_over():
    runs = pickle.loads(pickle.dumps(run(metrics=r2, eval_data=HELD_OUT)))
    with pytest.warns(UserWarning, match="training loss, although eval_data"):
        assert runs.best() == 2
    assert (runs.best("loss"), runs.best("r2", maximize=True)) == (2, 1)


def branching(w, batch, l2):
    return loss(w, batch, l2) if l2 else loss(w, batch)


@pytest.mark.filterwarnings("ignore:Python code branches")
@pytest.mark.parametrize("function", [loss, branching])
def test_a_swept_penalty_in_the_ranked_value(function):
    grid = {"learning_rate": [0.3], "l2": [0.0, 0.6]}
    options = {"loss_options": ["l2"], "eval_data": HELD_OUT, "loss": function}
    runs = run(grid, **options)
    for metric in None, "eval_loss", "loss":
        with pytest.warns(UserWarning, match="the swept 'l2' enters.*metrics"):
            assert runs.best(metric) == 0
    assert "config 0" in repr(runs)
    with pytest.warns(UserWarning, match="the swept 'l2' enters.*metrics"):
        run(grid, halving=2, **options)
    assert (
        run(grid, metrics=r2, monitor="r2", maximize=True, halving=2, first_cut=8, **options).best()
        == 1
    )


def test_only_the_values_that_the_option_enters_are_in_doubt():
    def with_aux(w, batch, l2):
        return loss(w, batch, l2), {"fit": loss(w, batch), "penalty": l2 * w**2}

    options = {"loss": with_aux, "has_aux": True, "loss_options": ["l2"]}
    runs = run({"learning_rate": [0.3], "l2": [0.0, 0.6]}, **options)
    assert runs.best("fit") == 0
    with pytest.warns(UserWarning, match="ranked by 'penalty'"):
        runs.best("penalty")
    assert run(GRID | {"l2": [0.1]}, **options).best() == 2


def test_a_linear_sweep_over_its_penalty():
    options = {"learning_rate": 0.1, "loss": "squared", "epochs": 9, "key": key()}
    with pytest.warns(UserWarning, match="the swept 'l2' enters"):
        assert linear.sweep([[1.0]], [1.0], {"l2": [0.0, 0.6]}, **options).best() == 0


def test_configs_with_different_monitors():
    grid = GRID | {"monitor": ["loss", "eval_loss"]}
    runs = run(grid, static="monitor", eval_data=HELD_OUT)
    with pytest.warns(UserWarning, match="differ in monitor"):
        assert runs.configs[runs.best()]["learning_rate"] == 0.1
    with pytest.raises(ValueError, match="one monitor and direction"):
        run(grid, static="monitor", eval_data=HELD_OUT, halving=2)


def test_names_are_matched_as_whole_words():
    scores = "accuracy", "val_acc", "F1", "roc_auc", "valAccuracy", "AUC", "top5 acc", "r2", "mIoU"
    others = (
        "cauchy_loss",
        "mape",
        "score_matching_loss",
        "accumulated",
        "cauchy",
        "precision_error",
    )
    runs = run(metrics=lambda w, _: dict.fromkeys(scores + others, w))
    doubted = []
    for name in scores + others:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            runs.best(name)
        doubted += [name] * len(caught)
    assert tuple(doubted) == scores
