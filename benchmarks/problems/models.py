"""Small models on bare arrays."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.types import Batch


def logistic(weights: jax.Array, batch: Batch) -> jax.Array:
    """Logistic regression with labels of ±1."""
    return jax.nn.softplus(-batch[1] * (batch[0] @ weights)).mean()


class Network(NamedTuple):
    init: Callable[[jax.Array], optax.Params]
    logits: Callable[[optax.Params, jax.Array], jax.Array]

    def loss(self, params: optax.Params, batch: Batch) -> jax.Array:
        logits = self.logits(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def accuracy(self, params: optax.Params, batch: Batch) -> jax.Array:
        return jnp.mean(self.logits(params, batch[0]).argmax(axis=1) == batch[1])


def _layers(key: jax.Array, shapes: Sequence[tuple[int, ...]]) -> optax.Params:
    draw, keys = jax.nn.initializers.lecun_normal(), jax.random.split(key, len(shapes))
    return [(draw(k, shape), jnp.zeros(shape[-1])) for k, shape in zip(keys, shapes, strict=True)]


def mlp(*widths: int, activation: Callable[[jax.Array], jax.Array] = jax.nn.relu) -> Network:
    def logits(params: optax.Params, x: jax.Array) -> jax.Array:
        for kernel, bias in params[:-1]:
            x = activation(x @ kernel + bias)
        return x @ params[-1][0] + params[-1][1]

    return Network(lambda key: _layers(key, list(itertools.pairwise(widths))), logits)


def cnn(side: int, classes: int = 10) -> Network:
    """Two 3 × 3 convolutions, the second with stride 2, on flattened square images."""

    def logits(params: optax.Params, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, side, side, 1)
        for stride, (kernel, bias) in enumerate(params[:2], 1):
            layout = "NHWC", "HWIO", "NHWC"
            x = jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, "SAME", None, None, layout)
            x = jax.nn.relu(x + bias)
        return x.reshape(len(x), -1) @ params[2][0] + params[2][1]

    shapes = [(3, 3, 1, 8), (3, 3, 8, 16), ((side // 2) ** 2 * 16, classes)]
    return Network(lambda key: _layers(key, shapes), logits)


def gpt(layers: int, width: int, heads: int, context: int) -> Network:
    """It predicts each next byte."""

    def init(key: jax.Array) -> optax.Params:
        block = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
        return _layers(key, [(256, width), (context, width), *block * layers, (width, 256)])

    def dense(layer: optax.Params, x: jax.Array) -> jax.Array:
        return x @ layer[0] + layer[1]

    def logits(params: optax.Params, tokens: jax.Array) -> jax.Array:
        (letters, _), (places, _), *blocks, head = params
        x, norm = letters[tokens] + places, jax.nn.standardize
        for first in range(0, len(blocks), 4):
            project, mix, widen, narrow = blocks[first : first + 4]
            parts = dense(project, norm(x)).reshape(*tokens.shape, 3, heads, -1)
            query, key, value = jnp.unstack(parts, axis=2)
            seen = jax.nn.dot_product_attention(query, key, value, is_causal=True)
            x += dense(mix, seen.reshape(x.shape))
            x += dense(narrow, jax.nn.gelu(dense(widen, norm(x))))
        return dense(head, norm(x))

    return Network(init, logits)


def random_images(size: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Ten classes, which a linear map decides."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((size, width), np.float32)
    return X, (X @ rng.standard_normal((width, 10))).argmax(axis=1).astype(np.int32)
