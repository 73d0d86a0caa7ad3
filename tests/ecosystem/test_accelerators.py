"""No accelerator runs here, so these tests read the programs that are lowered for one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

from smg_jax import adaptive_smg, auto_smg, balance_examples, fit, linear, nasg, smg, sweep
from smg_jax._driver.host_run import HostRun
from smg_jax._xla.programs import _executables
from tests.helpers import assert_close, key
from tests.reference import LeastSquares

P = LeastSquares(600)
PLATFORMS = pytest.mark.parametrize("platform", ["cuda", "tpu"])
OPTIMIZERS = {
    "smg": smg(0.1, 5),
    "nasg": nasg(0.1, 5),
    "adaptive_smg": adaptive_smg(3, 5, weight_decay=0.1),
    "auto_smg": auto_smg(3, 5),
    "adamw": optax.with_extra_args_support(optax.adamw(0.1)),
}


def lowered(function, *arguments, platform):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *args: jax.tree.leaves(function(*jax.tree.unflatten(structure, args))))
    exported = jax.export.export(flat, platforms=[platform])(*leaves)
    assert exported.platforms == (platform,)
    return exported.mlir_module()


def conditionals(text):
    """Without the choice of a platform, which JAX 0.10 writes as a case on a constant."""
    flags = re.findall(r'"stablehlo\.(?:case|if)"\((%\w+)', text)
    converted = set(re.findall(r"(%\w+) = stablehlo\.convert \S+ : \(tensor<i1>\)", text))
    return sum(flag in converted for flag in flags)


def lowered_step(optimizer, params, platform):
    def step(grads, state, params, loss):
        return optimizer.update(grads, state, params, value=loss)

    return lowered(step, params, optimizer.init(params), params, 1.0, platform=platform)


@PLATFORMS
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_step_has_no_conditional_and_no_loop(platform, name):
    small, large = (lowered_step(OPTIMIZERS[name], jnp.ones(n), platform) for n in (9, 200_000))
    assert not re.search(r"stablehlo\.(case|if|while)", small)
    assert not conditionals(large)
    assert "stablehlo.while" not in large


@PLATFORMS
@pytest.mark.parametrize("rows", [1, 2, 7])
def test_balancing_has_no_conditional(platform, rows):
    optimizer = optax.chain(balance_examples(20, key()), smg(0.1, 5))
    text = lowered(
        optimizer.update, jnp.ones((rows, 9)), optimizer.init(jnp.ones(9)), platform=platform
    )
    assert not re.search(r"stablehlo\.(case|if)", text)


@PLATFORMS
def test_a_preconditioned_step_has_the_renewal_alone(platform):
    text = lowered_step(adaptive_smg(3, 5, precondition=True), jnp.ones((40, 30)), platform)
    assert conditionals(text) == 1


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


@pytest.fixture
def gpu_is_default(monkeypatch):
    """The library then builds a GPU's programs, which run on the CPU all the same."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_direct_call_has_no_blocks_on_a_gpu(monkeypatch):
    def train():
        texts.clear()
        return fit(P.loss, P.start, P.data, smg(0.01), epochs=2, key=key(), order="incremental")

    texts, compile = [], HostRun.compile
    monkeypatch.setattr(HostRun, "compile", lambda run: texts.append(compile(run).as_text()))
    expected = train()
    assert "f32[256," in texts[0]
    monkeypatch.setattr("smg_jax._xla.fallback.cpu_is_default", lambda: False)
    monkeypatch.setattr("smg_jax._xla.programs._executables", type(_executables)())
    assert_close(train(), expected)
    assert "f32[256," not in texts[0]


def test_the_plain_scan_keeps_the_mean_of_a_long_epoch(monkeypatch):
    monkeypatch.setenv("SMG_JAX_PLAIN", "gathering")
    data = np.full(1_000_001, 0.1, np.float32)
    options = {"epochs": 1, "key": key(), "order": "incremental"}
    result = fit(lambda w, batch: batch.mean() + 0 * w, 0.0, data, smg(0.1), **options)
    assert_close(result.history["loss"], np.array([0.1]), 1e-6)


@pytest.fixture
def no_cpu_backend(monkeypatch, gpu_is_default):
    def local_devices(backend=None):
        raise RuntimeError(f"Unknown backend {backend}.")

    monkeypatch.setattr(jax, "local_devices", local_devices)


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
