"""The programs that are lowered for an accelerator, which takes none."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

from smg_jax import adaptive_smg, auto_smg, balance_examples, fit, linear, nasg, smg, sweep
from smg_jax._xla.forms import building
from tests._xla.test_convolutions import problem
from tests.helpers import assert_close, key, on_cpu
from tests.reference import LeastSquares

P = LeastSquares(600)
PLATFORMS = pytest.mark.parametrize("platform", ["cuda", "tpu"])
OPTIMIZERS = {
    "smg": smg(0.1, 5),
    "nasg": nasg(0.1, 5),
    "adaptive_smg": adaptive_smg(3, 5, weight_decay=0.1),
    "auto_smg": auto_smg(3, 5),
}


def lowered(function, *arguments, platform):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *args: jax.tree.leaves(function(*jax.tree.unflatten(structure, args))))
    exported = jax.export.export(flat, platforms=[platform])(*leaves)
    assert exported.platforms == (platform,)
    return exported.mlir_module()


def conditionals(text):
    """Those of `cond` and `switch`. JAX 0.10 writes the choice of a platform as a case too."""
    flags = re.findall(r'"stablehlo\.(?:case|if)"\((%\w+)', text)
    indices = re.findall(r"(%\w+) = stablehlo\.(?:clamp|convert \S+ : \(tensor<i1>\))", text)
    return sum(flag in indices for flag in flags)


def test_both_kinds_of_conditional_are_counted():
    def branching(x):
        return jax.lax.switch(x, [abs, jnp.negative, jnp.square], x), jax.lax.cond(
            x, abs, jnp.sign, x
        )

    assert conditionals(lowered(branching, 1, platform="cuda")) == 2


def lowered_step(optimizer, params, platform):
    def step(grads, state, params, loss):
        return optimizer.update(grads, state, params, value=loss)

    return lowered(step, params, optimizer.init(params), params, 1.0, platform=platform)


@PLATFORMS
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_step_has_no_conditional_and_no_loop(platform, name):
    small, large = (lowered_step(OPTIMIZERS[name], jnp.ones(n), platform) for n in (9, 200_000))
    for text in small, large:
        assert not conditionals(text)
        assert "stablehlo.while" not in text


@PLATFORMS
@pytest.mark.parametrize("rows", [1, 2, 7])
def test_balancing_has_no_conditional(platform, rows):
    optimizer = optax.chain(balance_examples(20, key()), smg(0.1, 5))
    text = lowered(
        optimizer.update, jnp.ones((rows, 9)), optimizer.init(jnp.ones(9)), platform=platform
    )
    assert not conditionals(text)
    assert "stablehlo.while" not in text


@PLATFORMS
def test_a_preconditioned_step_has_the_renewal_alone(platform):
    text = lowered_step(adaptive_smg(3, 5, precondition=True), jnp.ones((40, 30)), platform)
    assert conditionals(text) == 1


@pytest.mark.parametrize("params", [jnp.ones(3), jnp.ones((40, 30))], ids=["one block", "sides"])
def test_a_gpu_decomposes_by_qr_and_a_tpu_by_its_own_method(params):
    optimizer = adaptive_smg(3, 5, precondition=True)
    calls = re.findall(r"cusolver_syevd.*", lowered_step(optimizer, params, "cuda"))
    assert calls
    assert all("algorithm = 1 " in call for call in calls)
    assert "@Eigh" in lowered_step(optimizer, params, "tpu")


@on_cpu
@PLATFORMS
@pytest.mark.parametrize("name", ["reshuffle", "fisher_yates", "sweep"])
def test_training_lowers_without_the_cpu_tricks(platform, name):
    def train(w):
        options = {"epochs": 2, "key": key()}
        if name == "sweep":
            return sweep(P.loss, w, P.data, smg, {"learning_rate": [1, 2]}, seeds=2, **options)
        return fit(P.loss, w, P.data, smg(0.1), order=name, **options)

    text = lowered(lambda w: train(w).params, P.start, platform=platform)
    assert "xla_cpu" not in text
    assert "256x1x3xf32" not in text  # A block of gathered rows.
    assert "256x1x3xf32" in lowered(lambda w: train(w).params, P.start, platform="cpu")
    assert ("stablehlo.sort" in text) == (name != "fisher_yates")


@on_cpu
@PLATFORMS
def test_nor_does_a_convolution_or_a_linear_model_take_them(platform):
    loss, *arguments = problem("channels first, jitted")
    options = {"epochs": 1, "key": key()}

    def convolve(*arguments):
        return fit(loss, *arguments, smg(0.1), batch_size=4, **options).params

    def train_sparsely(rate):
        return linear.fit(*P.data, learning_rate=rate, loss="squared", **options).params.weights

    assert "[b, 0, 1, f]" in lowered(convolve, *arguments, platform="cpu")
    assert "[b, 0, 1, f]" not in lowered(convolve, *arguments, platform=platform)
    assert "inlineable" not in lowered(train_sparsely, 0.1, platform=platform)


@on_cpu
@pytest.mark.parametrize(("form", "plain"), [("cpu", "gathering"), ("accelerator", "")])
def test_without_large_blocks_a_long_epoch_keeps_its_mean(form, plain, monkeypatch):
    monkeypatch.setenv("SMG_JAX_PLAIN", plain)
    data = np.full(1_000_001, 0.1, np.float32)
    options = {"epochs": 1, "key": key(), "order": "incremental"}
    with building(form):
        result = fit(lambda w, batch: batch.mean() + 0 * w, 0.0, data, smg(0.1), **options)
    assert_close(result.history["loss"], np.array([0.1]), 1e-6)


@pytest.fixture
def no_cpu_backend(monkeypatch):
    def devices(backend):
        raise RuntimeError(f"Unknown backend {backend}.")

    monkeypatch.setattr(jax, "devices", devices)


@pytest.mark.usefixtures("no_cpu_backend")
@pytest.mark.parametrize("hook", [{"callback": print}, {"progress": True}], ids=str)
def test_without_a_cpu_backend_a_hook_under_jit_is_refused(hook):
    def train(w):
        return fit(P.loss, w, P.data, smg(0.01), epochs=1, key=key(), **hook).params

    with pytest.raises(ValueError, match=r"need JAX's CPU backend.* Set JAX_PLATFORMS=\w+,cpu"):
        jax.jit(train)(P.start)
    assert np.isfinite(train(P.start)).all()


def test_without_a_cpu_backend_linear_fit_runs_and_says_what_to_set(request):
    def train():
        return linear.fit(*P.data, learning_rate=0.01, epochs=2, key=key(), loss="squared").params

    expected = train()
    request.getfixturevalue("no_cpu_backend")
    with pytest.warns(UserWarning, match="Set JAX_PLATFORMS=.*,cpu"):
        assert_close(train(), expected)


@pytest.mark.usefixtures("no_cpu_backend")
def test_without_a_cpu_backend_the_solver_needs_no_device():
    X = scipy.sparse.random(3000, 2000, density=0.05, format="csr", random_state=0)
    result = linear.solve(X, X @ np.random.default_rng(0).normal(size=2000) > 0, l2=1e-3)
    assert result.converged
    assert result.method.startswith("Newton")
