"""An MLP, a CNN and a vision transformer on Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017)."""

import gzip

import flax.linen as nn
import jax
import numpy as np

from benchmarks.problems.files import data_file
from benchmarks.problems.models import random_images
from benchmarks.problems.real.task import Examples, Task

_SOURCE = (
    "Install Debian's dataset-fashion-mnist, or download it from "
    "github.com/zalandoresearch/fashion-mnist."
)
_DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"


class MLP(nn.Module):
    @nn.compact
    def __call__(self, images: jax.Array, training: bool) -> jax.Array:
        x = images.reshape(len(images), -1)
        for width in (256, 256):
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(10)(x)


class CNN(nn.Module):
    """Each convolution keeps Flax's default bias, which the batch norm after it cancels."""

    @nn.compact
    def __call__(self, images: jax.Array, training: bool) -> jax.Array:
        def block(x: jax.Array, channels: int, stride: int) -> jax.Array:
            x = nn.Conv(channels, (3, 3), stride)(x)
            return nn.relu(nn.BatchNorm(not training, momentum=0.9)(x))

        x = block(images, 16, stride=2)
        x = block(x, 32, stride=2)
        x = x + block(x, 32, stride=1)
        x = block(x, 64, stride=2)
        return nn.Dense(10)(x.reshape(len(x), -1))


class VisionTransformer(nn.Module):
    """It reads 16 patches of 7 × 7 pixels."""

    width: int = 64
    layers: int = 3

    @nn.compact
    def __call__(self, images: jax.Array, training: bool) -> jax.Array:
        patches = images.reshape(-1, 4, 7, 4, 7).swapaxes(2, 3).reshape(-1, 16, 49)
        places = self.param("places", nn.initializers.normal(0.02), (16, self.width))
        x = nn.Dense(self.width)(patches) + places
        for _ in range(self.layers):
            x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
            hidden = nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x)))
            x += nn.Dense(self.width)(hidden)
        return nn.Dense(10)(nn.LayerNorm()(x).mean(axis=1))


def _read(name: str, header_bytes: int) -> np.ndarray:
    content = gzip.decompress(data_file(name, _SOURCE, _DEBIAN_FOLDER).read_bytes())
    return np.frombuffer(content, np.uint8, offset=header_bytes)


def _examples(part: str) -> Examples:
    pixels = _read(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28, 1)
    labels = _read(f"{part}-labels-idx1-ubyte.gz", 8)
    return Examples(pixels.astype(np.float32) / 255, labels.astype(np.int32))


def _task(model: nn.Module, key: jax.Array, images: int, epochs: int) -> Task:
    train = _examples("train").take(slice(images))
    variables = model.init(key, train.inputs[:1], training=False)
    return Task(
        model,
        variables,
        train,
        _examples("t10k"),
        batch_size=128,
        epochs=epochs,
        adamw_rate=3e-3,
        smg_rate=0.3,
    )


def mlp(key: jax.Array) -> Task:
    return _task(MLP(), key, images=60_000, epochs=8)


def cnn(key: jax.Array) -> Task:
    return _task(CNN(), key, images=30_000, epochs=4)


def vision_transformer(key: jax.Array) -> Task:
    task = _task(VisionTransformer(), key, images=38_400, epochs=2)
    return task._replace(batch_size=64, validation=task.validation.take(slice(5120)))


def tiny(key: jax.Array) -> Task:
    """Ten steps on random images, to find breakage without any data."""
    noise = Examples(*random_images(16, 9))
    variables = MLP().init(key, noise.inputs, training=False)
    return Task(MLP(), variables, noise, noise, batch_size=8, epochs=5, adamw_rate=0.01, smg_rate=1)
