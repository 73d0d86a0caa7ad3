"""Patience, halving, `best` and the repr all compare by the same value."""

import pickle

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


@pytest.mark.parametrize("options", [{}, {"monitor": "loss"}])
def test_the_loss_is_never_maximised(options):
    with pytest.raises(ValueError, match=r"maximize is True, but monitor.*'r2'"):
        run(metrics=r2, maximize=True, **options)
    with pytest.raises(ValueError, match="maximize is True, but monitor"):
        fit(loss, 0.0, DATA, epochs=9, key=key(), metrics=r2, maximize=True, **options)


def test_validation_that_best_would_pass_over():
    runs = pickle.loads(pickle.dumps(run(metrics=r2, eval_data=HELD_OUT)))
    with pytest.raises(ValueError, match="training loss would decide, although eval_data"):
        runs.best()
    with pytest.raises(ValueError, match="needs the key of a score"):
        runs.best(maximize=True)
    assert (runs.best("loss"), runs.best("r2", maximize=True)) == (2, 1)
    assert repr(runs).endswith("history: loss, r2")


def branching(w, batch, l2):
    return loss(w, batch, l2) if l2 else loss(w, batch)


@pytest.mark.filterwarnings("ignore:Python code branches")
@pytest.mark.parametrize(("function", "static"), [(loss, []), (loss, ["l2"]), (branching, [])])
def test_a_swept_penalty_in_the_ranked_value(function, static):
    grid = {"learning_rate": [0.3], "l2": [0.0, 0.6]}
    options = {"loss_options": ["l2"], "eval_data": HELD_OUT, "loss": function, "static": static}
    runs = run(grid, **options)
    with pytest.raises(ValueError, match=r"the swept 'l2' enters.*metrics"):
        runs.best()
    assert runs.best("eval_loss") == run(grid, monitor="eval_loss", **options).best() == 0
    with pytest.raises(ValueError, match=r"the swept 'l2' enters.*metrics") as caught:
        run(grid, halving=2, **options)
    assert caught.value.result is None
    scored = {"metrics": r2, "monitor": "r2", "maximize": True}
    assert run(grid, halving=2, first_cut=8, **scored, **options).best() == 1


def test_only_the_values_that_the_option_enters_are_in_doubt():
    grid = {"learning_rate": [0.3], "l2": [0.0, 0.6]}
    options = {"loss_options": ["l2"], "eval_data": HELD_OUT}
    assert run(grid, metrics=lambda w, data: {"eval_loss": loss(w, data)}, **options).best() == 1
    with pytest.raises(ValueError, match="the swept 'l2' enters"):
        run(grid, metrics=lambda w, data, l2: {"eval_loss": loss(w, data, l2)}, **options).best()
    assert run(GRID | {"l2": [0.1]}, loss_options=["l2"]).best() == 2


def test_a_linear_sweep_over_its_penalty():
    options = {"learning_rate": 0.1, "loss": "squared", "epochs": 9, "key": key()}
    runs = linear.sweep([[1.0]], [1.0], {"l2": [0.0, 0.6]}, **options)
    with pytest.raises(ValueError, match="the swept 'l2' enters"):
        runs.best()
    assert runs.best("loss") == 0


def test_configs_with_different_monitors():
    grid = GRID | {"monitor": ["loss", "eval_loss"]}
    runs = run(grid, static="monitor", eval_data=HELD_OUT)
    with pytest.raises(ValueError, match="differ in monitor"):
        runs.best()
    assert runs.configs[runs.best("eval_loss")]["learning_rate"] == 0.1
    with pytest.raises(ValueError, match="one monitor and direction"):
        run(grid, static="monitor", eval_data=HELD_OUT, halving=2)


def test_only_a_loss_or_an_error_has_a_known_direction():
    lower = "cauchy_loss", "valLoss", "top5 error", "logloss", "Error/test"
    unknown = "accuracy", "ndcg", "rmse", "glossary", "neg_log_loss"
    runs = run(metrics=lambda w, _: dict.fromkeys(lower + unknown, w))
    assert [runs.best(name) for name in lower] == [0] * len(lower)
    for name in unknown:
        with pytest.raises(ValueError, match="does not say whether higher is better"):
            runs.best(name)
        assert runs.best(name, maximize=True) == 2
