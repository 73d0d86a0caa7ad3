"""Calls in which the wrong epoch could count as the best."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from tests.helpers import assert_close, assert_same_bits, key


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
    for own in state, state._replace(best=None):
        assert train(NEW, validate, state=own).params == pytest.approx(4, abs=0.3)


def test_a_best_epoch_that_stays_best_has_its_present_score():
    first = train(NEW, start=-3.0, eval_data=OLD + 1)
    best = train(NEW, state=first.state, eval_data=OLD + 0.99).state.best
    assert best.params == first.params
    assert_close(best.metrics["eval_loss"], loss(first.params, OLD + 0.99))


@pytest.mark.parametrize("validate", [False, True])
def test_patience_from_other_data(validate):
    options = {"output": "last", "patience": 2, "validate": validate}
    resumed = train(NEW, state=train(OLD, **options).state, **options)
    assert resumed.state.best.epoch > 5
    assert resumed.params == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"output": "last", "patience": 9}])
def test_on_the_same_data_a_split_run_keeps_its_best_epoch(options):
    options = options | {"start": -3.0, "eval_data": OLD + 1}  # Training passes its optimum early.
    second = train(NEW, state=train(NEW, epochs=3, **options).state, epochs=2, **options)
    assert second.state.best.epoch < 3
    assert_same_bits(second.state, train(NEW, **options).state)


def test_a_sweep_from_other_data():
    def run(data, **options):
        grid = {"learning_rate": [0.05, 0.1]}
        return sweep(loss, 1.0, data, smg, grid, epochs=5, key=key(), output="best", **options)

    first = run(OLD)
    for state in first, first.state:
        assert np.all(run(NEW, state=state).params > 3)


def test_validation_that_nothing_monitors():
    options = {"metrics": lambda w, data: {"error": loss(w, data)}, "validate": True}
    with pytest.raises(ValueError, match=r"training loss would decide.*'error'.*monitor="):
        train(NEW, **options)
    train(NEW, monitor="loss", **options)
    train(NEW, output="last", **options)


@pytest.mark.parametrize("name", ["accuracy", "ndcg"])
def test_a_score_without_a_direction(name):
    options = {"metrics": lambda w, data: {name: -loss(w, data)}, "monitor": name}
    with pytest.raises(ValueError, match=f"{name}.*maximize=True"):
        train(NEW, **options)
    assert train(NEW, maximize=False, **options).state.best.epoch == 1
    assert train(NEW, maximize=True, **options).state.best.epoch > 1


@pytest.mark.parametrize(("min_delta", "best", "run"), [(0, 9, 9), (0.05, 4, 6), (0.24, 1, 3)])
def test_min_delta(min_delta, best, run):
    """The value is 4^−t after epoch t: 0.25, 0.0625, 0.0156, 0.0039. Small gains add up."""
    options = {"eval_data": np.zeros(1), "patience": 2, "min_delta": min_delta}
    result = fit(loss, 1.0, np.zeros(1), optax.sgd(0.25), epochs=9, key=key(), **options)
    assert (result.state.best.epoch, result.epochs_run) == (best, run)


def test_a_negative_min_delta_is_refused():
    with pytest.raises(ValueError, match="min_delta must be finite and at least 0, got -1"):
        train(NEW, min_delta=-1)


@pytest.mark.parametrize("how", ["data", "closure", "jit", "older state"])
def test_other_data_is_known_although_its_loss_is_only_a_little_higher(how):
    old, new = 10 * OLD, 11 * OLD + 0.3

    def run(rows, state=None):
        options = {"epochs": 5, "key": key(), "batch_size": 8, "output": "best", "state": state}
        if how != "closure":
            return fit(loss, 0.0, rows, smg(0.3), **options)
        return fit(lambda w, i: loss(w, jnp.take(rows, i)), 0.0, np.arange(8), smg(0.3), **options)

    state = run(old).state
    if how == "older state":  # It has no checksum.
        state = state._replace(output_weight=jnp.float32(5))
    assert 1 < loss(state.params, new) / loss(state.params, old) < 2
    result = (jax.jit(run) if how == "jit" else run)(new, state)
    assert result.params == pytest.approx(0.3, abs=0.05)


def test_so_it_is_for_patience_whose_best_epoch_is_not_the_last():
    options = {"output": "last", "patience": 3, "batch_size": 8, "start": 0.0}
    state = train(10 * OLD, min_delta=0.01, **options).state
    assert state.best.epoch < state.epoch
    assert train(10 * OLD + 0.5, state=state, **options).epochs_run == 5


@pytest.mark.parametrize("options", [{}, {"output": "last", "patience": 9}])
def test_the_same_data_is_known_although_its_loss_has_doubled(options):
    """A best epoch's loss is a mean along its way. Here its end is far worse, by its last row."""
    data = np.float32([0] * 30 + [1])

    def run(epochs, state=None):
        given = {"key": key(), "output": "best", "order": "incremental", "state": state} | options
        return fit(loss, 0.0, data, optax.sgd(0.45), epochs=epochs, **given).state

    first, whole = run(2), run(4)
    assert loss(first.params, data) > 2 * first.best.metrics["loss"]
    assert_same_bits(run(2, first), whole)
