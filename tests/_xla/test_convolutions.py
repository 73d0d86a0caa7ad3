"""A step with rewritten convolutions, against JAX's own outside any loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, sweep
from tests.helpers import assert_close, key, on_cpu


def convolution(layouts, strides=(1, 1), **options):
    return functools.partial(
        jax.lax.conv_general_dilated,
        window_strides=strides,
        padding=[(1, 2)] * len(strides),
        dimension_numbers=layouts,
        **options,
    )


LAST, FIRST = ("NHWC", "HWIO", "NHWC"), ("NCHW", "OIHW", "NCHW")
# The layer, and the shapes of an example and of the kernel.
CASES = {
    "strided": (convolution(LAST, (2, 1)), (6, 5, 2), (3, 2, 2, 2)),
    "channels first, jitted": (jax.jit(convolution(FIRST)), (2, 6, 5), (2, 2, 3, 2)),
    "depthwise": (convolution(LAST, feature_group_count=2), (6, 5, 2), (3, 2, 1, 2)),
    "dilated, in remat": (
        jax.checkpoint(convolution(FIRST, lhs_dilation=(2, 1), rhs_dilation=(1, 2))),
        (2, 6, 5),
        (2, 2, 3, 2),
    ),
    "one axis": (convolution(("NCW", "WIO", "NCW"), (2,)), (2, 7), (3, 2, 2)),
    "three axes": (convolution(None, (1, 2, 1)), (2, 3, 4, 5), (2, 2, 2, 3, 1)),
}


def problem(name):
    layer, example, kernel = CASES[name]
    rng = np.random.default_rng(0)
    kernels, images = (rng.normal(size=s).astype("f4") / 3 for s in [(2, *kernel), (6, *example)])

    def loss(kernels, images):
        return jnp.mean(layer(jnp.tanh(layer(images, kernels[0])), kernels[1]) ** 2)

    return loss, kernels, images


@pytest.mark.parametrize("name", CASES)
def test_the_steps_are_the_same(name):
    loss, expected, images = arguments = problem(name)
    for batch in images[:4], images[4:]:
        expected = expected - jax.jit(jax.grad(loss))(expected, batch)
    options = {"epochs": 1, "key": key(), "batch_size": 4, "order": "incremental"}
    assert_close(fit(*arguments, optax.sgd(1.0), **options).params, expected)
    runs = sweep(*arguments, optax.sgd, {"learning_rate": [0.0, 1.0]}, **options)
    assert_close(runs.params[1, 0], expected)


@pytest.mark.parametrize("name", ["strided", "channels first, jitted", "dilated, in remat"])
@on_cpu
def test_every_convolution_reaches_xla_with_channels_last(name):
    loss, *arguments = problem(name)
    train = jax.jit(lambda *a: fit(loss, *a, optax.sgd(1.0), epochs=1, key=key(), batch_size=4))
    lines = [x for x in train.lower(*arguments).as_text().splitlines() if ".convolution(" in x]
    assert lines
    assert all("[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]" in line for line in lines)
