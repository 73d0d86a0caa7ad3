"""Winners by a key, histories in long form, and whole numbers in a grid."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import smg, sweep
from tests import reference
from tests.helpers import assert_close, key

P = reference.LeastSquares(12)
GRID = {"method": ["smg", "sgd"], "rate": [1e-3, 0.1, 1e30]}


def run(grid=GRID, **options):
    def build(method, rate):
        return {"smg": smg, "sgd": optax.sgd}[method](rate)

    options = {"epochs": 3, "key": key(), "seeds": 2, "static": ["method"]} | options
    return sweep(P.loss, P.start, P.data, build, grid, **options)


def test_each_method_has_its_winner():
    runs = run()
    assert runs.best(by="method") == {"smg": 1, "sgd": 4}
    assert runs.best("loss", "method", maximize=True) == {"smg": 0, "sgd": 3}
    with pytest.warns(UserWarning, match=r"no winner for rate in \[1e\+30\]"):
        assert list(runs.best(by="rate")) == [1e-3, 0.1]
    with pytest.raises(ValueError, match="by names 'methd'"):
        runs.best(by="methd")


def test_curves_have_the_epochs_that_ran_and_count_on_from_earlier_calls():
    import pandas as pd

    options = {"metrics": lambda w, _: {"epoch": w[0], "weights": w}}
    first = run(**options)
    second = run(state=first, epochs=2, **options)
    curves = pd.DataFrame(first.curves() + second.curves())
    assert not curves["diverged"].any()
    assert "weights" not in curves
    whole, kept = run(epochs=5, **options), np.array([0, 1, 3, 4])
    curves = curves.sort_values(["method", "rate", "seed"], ascending=[0, 1, 1], kind="stable")
    assert curves["epoch"].tolist() == [1, 2, 3, 4, 5] * 8
    for column, name in ("loss", "loss"), ("metric_epoch", "epoch"):
        assert_close(curves[column].to_numpy(), whole.history[name][kept].ravel())


def test_one_bar_covers_all_groups_and_rounds(capsys):
    run(epochs=9, halving=3, progress=True)
    bar = capsys.readouterr().err
    assert bar.count("\n") == 1
    assert "epoch 9/9" in bar.splitlines()[-1]


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        (lambda n: n**2, [1000, 100_000]),
        (lambda n: n * n * n, [5, 2000]),
        (lambda n: 10**n, [2, 12]),
        (lambda n: n + n, [1, 2**30]),
        (lambda n: n * 86_400 // 7, [1, 30_000]),
    ],
)
def test_arithmetic_on_whole_numbers_does_not_wrap_around(formula, values):
    def loss(w, batch, n):
        return w * formula(n) + 0 * batch.sum()

    arguments = loss, 1.0, np.ones(1), lambda: smg(0.0), {"n": values}
    runs = sweep(*arguments, loss_options=["n"], epochs=1, key=key())
    assert [row["loss"] for row in runs.table()] == pytest.approx(list(map(formula, values)))


def test_a_whole_number_that_fits_stays_one():
    def loss(w, batch, n):
        return w * jnp.arange(50.0)[n * n + 1] + 0 * batch.sum()

    arguments = loss, 1.0, np.ones(1), lambda: smg(0.0), {"n": [2, 5]}
    runs = sweep(*arguments, loss_options=["n"], epochs=1, key=key())
    assert [row["loss"] for row in runs.table()] == [5, 26]
