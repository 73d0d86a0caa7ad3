"""What a grid can vary, and reading the results."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, linear, smg, sweep
from tests import reference
from tests.helpers import assert_close, key

P = reference.LeastSquares(30)
START, OPTIONS = {"w": P.start}, {"epochs": 3, "key": key()}


def loss(params, batch, l2=0.0):
    return P.loss(params["w"], batch) + l2 * params["w"] @ params["w"]


def run(make, grid, **options):
    return sweep(loss, START, P.data, make, grid, **OPTIONS | options)


def alone(optimizer, l2=0.0, **options):
    return fit(lambda w, b: loss(w, b, l2), START, P.data, optimizer, **OPTIONS | options)


def test_a_list_of_configs_with_a_loss_option():
    configs = [{"learning_rate": 0.1, "l2": 0.3}, {"learning_rate": 0.02, "l2": 0.0}]
    runs = run(smg, configs, loss_options=["l2"], eval_data=P.data)
    assert runs.configs == configs
    for number, config in enumerate(configs):
        expected = alone(smg(config["learning_rate"]), config["l2"], eval_data=P.data)
        assert_close(runs.member(number), expected)


def test_seeds_alone_and_going_on_from_a_member():
    runs = run(lambda: smg(0.1), {}, seeds=2)
    assert runs.configs == [{}]
    rest = alone(smg(0.1), epochs=2, key=runs.keys[1], state=runs.member(0, 1).state)
    assert_close(rest.state, alone(smg(0.1), epochs=5, key=runs.keys[1]).state)
    with pytest.raises(IndexError, match="config must be below 1, got 1"):
        runs.member(1)


def test_static_values_come_back_in_order_and_resume():
    import pandas as pd

    def make(optimizer, rate):
        return optimizer(rate)

    grid = {"rate": [0.1, 0.02], "optimizer": [smg, optax.adam], "batch_size": [1, 4]}
    static, shapes = ("optimizer", "batch_size"), []
    first = run(make, grid, static=static, callback=lambda _, r: shapes.append(r["loss"].shape))
    assert shapes == [(2, 1)] * 4 * 3
    runs = run(make, grid, static=static, state=first.state)
    for number, config in enumerate(runs.configs):
        expected = alone(
            config["optimizer"](config["rate"]), batch_size=config["batch_size"], epochs=6
        )
        assert_close(runs.member(number).state, expected.state)
        assert_close(runs.history["loss"][number, 0], expected.history["loss"][3:])
    table = pd.DataFrame(runs.table())
    assert list(table) == [*grid, "seed", "diverged", "epochs_run", "loss"]
    assert table["loss"].idxmin() == runs.best()
    assert len(repr(runs)) < 300 > len(repr(runs.member(0)))


def test_epochs_can_be_static():
    runs = run(lambda: smg(0.1), {"epochs": [2, 1]}, static=["epochs"], epochs=None)
    assert np.isnan(runs.history["loss"]).tolist() == [[[False, False]], [[False, True]]]
    assert_close(runs.member(1).params, alone(smg(0.1), epochs=1).params)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda value: optax.warmup_cosine_decay_schedule(0.0, value, 10, 90),
        lambda value: optax.exponential_decay(0.1, 30, value),
    ],
)
def test_a_schedule_that_branches_falls_back(schedule):
    def make(value, beta):
        return smg(schedule(value), beta=beta)

    with pytest.warns(
        UserWarning, match=r"on 'value',.*lambda step: peak \* base\(step\)"
    ) as caught:
        runs = run(make, {"value": [0.1, 0.2], "beta": [0.0, 0.5]})
    assert len(caught) == 1
    assert_close(runs.member(3), alone(make(0.2, 0.5)))


@pytest.mark.parametrize(("name", "static"), [("batch_size", ()), ("colour", ["colour"])])
def test_a_key_that_reaches_nothing_warns(name, static):
    with pytest.warns(UserWarning, match=f"{name!r} reaches nothing") as caught:
        run(lambda rate, **_: smg(rate), {"rate": [0.1], name: [1, 2]}, static=static)
    assert len(caught) == 1


def test_best_compares_the_returned_epochs():
    def metrics(params, _):  # The first config passes 1 on its way; the second ends nearer to it.
        return {"distance": jnp.abs(params - 1)}

    options = {"metrics": metrics, "monitor": "distance", "maximize": False} | OPTIONS
    problem = lambda w, _: -w, 0.0, np.zeros(1), optax.sgd, {"learning_rate": [1.0, 0.3]}
    assert sweep(*problem, **options).best("distance") == 1
    runs = sweep(*problem, output="best", **options)
    assert (runs.best("distance"), runs.params[0, 0]) == (0, 1)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.parametrize("order", ["fisher_yates", "shuffle_once"])
def test_members_equal_fit_for_every_kind_of_key(impl, order):
    def noisy(w, batch, key):
        return P.loss(w + 0.1 * jax.random.normal(key, w.shape), batch)

    problem = noisy, P.start, P.data
    options = {"epochs": 3, "order": order, "with_key": True, "output": "sampled"}
    grid, own = {"learning_rate": [0.01, 0.1]}, jax.random.key(0, impl=impl)
    runs = sweep(*problem, smg, grid, key=own, seeds=2, **options)
    assert_close(runs.member(1, 1), fit(*problem, smg(0.1), key=runs.keys[1], **options))
    options = {"epochs": 3, "order": order, "loss": "squared"}
    runs = linear.sweep(*P.data, grid, key=own, seeds=2, **options)
    assert_close(
        runs.member(1, 1), linear.fit(*P.data, learning_rate=0.1, key=runs.keys[1], **options)
    )


def test_linear_sweeps_take_lists_seeds_and_static_values():
    labels, options = P.y > 0, OPTIONS | {"learning_rate": 0.1}
    configs = [
        {"loss": "softmax"},
        {"loss": "logistic", "l2": 0.1},
        {"loss": "softmax", "beta": 0.2},
    ]
    runs = linear.sweep(P.X, labels, configs, static=["loss"], **options)
    for number, config in enumerate(configs):
        assert_close(runs.member(number), linear.fit(P.X, labels, **config, **options))
    assert linear.sweep(P.X, labels, {}, seeds=2, **options).params.weights.shape == (1, 2, 3)
