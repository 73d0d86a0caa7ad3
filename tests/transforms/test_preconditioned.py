"""adaptive_smg(precondition=True): its formula, its gain, and the places where it must go."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, fit, prox, sweep
from smg_jax.transforms.adaptive import bases
from tests import reference
from tests.helpers import FIXTURES, ROOT, assert_close, assert_same_bits, import_nnx, key, on_cpu

P = reference.LeastSquares(60)
TRUTH = np.float32([1, -2, 3])
DATA = P.X, P.X @ TRUTH + 0.1 * P.y
OPTIMUM = np.linalg.lstsq(*DATA)[0]


def in_bases(*args, **options):
    return adaptive_smg(*args, precondition=True, **options)


def train(optimizer, loss=P.loss, start=P.start, data=DATA, **options):
    options = {"epochs": 30, "key": key(), "batch_size": 6} | options
    return fit(loss, start, data, optimizer, **options)


def descend(optimizer, params, gradient, steps):
    def step(carry, number):
        params, state = carry
        updates, state = optimizer.update(gradient(params, number), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[0]


@pytest.mark.parametrize("shape", [(3, 1), (26, 22)])
def test_it_is_the_documented_rule(shape):
    """Each gradient has full rank, so the eigenvalues are well apart from the first renewal on."""
    rng = np.random.default_rng(0)
    scales = np.geomspace(1, 5, shape[0])[:, None] * np.geomspace(1, 3, shape[1])
    targets, start = 1 + rng.normal(size=(130, *shape)), rng.normal(size=shape)

    def gradient(w, number):
        return scales * (w - jnp.asarray(targets)[number])

    with jax.enable_x64():
        steps = np.arange(130).reshape(10, 13, 1)
        expected = reference.preconditioned(lambda w, n: scales * (w - targets[n[0]]), start, steps)
        assert_close(descend(in_bases(10, 13), start, gradient, 130)[0], expected, 1e-6)


@pytest.mark.parametrize(("shape", "window"), [((100,), 100), ((10,), 30), ((100, 8), 30)])
def test_a_columns_covariance_spans_a_step_for_each_row(shape, window):
    """The trace is the same in any basis. The gradients grow, so it tells the window."""
    grads = np.stack([t * np.random.default_rng(t).normal(size=shape) for t in range(1, 151)])
    momentum, trace = 0, 0
    for t, grad in enumerate(grads, 1):
        momentum += (grad - momentum) / min(t, 4)
        trace += (np.sum((grad - momentum) ** 2) - trace) / min(t, window)
    _, state = descend(in_bases(1, 150), jnp.zeros(shape), lambda _, t: jnp.asarray(grads)[t], 150)
    assert_close(jnp.trace(state.basis.covariances[0].left[0, 0]) / trace, 1, 1e-3)


def test_weights_and_bias_on_raw_columns():
    means, units = np.float32([100, 10, 0]), np.float32([20, 3, 0.5])
    data = P.X * units + means, 50 + P.X @ TRUTH

    def loss(params, batch):
        return jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)

    start = {"w": jnp.zeros(3), "b": 0.0}
    plain, ours = (
        loss(train(adaptive_smg(precondition=flag), loss, start, data, epochs=100).params, data)
        for flag in (False, True)
    )
    assert ours < 1e-4 * plain


@pytest.mark.usefixtures("optimised")
def test_correlated_raw_columns_reach_the_optimum():
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression

    X, y = load_breast_cancer(return_X_y=True)

    def loss(params, batch):
        losses = optax.sigmoid_binary_cross_entropy(batch[0] @ params[0] + params[1], batch[1])
        return losses.mean() + params[0] @ params[0] / (2 * len(y))

    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    data, optimum = (jnp.asarray(X), y), (exact.coef_[0], exact.intercept_[0])
    end = train(in_bases(80), loss, (jnp.zeros(30), 0.0), data, epochs=80, batch_size=32)
    assert loss(end.params, data) < 1.003 * loss(optimum, data)


@pytest.mark.usefixtures("optimised")
@on_cpu
def test_rare_rows_of_an_embedding_do_not_run_away():
    rng, vocabulary = np.random.default_rng(0), 5000
    tokens = (vocabulary ** rng.random((40_000, 2))).astype(int) - 1
    labels = rng.normal(size=vocabulary)[tokens].sum(axis=1) + rng.logistic(size=40_000) > 0
    start = 0.1 * jax.random.normal(key(), (vocabulary, 2)), jnp.ones(2)

    def loss(params, batch):
        scores = params[0][batch[0]].sum(axis=1) @ params[1]
        return optax.sigmoid_binary_cross_entropy(scores, batch[1]).mean()

    data = tokens, labels
    plain, ours = (
        train(adaptive_smg(6, precondition=flag), loss, start, data, epochs=6, batch_size=8).params
        for flag in (False, True)
    )
    assert loss(ours, data) < 1.1 * loss(plain, data)


def test_a_growth_curve_does_not_end_on_its_plateau():
    def curve(w, t):
        return w[0] * jax.nn.sigmoid(w[1] * (t - w[2]))

    rng, truth = np.random.default_rng(0), np.float32([40, 0.4, 14])
    t = rng.uniform(0, 30, 448)
    runs = sweep(
        lambda w, batch: jnp.mean((curve(w, batch[0]) - batch[1]) ** 2),
        np.float32([10, 0.1, 5]),
        (t, curve(truth, t) + rng.normal(size=448)),
        lambda: in_bases(40),
        {},
        epochs=40,
        key=key(),
        seeds=8,
        batch_size=8,
    )
    assert_close(runs.params[0] / truth, np.ones((8, 3)), 0.05)


def test_vectors_have_bases_only_where_they_are_most_of_the_model():
    def sizes_of_bases(*shapes):
        state = jax.eval_shape(in_bases(3, 5).init, [jnp.zeros(shape) for shape in shapes])
        return sorted(basis.shape[-1] for basis in jax.tree.leaves(state.basis.bases))

    assert sizes_of_bases((30, 20), (50,), ()) == [20, 30]
    assert sizes_of_bases((3, 2), (600,), ()) == [2, 3, 120]


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_any_scale_of_the_loss(factor):
    assert_close(train(in_bases(30), lambda w, b: factor * P.loss(w, b)).params, OPTIMUM, 0.01)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.partition({0: in_bases(30), 1: in_bases(30), 2: in_bases(30)}, [0, 1]),
        optax.MultiSteps(in_bases(30, 5), 2),
        optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(9.0), in_bases(30)), 3),
        optax.inject_hyperparams(adaptive_smg)(30, initial_rate=0.01, precondition=True),
    ],
)
def test_inside_optaxs_wrappers(optimizer):
    result = train(optimizer, lambda w, b: P.loss(jnp.concatenate(w), b), np.split(P.start, [1]))
    assert_close(np.concatenate(result.params), OPTIMUM, 0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_a_frozen_entry_that_shares_the_basis(order):
    data = P.X + P.X[:, :1], DATA[1]
    optimizer = optax.chain(*[in_bases(30), optax.freeze([True, False])][::order])
    start = [np.float32([4]), np.zeros(2, "f4")]
    end = train(optimizer, lambda w, b: P.loss(jnp.concatenate(w), b), start, data).params
    assert end[0] == 4
    assert_close(end[1], np.linalg.lstsq(data[0][:, 1:], data[1] - 4 * data[0][:, 0])[0], 0.02)


def test_leaves_of_every_kind():
    shapes = {
        "convolution": (3, 3, 15, 4),
        "stacked layers": (3, 5, 7),
        "embedding": (5000, 2),
        "scalar": (),
        "empty": (0, 3),
        "unused": (5, 7, 3),
    }
    params = {name: jnp.full(shape, 0.5) for name, shape in shapes.items()}
    params["half"] = jnp.full(9, 0.5, jnp.bfloat16)
    goal = jax.tree.map(lambda x: jax.random.normal(key(), x.shape), params)

    def gradient(params, _):
        grads = jax.tree.map(lambda w, best: (w - best).astype(w.dtype), params, goal)
        return grads | {"unused": 0 * grads["unused"], "embedding": grads["embedding"].at[7].set(0)}

    end, state = descend(in_bases(200, 1), params, gradient, 200)
    goal |= {"unused": params["unused"], "embedding": goal["embedding"].at[7].set(0.5)}
    assert_close(end, goal, 0.02)
    assert_same_bits((end["unused"], end["embedding"][7]), (params["unused"], jnp.full(2, 0.5)))
    assert {x.dtype.name for x in jax.tree.leaves(state.basis.bases)} == {"float32"}
    assert max(x.shape[-1] for x in jax.tree.leaves(state.basis.bases)) <= 128


def test_bfloat16_with_a_small_rate_factor():
    optimizer, start = in_bases(30, rate_factor=0.1), jnp.bfloat16(P.start)
    assert_close(
        train(optimizer, lambda w, b: P.loss(jnp.float32(w), b), start).params, OPTIMUM, 0.03
    )


def test_weight_decay_and_its_mask_act_on_the_parameters_themselves():
    def end(strength):
        optimizer = in_bases(30, weight_decay=strength, mask=[False, True, False])
        return train(optimizer, lambda w, b: P.loss(w[0], b), [P.start, 1.0, 1.0]).params

    decayed = end(0.5)
    assert decayed[1] < 0.1 < decayed[2] == 1
    assert_close(decayed[0], OPTIMUM, 0.02)


def test_a_failed_decomposition_keeps_the_old_basis(monkeypatch):
    monkeypatch.setattr(bases, "eigenvectors", lambda matrices: matrices * jnp.nan)
    jax.clear_caches()
    end, state = descend(in_bases(20, 10), jnp.zeros(3), lambda w, _: w - TRUTH, 200)
    monkeypatch.undo()
    jax.clear_caches()
    assert_close(end, TRUTH, 0.01)
    assert_close(state.basis.bases[0].left[0, 0], np.eye(3))


def test_a_sweep_equals_its_single_runs():
    def build(factor):
        return in_bases(30, rate_factor=factor)

    options = {"epochs": 30, "key": key(), "batch_size": 6, "seeds": 2}
    runs = sweep(P.loss, P.start, DATA, build, {"factor": [0.5, 1.0]}, **options)
    assert_close(runs.member(1).history["loss"][:4], train(build(1.0)).history["loss"][:4], 1e-3)
    assert_close(runs.params, np.broadcast_to(OPTIMUM, (2, 2, 3)), 0.01)


@on_cpu
def test_under_vmap_a_renewal_stays_rare_and_goes_one_block_at_a_time():
    optimizer, params = in_bases(3, 5), jnp.ones((4, 200, 3))
    state = jax.vmap(optimizer.init)(params)
    text = jax.jit(jax.vmap(optimizer.update)).lower(params, state, params).as_text()
    calls = [line for line in text.splitlines() if "syevd" in line]
    assert calls
    assert all('num_batch_dims = "0"' in line for line in calls)
    assert "stablehlo.case" in text


def test_it_can_be_differentiated():
    def final(rate):
        optimizer = in_bases(20, 1, initial_rate=rate)
        return descend(optimizer, jnp.zeros(1), lambda w, _: w - 3, 6)[0].sum()

    slope = float(final(0.0101) - final(0.0099)) / 0.0002
    assert jax.grad(final)(0.01) == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_with_exact_products(platform):
    optimizer = in_bases(3, 5)

    def update(w):
        return optimizer.update(w, optimizer.init(w), w)[0]

    text = jax.export.export(jax.jit(update), platforms=[platform])(
        jnp.ones((40, 20))
    ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_the_state_of_a_large_model():
    layer = [(768, 2304), (2304,), (768, 768), (768, 3072), (3072,), (3072, 768)] + [(768,)] * 6
    params = [jax.ShapeDtypeStruct(shape, "f4") for shape in [(20_000, 768), *layer * 12]]
    state = jax.eval_shape(in_bases(3, 5).init, params)
    own, kept = (
        sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(t)) for t in (params, state)
    )
    assert own > 4e8
    assert kept < 7.5 * own
    assert f"{kept / own:.1f} trees" in (ROOT / "docs/preconditioning.md").read_text("utf-8")


@pytest.mark.parametrize(("rows", "width"), [(4096, 2), (1000, 8), (4096, 64), (50_000, 2)])
def test_the_documented_bytes_for_each_row_of_an_embedding(rows, width):
    state = jax.eval_shape(in_bases(3, 5).init, jax.ShapeDtypeStruct((rows, width), "f4"))
    kept = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    assert kept / rows == pytest.approx(28 * width + 1024 * (rows <= 4096), rel=0.02)


def test_equinox_and_nnx():
    import equinox as eqx

    nnx = import_nnx()
    optimizer = in_bases(3, 2, weight_decay=0.1)
    model = eqx.nn.MLP(3, "scalar", 4, 1, key=key())
    grads = eqx.filter_grad(lambda m: m(jnp.asarray(P.X[0])))(model)
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    updates, _ = eqx.filter_jit(optimizer.update)(grads, state, model)
    assert eqx.apply_updates(model, updates)(P.X[0]) < model(P.X[0])

    linear = nnx.Linear(3, 1, use_bias=False, rngs=nnx.Rngs(0))
    trainer = nnx.Optimizer(linear, in_bases(100, 1), wrt=nnx.Param)

    @nnx.jit
    def step(linear, trainer):
        trainer.update(linear, nnx.grad(lambda m: P.loss(m.kernel[...][:, 0], DATA))(linear))

    for _ in range(100):
        step(linear, trainer)
    assert_close(linear.kernel[...][:, 0], OPTIMUM, 0.02)


def test_checkpoints(tmp_path):
    import orbax.checkpoint as ocp

    first, whole = (train(in_bases(30), epochs=epochs).state for epochs in (4, 30))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", first)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", whole)
    assert_same_bits(train(in_bases(30), epochs=26, state=restored).state, whole)


def stored(version):
    """A run of `in_bases(30)` after 4 epochs."""
    from flax import serialization

    template = jax.eval_shape(lambda: train(in_bases(30)).state)
    return serialization.from_bytes(template, (FIXTURES / f"state-v{version}.msgpack").read_bytes())


@pytest.mark.parametrize("version", [5, 6])
def test_stored_states_go_on_in_fit_and_through_orbax(version, tmp_path):
    import orbax.checkpoint as ocp

    whole, state = train(in_bases(30)).state, stored(version)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", whole)
    for saved in state, restored:
        later = train(in_bases(30), epochs=26, state=saved).state
        assert_close(later.params, whole.params, 2e-3)
        assert later.opt_state.basis.had_gradient.dtype == np.float32
    own = optax.tree.get(state.opt_state, "AdaptiveState")
    assert 1e-4 < own.rate < own.distance


def test_the_booleans_of_format_5_go_on_in_a_scan_of_ones_own():
    state, optimizer = stored(5), in_bases(30, 10)
    assert state.opt_state.basis.had_gradient.dtype == bool
    resumed = optimizer._replace(init=lambda _: state.opt_state)
    end, _ = descend(resumed, state.params, lambda w, _: jax.grad(P.loss)(w, DATA), 260)
    assert_close(end, OPTIMUM, 2e-3)


def test_map_params_passes_over_the_stacked_arrays():
    optimizer = in_bases(3, 2)
    state = optimizer.init({"a": jnp.ones(3), "b": jnp.ones((2, 2))})
    marked = optax.tree.map_params(optimizer, lambda _: "param", state)
    assert sum(isinstance(leaf, str) for leaf in jax.tree.leaves(marked)) == 4


def test_refusals():
    with pytest.raises(ValueError, match="precondition=True takes no prox"):
        in_bases(3, prox=prox.l1(0.1))
    with pytest.raises(ValueError, match=r"real parameters, but params\['z'\] is complex"):
        in_bases(3).init({"z": jnp.ones(2, "complex64")})
    with pytest.raises(ValueError, match="precondition must be True or False, got 1"):
        adaptive_smg(3, precondition=1)
    with pytest.raises(ValueError, match="state was made with precondition=False"):
        in_bases(3, 2).update(P.start, adaptive_smg(3, 2).init(P.start), P.start)
