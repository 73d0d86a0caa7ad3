"""adaptive_smg: its formula, its results, and the places where optax.adamw goes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, fit, prox, sweep
from tests import reference
from tests.helpers import (
    assert_close,
    assert_same_bits,
    compilations,
    ends_early,
    import_nnx,
    key,
    logistic_regression,
    orders_of,
)


def with_signal(*shape):
    problem = reference.LeastSquares(*shape)
    problem.y[:] += 3 * problem.X[:, :3].sum(axis=1)
    return problem


P = with_signal(60)
OPTIMUM = np.linalg.lstsq(P.X, P.y)[0]


def train(optimizer, loss=P.loss, start=P.start, data=P.data, **options):
    return fit(
        loss, start, data, optimizer, **{"epochs": 30, "key": key(), "batch_size": 6} | options
    )


def by_hand(step, carry, epochs=30):
    step = jax.jit(step)
    for rows in orders_of(key(), epochs, 60).reshape(-1, 6):
        carry = step(carry, (P.X[rows], P.y[rows]))
    return carry


@pytest.mark.parametrize(
    ("epochs", "factor", "unit"),
    [(8, 1.0, 1), (8, 0.3, 1), (80, 1.0, 1), (200, 1.0, 1), (8, 1.0, 1e-3)],
)
def test_it_is_the_documented_rule(epochs, factor, unit):
    """The weight of a column in a small `unit` has far to go, and so sets its own rate."""
    problem = with_signal(60)
    problem.X[:, 0] *= unit
    orders = orders_of(key(), epochs, 60).reshape(epochs, 10, 6)
    expected = reference.adaptive(problem.gradient, P.start, orders, factor)
    with jax.enable_x64():
        optimizer = adaptive_smg(epochs, rate_factor=factor)
        result = train(optimizer, start=np.float64(P.start), data=problem.data, epochs=epochs)
        assert result.state.opt_state[1].beta > 0.1
        assert_close((result.params, result.state.opt_state[1].rate), expected, 1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_loss_changes_nothing(factor):
    runs = [
        train(adaptive_smg(3), lambda w, b, f=f: f * P.loss(w, b), epochs=3) for f in (1, factor)
    ]
    assert_close(runs[0].params, runs[1].params, 1e-3)


def test_columns_and_targets_in_any_units():
    units = np.array([0.1, 1, 30], "f4")
    result = train(
        adaptive_smg(60), start=np.zeros(3, "f4"), data=(P.X * units, 100 * P.y), epochs=60
    )
    assert_close(result.params * units / 100, OPTIMUM, 0.05)


def test_behind_clipping_with_targets_in_the_thousands():
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), adaptive_smg(30))
    assert_close(train(optimizer, data=(P.X, P.X @ (5000 * P.start))).params, 5000 * P.start, 0.01)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.partition({0: adaptive_smg(30), 1: adaptive_smg(30)}, [0, 1]),
        optax.MultiSteps(adaptive_smg(30, 5), 2),
        optax.apply_if_finite(adaptive_smg(30), 3),
        optax.inject_hyperparams(adaptive_smg)(30, weight_decay=1e-6),
    ],
)
def test_inside_optaxs_wrappers(optimizer):
    result = train(optimizer, lambda w, b: P.loss(jnp.concatenate(w), b), np.split(P.start, [1]))
    assert_close(np.concatenate(result.params), OPTIMUM, 0.05)


def test_flaxs_train_state_equals_fit_and_survives_a_checkpoint():
    from flax import serialization
    from flax.training.train_state import TrainState

    def step(state, batch):
        return state.apply_gradients(grads={"w": jax.grad(P.loss)(state.params["w"], batch)})

    first = TrainState.create(apply_fn=None, params={"w": P.start}, tx=adaptive_smg(5, 10))
    last = by_hand(step, first, 5)
    assert_close(last.params["w"], train(adaptive_smg(5), epochs=5).params, 1e-3)
    restored = serialization.from_bytes(first, serialization.to_bytes(last))
    assert_same_bits(restored.opt_state, last.opt_state)


def test_nnx():
    nnx = import_nnx()
    model = nnx.Linear(3, 1, use_bias=False, rngs=nnx.Rngs(0))
    graph, state = nnx.split((model, nnx.Optimizer(model, adaptive_smg(30, 10), wrt=nnx.Param)))

    def step(state, batch):
        model, optimizer = nnx.merge(graph, state)
        optimizer.update(model, nnx.grad(lambda m: P.loss(m.kernel[...][:, 0], batch))(model))
        return nnx.state((model, optimizer))

    assert_close(nnx.merge(graph, by_hand(step, state))[0].kernel[...][:, 0], OPTIMUM, 0.03)


def test_epochs_that_are_only_signalled():
    optimizer = adaptive_smg(30)

    def step(carry, batch):
        w, state, count = carry
        move, state = optimizer.update(
            jax.grad(P.loss)(w, batch), state, w, end_of_epoch=count % 10 == 0
        )
        return w + move, state, count + 1

    assert_close(by_hand(step, (P.start, optimizer.init(P.start), 1))[0], OPTIMUM, 0.03)


def test_bfloat16_parameters_leave_their_start():
    start = jnp.asarray(100 * P.start, jnp.bfloat16)
    result = train(adaptive_smg(30), lambda w, b: P.loss(jnp.float32(w), b), start)
    assert result.params.dtype == jnp.bfloat16
    assert_close(result.params, OPTIMUM, 0.1)


def test_rare_and_unused_embeddings():
    rows = np.append(np.zeros(199, int), 1)

    def loss(table, batch):
        return jnp.mean((table[batch] - 3 * (1 - 2 * batch)) ** 2)

    result = train(adaptive_smg(20), loss, np.array([0, 0, 7], "f4"), rows, epochs=20)
    assert_close(result.params[:2], np.array([3, -3]), 0.03)
    assert result.params[2] == 7


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize(
    ("kind", "level", "batch_size", "epochs"), [("labels", -5.5, 256, 8), ("counts", -6, 1024, 30)]
)
def test_rare_labels_and_counts_reach_the_optimum(kind, level, batch_size, epochs, precondition):
    from sklearn.linear_model import PoissonRegressor

    rng = np.random.default_rng(0)
    X = rng.normal(size=(18_000, 4)).astype("f4")
    counts = rng.poisson(np.exp(level + X[:, 0]))
    if kind == "labels":
        y, link = np.float32(counts > 0), jax.nn.softplus
        model = logistic_regression(1e-9).fit(X, y)
    else:
        y, link = np.float32(counts), jnp.exp
        model = PoissonRegressor(alpha=0, tol=1e-7).fit(X, y)

    def loss(params, batch):
        scores = batch[0] @ params[0] + params[1]
        return jnp.mean(link(scores) - batch[1] * scores)

    optimizer, start = adaptive_smg(precondition=precondition), (np.zeros(4, "f4"), 0.0)
    result = train(optimizer, loss, start, (X, y), epochs=epochs, batch_size=batch_size)
    lowest = loss((model.coef_.ravel(), model.intercept_), (X, y))
    assert loss(result.params, (X, y)) < 1.02 * lowest


def test_a_full_batch_curve_fit_seldom_overshoots_onto_its_plateau():
    """Each step then ends an epoch, and its new anchor must not bypass the momentum's bound."""
    rng = np.random.default_rng(7)
    t = rng.uniform(0, 100, 600).astype("f4")
    data = t, np.float32(120 * t / (16 + t) + rng.normal(0, 3, 600))

    def loss(w, batch):
        return jnp.mean((w[0] * batch[0] / (w[1] ** 2 + batch[0]) - batch[1]) ** 2)

    grid = {"initial_rate": np.geomspace(1e-5, 1e-3, 128)}
    runs = sweep(loss, np.ones(2), data, adaptive_smg, grid, epochs=300, key=key(), batch_size=600)
    assert np.mean(runs.scores["loss"] < 2 * 3**2) > 0.55


def test_zero_gradients_move_nothing():
    result = train(adaptive_smg(3), lambda w, _: 0 * w.sum(), epochs=3)
    assert_same_bits(result.params, P.start)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.state))


@pytest.mark.parametrize("batch_size", [6, 60])
def test_a_start_at_the_optimum(batch_size):
    assert_close(
        train(adaptive_smg(30), start=OPTIMUM, batch_size=batch_size).params, OPTIMUM, 0.02
    )


def test_one_epoch():
    large = reference.LeastSquares(2000)
    result = train(adaptive_smg(1), data=large.data, epochs=1)
    best = large.loss(np.linalg.lstsq(*large.data)[0], large.data)
    assert large.loss(result.params, large.data) < 1.01 * best


@ends_early
def test_a_run_of_a_few_steps_does_not_leap():
    t = np.linspace(0, 20, 24, dtype="f4")

    def loss(w, t):
        return jnp.mean((w[0] * jnp.exp(-w[1] * t) + w[2] - 5 * jnp.exp(-0.3 * t) - 1) ** 2)

    start = np.array([1, 1, 0], "f4")
    assert loss(train(adaptive_smg(2), loss, start, t, epochs=2).params, t) < loss(start, t)


def test_a_planned_run_resumes_exactly():
    first, whole = (train(adaptive_smg(30), epochs=epochs) for epochs in (3, 30))
    assert_same_bits(train(adaptive_smg(30), epochs=27, state=first.state).state, whole.state)


@pytest.mark.parametrize("precondition", [False, True])
def test_a_model_of_over_two_billion_parameters(precondition):
    optimizer = adaptive_smg(3, 5, precondition=precondition)
    params = [jax.ShapeDtypeStruct((2**18, 2**12), "f4")] * 3
    state = jax.eval_shape(optimizer.init, params)
    lowered = jax.jit(optimizer.update).lower(params, state, params)
    assert sum(step.size for step in lowered.out_info[0]) == 3 * 2**30


def test_weight_decay_has_adamws_fixed_point_and_mask():
    """With a constant gradient, adamw ends where weight_decay · w = −sign(gradient)."""
    optimizer = adaptive_smg(30, weight_decay=0.25, mask={"on": True, "off": False})
    start = {"on": 0.0, "off": 0.0}
    result = train(optimizer, lambda w, _: 3 * w["on"] + (w["off"] - 9) ** 2, start)
    assert_close(result.params, {"on": -4.0, "off": 9.0}, 0.01)


def test_a_sweep_over_weight_decay_and_new_numbers_compile_nothing():
    options = {"epochs": 3, "key": key(), "batch_size": 6}
    grid = {"weight_decay": [0.1, 2.0]}
    runs = sweep(P.loss, P.start, P.data, lambda **n: adaptive_smg(3, **n), grid, **options)
    train(adaptive_smg(9, weight_decay=0.5), epochs=3)
    with compilations() as seen:
        expected = train(adaptive_smg(3, weight_decay=2.0), epochs=3).params
    assert not seen
    assert_close(runs.params[1, 0], expected, 1e-3)


def test_a_lasso_and_a_box():
    from sklearn.linear_model import Lasso

    wide = with_signal(200, 30)
    expected = Lasso(0.02, fit_intercept=False, tol=1e-6).fit(*wide.data).coef_
    problem = {"data": wide.data, "start": np.zeros(30, "f4")}
    assert_close(train(adaptive_smg(30, prox=prox.l1(0.02)), **problem).params, expected, 0.03)
    box = prox.projection(optax.projections.projection_box, -0.1, 0.1)
    assert np.abs(train(adaptive_smg(30, prox=box), **problem).params).max() == np.float32(0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prox": prox.group_l2(0.1, 0)}, "own step size, which group_l2 cannot use"),
        ({"prox": prox.projection(optax.projections.projection_simplex)}, "projection_simplex"),
        ({"weight_decay": -1}, "weight_decay must be finite and at least 0, got -1"),
        ({"rate_factor": -1}, "rate_factor must be finite and at least 0, got -1"),
        ({"epochs": 1e-3}, "epochs must be a positive integer"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        adaptive_smg(**{"epochs": 3} | options)


def test_update_needs_the_parameters():
    optimizer = adaptive_smg(3, 2)
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        optimizer.update(P.start, optimizer.init(P.start))


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_optaxs_own_targets(dtype):
    """The parabola and the Rosenbrock function, on which optax tries each of its optimizers."""
    turn = 1 + 0.3j if dtype == "complex64" else 1
    goal = turn * jnp.array([1.0, -1.0, 1.0], dtype)

    def parabola(w, _):
        return (jnp.abs(w - goal) ** 2).sum()

    def rosenbrock(w, _):
        return jnp.abs(turn - w[0]) ** 2 + 100 * jnp.abs(w[1] - w[0] ** 2) ** 2

    for loss, start, end in [
        (parabola, jnp.array([-1.0, 10.0, 1.0], dtype), goal),
        (rosenbrock, jnp.zeros(2, dtype), np.array([turn, turn**2])),
    ]:
        result = train(adaptive_smg(100), loss, start, np.zeros(600), epochs=100)
        assert_close(result.params, end, 0.03)


def test_the_compiled_update_grows_in_proportion_to_the_leaves():
    def lines(leaves):
        optimizer, params = adaptive_smg(10, 100), [jnp.zeros(40 + i) for i in range(leaves)]
        state = jax.eval_shape(optimizer.init, params)
        return (
            jax.jit(optimizer.update).lower(params, state, params).compile().as_text().count("\n")
        )

    assert lines(16) < 4 * lines(4)
