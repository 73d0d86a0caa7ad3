"""Tests that need eight devices. test_devices.py runs them in a process of their own."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

from smg_jax import adaptive_smg, auto_smg, fit, nasg, prox, smg, sweep
from tests.helpers import assert_close, in_both_forms, key, orders_of, run_page
from tests.reference import LeastSquares, algorithm_1, balanced_smg

COLLECTIVE = (
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit])
def mesh(request):
    return jax.make_mesh((8,), ("x",), (request.param,))


@pytest.mark.parametrize("factory", [smg, nasg])
@pytest.mark.parametrize("manual", [False, True])
def test_the_state_is_sharded_as_the_parameters_without_collectives(mesh, factory, manual):
    optimizer, values = factory(0.1, 1), jnp.arange(320_000.0).reshape(-1, 2)
    params = jax.device_put(values, NamedSharding(mesh, Spec("x")))
    init, update = optimizer.init, optimizer.update
    with jax.set_mesh(mesh):
        if manual:
            specs = jax.tree.map(lambda x: Spec("x") if x.ndim else Spec(), init(params))
            init = jax.shard_map(init, in_specs=Spec("x"), out_specs=specs)
            inputs = Spec("x"), specs, Spec("x")
            update = jax.shard_map(update, in_specs=inputs, out_specs=inputs[:2])
        states = init(params), jax.jit(init)(params)
        program = jax.jit(update).lower(params, states[0], params).compile()
        result = program(params, states[0], params)
    assert not re.findall(COLLECTIVE, program.as_text())
    for leaf in jax.tree.leaves((states, result)):
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(params.sharding, 2)
    assert_close(result, optimizer.update(values, optimizer.init(values), values))


@pytest.mark.parametrize(
    ("mesh", "how"),
    [
        (AxisType.Auto, "option"),
        (AxisType.Explicit, "sharded data"),
        (AxisType.Explicit, "ambient"),
    ],
    indirect=["mesh"],
)
def test_data_parallel_fit_equals_one_device(mesh, how):
    problem = LeastSquares(104 if how == "sharded data" else 101)

    def loss(w, batch, key):  # Dropout, and statistics over the whole batch.
        X = (batch[0] - batch[0].mean(axis=0)) * jax.random.bernoulli(key, 0.8, batch[0].shape)
        return problem.loss(w, (X, batch[1]))

    def train(data, **options):
        options |= {"batch_size": 16, "with_key": True, "key": key(), "metrics": metrics}
        return fit(loss, problem.start, data, smg(0.1), **options)

    def metrics(w, data):
        return {"full": problem.loss(w, data)}

    expected, data, options = train(problem.data, epochs=4), problem.data, {"mesh": mesh}
    if how == "sharded data":
        data, options = jax.device_put(data, NamedSharding(mesh, Spec("x"))), {}
    with jax.set_mesh(mesh) if how == "ambient" else contextlib.nullcontext():
        result = train(data, epochs=2, state=train(data, epochs=2, **options).state, **options)
    assert len(result.params.devices()) == 8
    assert_close(
        (result.params, result.history["full"]), (expected.params, expected.history["full"][2:])
    )


@pytest.mark.parametrize("factory", [auto_smg, adaptive_smg])
def test_a_rate_free_optimizer_with_a_prox_keeps_sharded_parameters_sharded(mesh, factory):
    optimizer, values = factory(5, 1, prox=prox.l1(40.0)), jnp.arange(-32.0, 32)
    params = jax.device_put(values, NamedSharding(mesh, Spec("x")))

    def two_steps(w):
        _, state = optimizer.update(w, optimizer.init(w), w, value=w.var())
        return optimizer.update(2 * w + 1, state, w, value=300.0)

    with jax.set_mesh(mesh):
        result = jax.jit(two_steps)(params)
    for leaf in jax.tree.leaves(result):
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(params.sharding, 1)
    assert_close(result, two_steps(values))


def _preconditioned_run(params):
    optimizer = adaptive_smg(8, 10, weight_decay=1e-4, precondition=True)

    def step(carry, _):
        grads = jax.tree.map(lambda w: w - 2, carry[0])
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=80)[0][0]


def test_preconditioning_sharded_parameters(mesh):
    values = [jax.random.normal(key(), (40, 16)), jnp.zeros(16)]
    params = jax.device_put(values, NamedSharding(mesh, Spec("x")))
    with jax.set_mesh(mesh):
        end = jax.jit(_preconditioned_run)(params)
        with pytest.raises(ValueError, match="precondition=True needs whole gradients"):
            jax.jit(jax.shard_map(_preconditioned_run, in_specs=Spec("x"), out_specs=Spec("x")))(
                params
            )
    assert_close(end, optax.tree.full_like(values, 2), 0.05)
    assert end[0].sharding.is_equivalent_to(params[0].sharding, 2)


def test_preconditioning_in_fit_and_sweep_on_a_mesh(mesh):
    problem, options = (
        LeastSquares(64),
        {"epochs": 40, "key": key(), "batch_size": 16, "mesh": mesh},
    )
    arguments, optimum = (
        (problem.loss, problem.start, problem.data),
        np.linalg.lstsq(*problem.data)[0],
    )

    def build(factor):
        return adaptive_smg(40, rate_factor=factor, precondition=True)

    assert_close(fit(*arguments, build(1.0), **options).params, optimum, 0.05)
    assert_close(
        sweep(*arguments, build, {"factor": [1.0, 2.0]}, **options).params[1, 0], optimum, 0.05
    )


def test_data_parallel_fit_with_auto_smg_and_a_prox(mesh):
    problem, penalty = LeastSquares(101), prox.l1(0.3)
    arguments = problem.loss, problem.start, problem.data, auto_smg(6, prox=penalty)
    options = {"epochs": 6, "key": key(), "batch_size": 16}
    assert_close(
        fit(*arguments, mesh=mesh, **options).params, fit(*arguments, **options).params, 1e-3
    )


def test_halving_on_a_mesh(mesh):
    problem, grid = LeastSquares(24), {"learning_rate": np.geomspace(1e-3, 0.1, 9)}
    arguments = problem.loss, problem.start, problem.data, smg, grid
    options = {"epochs": 9, "key": key(), "seeds": 2, "halving": 3, "output": "best"}
    spread, expected = sweep(*arguments, mesh=mesh, **options), sweep(*arguments, **options)
    assert len(spread.dropped) == 8
    assert_close(*((runs.state, runs.stopped) for runs in (spread, expected)))
    assert_close(spread.history, expected.history, equal_nan=True)


@in_both_forms
def test_balanced_orders_on_a_mesh(mesh):
    problem, rates = LeastSquares(37), [0.05, 0.1, 0.2]
    arguments = problem.loss, problem.start, problem.data
    options = {"epochs": 3, "key": key(), "batch_size": 8, "order": "balanced", "mesh": mesh}
    first = orders_of(key(), 1, 37)[0]
    ends = [balanced_smg(problem.gradient, problem.start, first, 3, r, 8)[0] for r in rates]
    assert_close(fit(*arguments, smg(rates[0]), **options).params, ends[0])
    runs = sweep(*arguments, smg, {"learning_rate": rates}, seeds=2, **options)
    assert_close(np.asarray(runs.params)[:, 0], np.array(ends))


@pytest.mark.parametrize("how", ["members", "rows"])
def test_cross_validation_on_a_mesh(mesh, how):
    problem, grid = LeastSquares(24), {"learning_rate": [0.05, 0.1, 0.2]}

    def train(data=problem.data, **options):
        options |= {"key": key(), "seeds": 2, "cv": 3, "batch_size": 8, "output": "best"}
        return sweep(problem.loss, problem.start, data, smg, grid, **options)

    spread = {"mesh": mesh}
    if how == "rows":
        spread = {"data": jax.device_put(problem.data, NamedSharding(mesh, Spec("x")))}
    result, expected = train(epochs=2, state=train(epochs=2, **spread), **spread), train(epochs=4)
    assert_close(result.state, expected.state)
    assert_close(result.member(result.best(), 1, 2).params, expected.params[expected.best(), 1, 2])


def test_no_step_gathers_the_whole_data_set(mesh):
    problem = LeastSquares(8000, 24)
    data = jax.device_put(problem.data, NamedSharding(mesh, Spec("x")))
    options = {"epochs": 2, "key": key(), "batch_size": 64, "mesh": mesh}
    train = jax.jit(lambda data: fit(problem.loss, problem.start, data, smg(0.1), **options))
    text = train.lower(data).compile().as_text()
    shapes = [
        s for types, _ in re.findall(COLLECTIVE, text) for s in re.findall(r"\[([\d,]+)\]", types)
    ]
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) == 64 * 24
    assert "f32[8000,24]" not in text
    assert "f32[8,24]" in text  # Each device computes its own part of a batch.


@pytest.mark.parametrize(
    ("mesh", "configs", "seeds", "chunk_size"),
    [(AxisType.Explicit, 7, 2, None), (AxisType.Auto, 1, 8, None), (AxisType.Auto, 12, 2, 8)],
    indirect=["mesh"],
)
def test_a_sweep_spreads_over_the_mesh(mesh, configs, seeds, chunk_size):
    problem, grid = LeastSquares(), {"learning_rate": np.linspace(0.1, 0.01, configs)}

    def train(**options):
        options |= {"key": key(), "seeds": seeds, "order": "shuffle_once"}
        return sweep(problem.loss, problem.start, problem.data, smg, grid, **options)

    expected, options = train(epochs=4), {"epochs": 2, "mesh": mesh, "chunk_size": chunk_size}
    with jax.set_mesh(mesh) if configs == 7 else contextlib.nullcontext():
        result = train(state=train(**options).state, **options)
    assert len(result.params.devices()) == 8
    assert_close(result.state, expected.state)
    assert result.best() == expected.best()
    if seeds == 8:
        assert result.params.addressable_shards[0].data.shape == (1, 1, 3)


@pytest.mark.parametrize("together", [False, True])
def test_fit_inside_shard_map(together):
    """Each device trains on its own rows, alone or with the loss averaged over all devices."""
    problem, mesh = LeastSquares(8 * 41), jax.make_mesh((8,), ("x",), (AxisType.Auto,))
    keys, options = jax.random.split(key(), 8), {"epochs": 2, "batch_size": 2, "patience": 5}

    def loss(w, batch):
        return jax.lax.pmean(problem.loss(w, batch), "x") if together else problem.loss(w, batch)

    def with_own_state(w, batch, model_state):
        return loss(w, batch), model_state + batch[1].mean()

    def train(data, keys):
        own = options | {"key": keys[0], "model_state": 0.0}
        return fit(with_own_state, problem.start, data, smg(0.1), **own).params[None]

    mapped = jax.shard_map(train, mesh=mesh, in_specs=Spec("x"), out_specs=Spec("x"))
    rows = 41 * np.arange(8)[:, None, None] + [orders_of(k, 2, 41) for k in keys]

    def expected(orders, batch_size):
        return algorithm_1(problem.gradient, problem.start, orders, 0.1, 0.5, batch_size)[0][-1]

    wanted = [expected(own, 2) for own in rows]
    if together:
        wanted = [expected(rows.transpose(1, 2, 0).reshape(2, -1), 16)] * 8
    assert_close(jax.jit(mapped)(problem.data, keys), np.array(wanted))


@pytest.mark.parametrize("optimizer", [adaptive_smg(3, 2, weight_decay=0.1), auto_smg(3, 2)])
def test_sums_over_parameters_that_shard_map_has_split(optimizer):
    mesh = jax.make_mesh((8,), ("x",), (AxisType.Auto,))
    start = {"split": jnp.arange(16.0), "whole": jnp.ones(3)}
    specs = {"split": Spec("x"), "whole": Spec()}

    def train(params):
        def step(carry, _):
            grads = jax.tree.map(lambda w: w * (w + 1), carry[0])
            updates, state = optimizer.update(grads, carry[1], carry[0], value=100.0)
            return (optax.apply_updates(carry[0], updates), state), None

        end = jax.lax.scan(step, (params, optimizer.init(params)), length=6)[0]
        return optax.tree.sub(end[0], params), end[1][1][-3]  # With a scalar of the state.

    mapped = jax.shard_map(train, mesh=mesh, in_specs=(specs,), out_specs=(specs, Spec()))
    assert_close(jax.jit(mapped)(start), jax.jit(train)(start), 1e-3)


@pytest.mark.parametrize("precondition", [False, True])
def test_separate_adaptive_runs_inside_shard_map_stay_separate(precondition):
    problem, mesh = LeastSquares(8 * 6), jax.make_mesh((8,), ("x",), (AxisType.Auto,))
    starts = jnp.arange(8.0)[:, None] * problem.start

    def train(start, data):
        options = {"epochs": 9, "key": key(), "batch_size": 2}
        optimizer = adaptive_smg(9, precondition=precondition)
        return fit(problem.loss, start[0], data, optimizer, **options).params[None]

    mapped = jax.shard_map(train, mesh=mesh, in_specs=Spec("x"), out_specs=Spec("x"))
    parts = jax.tree.map(lambda x: x.reshape(8, -1, *x.shape[1:]), (starts, problem.data))
    assert_close(jax.jit(mapped)(starts, problem.data), jax.vmap(train)(*parts)[:, 0], 1e-3)


def test_the_how_to_page():
    sections = "Data-parallel `fit`", "Sweeps on a mesh", "Sharded parameters"
    page = run_page(*(f"docs/scaling.md#{section}" for section in sections))
    assert page.mesh.size == len(page.result.params.devices()) == 8
    assert_close(page.result.params, np.arange(4.0), 0.01)
    assert page.state[0].anchor.sharding.is_equivalent_to(page.weights.sharding, 1)
