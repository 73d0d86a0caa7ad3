"""The precision of each product in the programs that are lowered for an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from smg_jax import fit, smg, sweep, theory
from smg_jax.cli.settings import Settings
from smg_jax.cli.trainer import Trainer
from smg_jax.datasets.libsvm import Part
from tests.ecosystem.test_accelerators import PLATFORMS, lowered
from tests.helpers import key
from tests.reference import LeastSquares

P = LeastSquares(40)
RATES = {"learning_rate": [0.01, 0.1]}


def precisions(function, *arguments, platform="cuda"):
    lines = re.findall(r"stablehlo.dot_general.*", lowered(function, *arguments, platform=platform))
    return {"HIGHEST" if "HIGHEST" in line else "DEFAULT" for line in lines}


def of_a_sweep(product, start=P.start, platform="cuda", **options):
    def loss(w, batch):
        return jnp.mean(product(batch[0], w) ** 2)

    def train(data):
        runs = sweep(loss, start, data, smg, RATES, epochs=1, key=key(), batch_size=4, **options)
        return runs.params, runs.history

    return precisions(train, P.data, platform=platform)


PRODUCTS = {
    "plain": jnp.matmul,
    "in remat": jax.checkpoint(jnp.matmul),
    "in a branch": lambda X, w: jax.lax.cond(X[0, 0] > 0, jnp.matmul, lambda X, w: -X @ w, X, w),
    "in a loop": lambda X, w: jax.lax.map(lambda row: row @ w, X),
}


@PLATFORMS
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_with_a_vector_keeps_its_digits_in_a_sweep(name, platform):
    assert of_a_sweep(PRODUCTS[name], platform=platform, eval_data=P.data) == {"HIGHEST"}


def test_so_it_does_in_metrics_and_without_staging(monkeypatch):
    def metrics(w, data):
        return {"margin": (data[0] @ w).max()}

    assert of_a_sweep(jnp.multiply, metrics=metrics) == {"HIGHEST"}
    monkeypatch.setenv("SMG_JAX_PLAIN", "staging")
    assert of_a_sweep(jnp.matmul) == {"HIGHEST"}


def test_so_it_does_in_single_gradients_and_under_a_callers_vmap():
    def train(w, **options):
        return fit(
            lambda w, b: jnp.mean((b @ w) ** 2), w, P.X, smg(0.1), epochs=1, key=key(), **options
        )

    layer = jnp.ones((3, 2))
    assert precisions(lambda w: train(w, batch_size=4, order="balanced").params, layer) == {
        "HIGHEST"
    }
    assert precisions(jax.vmap(lambda w: train(w, batch_size=4).params), layer.T) == {"HIGHEST"}


def test_a_product_of_matrices_and_a_chosen_precision_stay():
    assert of_a_sweep(jnp.matmul, start=jnp.ones((3, 2))) == {"DEFAULT"}
    assert of_a_sweep(lambda X, w: jnp.matmul(X, w, precision="default")) == {"DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert of_a_sweep(jnp.matmul) == {"DEFAULT"}


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_the_theorys_estimates_have_all_digits_unless_the_user_chose(chosen):
    seen = set()

    def loss(w, batch):
        seen.add(jax.config.jax_default_matmul_precision)
        return P.loss(w, batch)

    with jax.default_matmul_precision(chosen):
        theory.gradient_variance(loss, P.start, P.data)
        theory.estimate_smoothness(loss, P.start, P.data, key=key())
    assert seen == {chosen or "highest"}


@PLATFORMS
def test_the_commands_loss_has_all_digits(platform):
    settings = Settings(batch_size=4, l2=0.1)
    trainer = Trainer(Part(scipy.sparse.csr_matrix(P.X), np.sign(P.y)), settings)
    assert precisions(lambda: trainer.sweep("smg")().params, platform=platform) == {"HIGHEST"}
