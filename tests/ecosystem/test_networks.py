"""The recipes for Flax and Equinox, against a loop on bare arrays."""

import jax
import optax
import pytest

from smg_jax import fit, smg
from tests.helpers import assert_close, import_nnx, orders_of, run_page


def run(section):
    return run_page("docs/networks.md#Setup", f"docs/networks.md#{section}")


def manual_loop(page, layers):
    """The recipes' two-layer network from `layers`, a list of (kernel, bias)."""

    def loss(layers, X, y):
        hidden = jax.nn.relu(X @ layers[0][0] + layers[0][1])
        return page.cross_entropy(hidden @ layers[1][0] + layers[1][1], y)

    @jax.jit
    def step(layers, state, X, y):
        updates, state = optimizer.update(jax.grad(loss)(layers, X, y), state)
        return optax.apply_updates(layers, updates), state

    optimizer = smg(0.3, steps_per_epoch=42)
    state = optimizer.init(layers)
    for rows in orders_of(page.key, 20, 1344).reshape(-1, 32):
        layers, state = step(layers, state, page.X[rows], page.y[rows])
    return layers


def test_flax_nnx():
    nnx = import_nnx()

    def layers(model):
        return [(layer.kernel[...], layer.bias[...]) for layer in model.layers[::2]]

    page = run("Flax NNX")
    expected = manual_loop(page, layers(page.make_model()))
    assert isinstance(page.optimizer, nnx.Optimizer)
    assert_close([layers(page.model), layers(page.fitted)], [expected] * 2, 5e-3)
    assert page.test_accuracy > 0.95
    norm, dropout = page.trained.layers[1], page.trained.layers[3]
    inputs = page.trained.layers[0](page.X)
    assert_close(norm.mean[...], inputs.mean(axis=0), 0.15)
    assert dropout.rngs.count[...] == 42 * page.result.state.best.epoch
    assert page.accuracy(page.trained(page.X_test), page.y_test) > 0.95
    assert page.resumed_accuracy > 0.95


def test_flax_linen():
    def layers(params):
        return [(params[name]["kernel"], params[name]["bias"]) for name in ("Dense_0", "Dense_1")]

    page = run("Flax Linen")
    assert_close(layers(page.state.params), manual_loop(page, layers(page.initial)), 5e-3)
    assert page.test_accuracy > 0.95
    assert page.result.history["test_accuracy"][-1] > 0.95
    assert page.result.history["accuracy"][0] < page.result.history["accuracy"][-1]
    assert abs(page.result.state.model_state["BatchNorm_0"]["mean"]).max() > 0.1


def test_equinox():
    import equinox as eqx

    def layers(model):
        return [(layer.weight.T, layer.bias) for layer in model.layers]

    page = run("Equinox")
    with pytest.raises(ValueError, match=r"eqx\.partition"):
        fit(page.model_loss, page.initial, (page.X, page.y), smg(0.1), epochs=1, key=page.key)
    assert eqx.filter(page.initial, eqx.is_inexact_array).activation is None
    expected = manual_loop(page, layers(page.initial))
    assert_close([layers(page.model), layers(page.fitted)], [expected] * 2, 5e-3)
    assert page.test_accuracy > 0.95
