"""Proximal SMG against NumPy, scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from optax import projections

from smg_jax import (
    ConvergenceWarning,
    auto_smg,
    datasets,
    fit,
    prox,
    schedules,
    smg,
    stop_on_anchor_norm,
    stop_on_prox_residual,
    sweep,
)
from tests import reference
from tests.helpers import (
    assert_close,
    assert_same_bits,
    import_nnx,
    key,
    l1_logistic_regression,
    orders_of,
)

P = reference.LeastSquares(200, 8)
P.y[:] += P.X @ np.array([2, -1, 0.5, 0, 0, 0, 0, 0], np.float32)
NON_NEGATIVE = prox.projection(projections.projection_non_negative)


def solve(penalty, **options):
    result = fit(
        P.loss, P.start, P.data, auto_smg(40, prox=penalty), epochs=40, key=key(), **options
    )
    return prox.polish(P.loss, result.params, P.data, penalty)


def test_each_step_uses_its_own_rate_and_the_anchor_stays_smooth():
    def soft(w, rate):
        return np.sign(w) * np.maximum(np.abs(w) - 0.3 * rate, 0)

    rates, orders = [0.1, 0.02, 0.05], orders_of(key(), 3, 200)
    ends, anchor = reference.algorithm_1(P.gradient, P.start, orders, rates, prox=soft)
    optimizer = optax.chain(
        optax.identity(), smg(schedules.per_epoch(rates, 200), prox=prox.l1(0.3))
    )
    result = fit(P.loss, P.start, P.data, optimizer, epochs=3, key=key())
    assert_close((result.params, result.state.opt_state[1][0].anchor), (ends[-1], anchor), 1e-4)
    assert_same_bits(result.params == 0, ends[-1] == 0)


def test_one_sweep_gives_scikit_learns_lasso_and_elastic_net_paths():
    from sklearn.linear_model import ElasticNet

    def make(l1, l2):
        return auto_smg(40, prox=prox.elastic_net(l1, l2))

    runs = sweep(
        P.loss, P.start, P.data, make, {"l1": [0.01, 0.05], "l2": [0.0, 0.1]}, epochs=40, key=key()
    )
    strengths = np.array([list(config.values()) for config in runs.configs], np.float32)
    path = jax.vmap(lambda w, s: prox.polish(P.loss, w, P.data, prox.elastic_net(*s)))(
        runs.params[:, 0], strengths
    )
    for weights, (l1, l2) in zip(path, strengths.tolist(), strict=True):
        peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-10)
        assert_close(weights, peer.fit(np.float64(P.X), np.float64(P.y)).coef_, 1e-3)
        assert_same_bits(weights == 0, peer.coef_ == 0)


def test_non_negative_least_squares():
    weights, expected = solve(NON_NEGATIVE), scipy.optimize.nnls(P.X, P.y)[0]
    assert_close(weights, expected, 1e-3)
    assert_same_bits(weights == 0, expected == 0)


def test_least_squares_on_the_simplex():
    total = {"type": "eq", "fun": lambda w: w.sum() - 2}
    options = {"bounds": [(0, None)] * 8, "constraints": total, "tol": 1e-12}
    expected = scipy.optimize.minimize(P.loss, np.full(8, 0.25), (P.data,), **options).x
    assert_close(solve(prox.projection(projections.projection_simplex, scale=2)), expected, 1e-3)


@pytest.mark.parametrize("name", ["a9a", "mushrooms", "dna.scale"])
def test_l1_logistic_regression_on_real_data(real_data, name):
    X, y = datasets.load_libsvm(real_data(name))
    X, y, penalty = X.toarray(), np.where(y == y.max(), 1.0, -1.0), prox.l1(1e-3)

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean()

    def objective(w):
        return np.logaddexp(0, -y * (X @ w)).mean() + 1e-3 * np.abs(np.float64(w)).sum()

    expected = l1_logistic_regression(1e-3 * len(y)).fit(X, y).coef_[0]
    last = fit(
        loss, np.zeros(X.shape[1]), (X, y), auto_smg(60, prox=penalty), epochs=60, key=key()
    ).params
    weights = prox.polish(loss, last, (X, y), penalty)
    assert objective(weights) <= min(objective(last), objective(expected) + 1e-4)
    assert np.count_nonzero(weights) <= 1.2 * np.count_nonzero(expected)


def test_group_lasso_and_masks():
    params = {"kernel": jnp.array([[3.0, 4.0], [0.3, 0.4]]), "bias": jnp.array([0.1, -0.1])}
    for mask in ({"kernel": True, "bias": False}, lambda p: jax.tree.map(lambda x: x.ndim > 1, p)):
        expected = params | {"kernel": np.array([[2.4, 3.2], [0, 0]])}
        assert_close(prox.group_l2(2.0, 1, mask=mask)(params, 0.5), expected)
        ball = prox.projection(projections.projection_l2_ball, mask=mask)
        assert_close(ball(params, 1.0), params | {"kernel": params["kernel"] / 25.25**0.5})
    with pytest.raises(ValueError, match=r"axis=1, but a leaf has shape \(2,\).*mask="):
        prox.group_l2(1.0, 1)(params, 1.0)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.usefixtures("optimised")
def test_bounds_and_zeros_hold_after_apply_updates(dtype):
    rng = np.random.default_rng(0)
    params, grads = jnp.asarray(
        rng.normal(size=(2, 20_000)) * 10 ** rng.uniform(-2, 0.5, (2, 20_000)), dtype
    )

    def step(penalty):
        optimizer = smg(1.0, 1, prox=penalty)
        return optax.apply_updates(
            params, jax.jit(optimizer.update)(grads, optimizer.init(params), params)[0]
        )

    boxed = step(prox.projection(projections.projection_box, 0.1, 0.7))
    assert dtype(0.1) == boxed.min() < boxed.max() == dtype(0.7)
    assert not step(prox.l1(100.0)).any()


def test_in_a_partition_and_in_flax():
    nnx = import_nnx()
    optimizer = optax.partition({"a": smg(1.0, 1, prox=prox.l1(1.0)), "b": smg(1.0, 1)}, ("a", "b"))
    params = jnp.ones(()), jnp.ones(())
    assert optimizer.update(params, optimizer.init(params), params)[0] == (-1, -0.5)
    model = nnx.Linear(2, 2, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    penalty = prox.l1(9.0, mask=lambda params: jax.tree.map(lambda p: p.ndim > 1, params))
    trainer = nnx.Optimizer(model, auto_smg(1, 1, prox=penalty), wrt=nnx.Param)
    trainer.update(model, nnx.grad(lambda model: model.kernel[...].sum())(model), value=1.0)
    assert (model.kernel[...].tolist(), model.bias[...].tolist()) == ([[0, 0], [0, 0]], [1, 1])


def test_only_the_residual_stops_at_a_constrained_optimum():
    def run(stop):
        return fit(
            P.loss, P.start, P.data, smg(0.003, prox=NON_NEGATIVE), epochs=200, key=key(), stop=stop
        )

    assert not run(stop_on_anchor_norm(0.01)).stopped
    result = run(stop_on_prox_residual(0.01, NON_NEGATIVE))
    assert result.stopped
    assert_close(result.params, scipy.optimize.nnls(P.X, P.y)[0], 0.06)


@pytest.mark.parametrize(("scale", "batch_size"), [(1e-6, 1024), (1.0, None), (1e6, 1024)])
def test_polish_never_raises_the_objective(scale, batch_size):
    problem, rows = reference.LeastSquares(3000, 4), set()

    def loss(w, batch):
        rows.add(len(batch[1]))
        return scale * jnp.log1p((batch[0] @ w - batch[1]) ** 2).mean()

    points = [problem.start]
    for _ in range(6):
        arguments = loss, points[-1], problem.data, prox.l1(scale / 1000)
        points.append(prox.polish(*arguments, steps=1, batch_size=batch_size))
    assert max(rows) == (batch_size or 3000)
    values = [loss(w, problem.data) / scale + np.abs(w).sum() / 1000 for w in points]
    assert values[-1] < values[0] - 0.01
    assert np.diff(values).max() < 1e-6


def test_wrong_use_is_explained():
    optimizer = smg(0.1, 1, prox=prox.l1(0.1))
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        optimizer.update(P.start, optimizer.init(P.start))
    with pytest.raises(ValueError, match="strength must be finite and at least 0, got -1"):
        prox.l1(-1)
    with pytest.raises(ValueError, match="must return a tree like params"):
        prox.polish(P.loss, P.start, P.data, lambda w, _: w[:1])
    with pytest.raises(ValueError, match=r"prox.projection\("):
        smg(0.1, prox=projections.projection_simplex)
    with pytest.warns(ConvergenceWarning, match="the loss is nan"):
        assert_same_bits(prox.polish(P.loss, P.start, (P.X, np.nan * P.y), NON_NEGATIVE), P.start)
