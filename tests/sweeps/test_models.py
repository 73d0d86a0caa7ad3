"""Sweeps over the model's shape, and grid values that must be static."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from tests import reference
from tests.helpers import assert_close, key

P = reference.LeastSquares(24)
OPTIONS = {"epochs": 4, "key": key(), "batch_size": 4}
GRID = {"width": [1, 3], "learning_rate": [1e-3, 0.2]}


def loss(w, batch):
    return P.loss(w, (batch[0][:, : len(w)], batch[1]))


@pytest.mark.parametrize(
    "init", [lambda _, width: jnp.ones(width), lambda _, **k: jnp.ones(k["width"])]
)
def test_each_width_equals_its_own_fit(init):
    runs = sweep(loss, None, P.data, smg, GRID, static=["width"], init_params=init, **OPTIONS)
    for number, config in enumerate(runs.configs):
        alone = fit(
            loss, jnp.ones(config["width"]), P.data, smg(config["learning_rate"]), **OPTIONS
        )
        assert_close(runs.member(number), alone)
    assert runs.best() == np.argmin([row["loss"] for row in runs.table()])


def test_widths_compete_in_halving():
    options = {"static": ["width"], "init_params": lambda _, width: jnp.ones(width), **OPTIONS}
    whole, halved = (sweep(loss, None, P.data, smg, GRID, halving=k, **options) for k in (None, 2))
    assert sorted(halved.epochs_run[:, 0].tolist()) == [1, 1, 2, 4]
    assert_close(halved.member(halved.best()), whole.member(halved.best()))


def test_a_width_that_is_not_static_or_changes_nothing():
    options = {"init_params": lambda _, width: jnp.ones(3), **OPTIONS}
    with pytest.raises(ValueError, match=r"init_params takes 'width'.*static=\['width'\]"):
        sweep(loss, None, P.data, smg, GRID, **options)
    with pytest.warns(UserWarning, match="'width' reaches nothing"):
        sweep(loss, None, P.data, smg, GRID, static=["width"], **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda w, k: w[:k].sum(),
        lambda w, k: jnp.ones((k, 3)).sum(0) @ w,
        lambda w, k: {1: 0.1, 2: 1.0}[k] * w[0],
    ],
)
def test_an_integer_that_the_loss_needs_as_a_value(use):
    def run(**options):
        grid = {"k": [1, 2], "learning_rate": [0.1]}
        problem = (lambda w, b, k: P.loss(w, b) + use(w, k)), P.start, P.data
        return sweep(*problem, smg, grid, loss_options=["k"], **OPTIONS, **options)

    with pytest.raises(ValueError, match=r"grid's 'k' is traced.*static=\['k'\]"):
        run()
    assert len(set(run(static=["k"]).params[:, 0, 0:2].sum(axis=1).tolist())) == 2


def test_the_count_of_multi_steps():
    def make(k, rate):
        return optax.MultiSteps(optax.sgd(rate), k)

    with pytest.raises(ValueError, match=r"grid's 'k' is traced.*static=\['k'\]"):
        sweep(P.loss, P.start, P.data, make, {"k": [1, 2], "rate": [0.1]}, **OPTIONS)


def test_an_error_of_the_losss_own_stays_as_it_is():
    with pytest.raises(KeyError, match="typo"):
        sweep(lambda w, b: {}["typo"], P.start, P.data, smg, {"learning_rate": [0.1]}, **OPTIONS)
