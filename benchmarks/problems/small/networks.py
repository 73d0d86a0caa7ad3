"""Networks and embeddings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.problems.models import Network, mlp
from benchmarks.problems.small.job import Problem
from benchmarks.problems.small.tables import table, words
from smg_jax import fit
from smg_jax._base.types import Batch

_cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def classifier(network: Network, X: np.ndarray, y: np.ndarray) -> Problem:
    return Problem(network.init, network.loss, (X, y), True)


def regressor(network: Network, X: np.ndarray, y: np.ndarray) -> Problem:
    def loss(params: optax.Params, batch: Batch) -> jax.Array:
        return jnp.mean((network.logits(params, batch[0]) - batch[1]) ** 2)

    return Problem(network.init, loss, (X, y.reshape(len(y), -1)), True)


def autoencoder() -> Problem:
    X = table("digits")[0]
    return regressor(mlp(64, 32, 8, 32, 64, activation=jax.nn.gelu), X, X)


def wave() -> Problem:
    x = np.linspace(-3, 3, 200)[:, None]
    return regressor(mlp(1, 32, 32, 1, activation=jnp.tanh), x, np.sin(3 * x))


def ripples(rows: int) -> Problem:
    """A tanh MLP that fits sin(3x₀)·cos(2x₁)."""
    X = np.random.default_rng(10).uniform(-1.5, 1.5, (rows, 2))
    y = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]) + np.random.default_rng(11).normal(0, 0.03, rows)
    return regressor(mlp(2, 32, 32, 1, activation=jnp.tanh), X, y)


def student(rows: int) -> Problem:
    """An MLP that learns the classes which another, random one draws."""
    X = np.random.default_rng(12).normal(size=(rows, 8))
    teacher = mlp(8, 16, 4)
    logits = 8 * np.asarray(teacher.logits(teacher.init(jax.random.key(12)), jnp.asarray(X)))
    y = (logits + np.random.default_rng(13).gumbel(size=logits.shape)).argmax(axis=1)
    return classifier(mlp(8, 32, 4), X, y)


def fine_tuning(change: str) -> Problem:
    """From a network trained on half the digits, to the other half, moved or with noise."""
    (X, y), network, key = table("digits"), mlp(64, 48, 10), jax.random.key(0)
    data = X[::2].astype("f4"), y[::2]
    start = fit(
        network.loss, network.init(key), data, optax.adam(0.01), epochs=20, key=key, batch_size=32
    )
    noise = np.random.default_rng(0).normal(0, 0.2, X.shape)
    X = np.roll(X, 1, axis=1) if change == "moved" else X + noise
    return classifier(network, X[1::2], y[1::2])._replace(init=lambda _: start.params)


def _normal(key: jax.Array, **shapes: tuple[float, tuple[int, ...]]) -> dict[str, jax.Array]:
    pairs = zip(jax.random.split(key, len(shapes)), shapes.items(), strict=True)
    return {name: size * jax.random.normal(k, shape) for k, (name, (size, shape)) in pairs}


def ratings() -> Problem:
    """A matrix factorisation in which most users and items are rare."""
    rng = np.random.default_rng(8)
    users, items = ((count ** rng.random(12_000)).astype(int) - 1 for count in (400, 300))
    left, right = rng.normal(size=(400, 4)), rng.normal(size=(300, 4))
    stars = (left[users] * right[items]).sum(axis=1) / 2 + rng.normal(0, 0.1, 12_000)

    def loss(p: optax.Params, batch: Batch) -> jax.Array:
        return jnp.mean(((p["users"][batch[0]] * p["items"][batch[1]]).sum(1) - batch[2]) ** 2)

    shapes = {"users": (0.1, (400, 6)), "items": (0.1, (300, 6))}
    return Problem(lambda key: _normal(key, **shapes), loss, (users, items, stars), True)


def noisy_ratings() -> Problem:
    """One with noise, biases and a penalty, in which a rare row gains nothing by running off."""
    rng = np.random.default_rng(16)
    users, items = (800 ** rng.random((2, 16_000))).astype(int) - 1
    left, right, bias = rng.normal(0, 0.6, (3, 800, 2))
    stars = 3 + bias[items, 0] + (left[users] * right[items]).sum(1) + rng.normal(0, 0.5, 16_000)

    def loss(p: optax.Params, batch: Batch) -> jax.Array:
        user, item = p["users"][batch[0]], p["items"][batch[1]]
        errors = p["mean"] + p["bias"][batch[1]] + (user * item).sum(1) - batch[2]
        return jnp.mean(errors**2 + 0.05 * (user**2 + item**2).sum(1))

    shapes: dict[str, Any] = {"users": (0.1, (800, 4)), "items": (0.1, (800, 4))}
    shapes |= {"bias": (0.0, (800,)), "mean": (0.0, ())}
    return Problem(lambda key: _normal(key, **shapes), loss, (users, items, stars), True)


def bag_of_words() -> Problem:
    def loss(p: optax.Params, batch: Batch) -> jax.Array:
        hidden = (p["words"][batch[0] % 2000] * batch[1][..., None]).sum(axis=1)
        return _cross_entropy(jnp.tanh(hidden) @ p["out"], batch[2]).mean()

    shapes = {"words": (0.1, (2000, 4)), "out": (0.5, (4, 2))}
    return Problem(lambda key: _normal(key, **shapes), loss, words(), True)


def transformer(task: str) -> Problem:
    """One block with two heads, which sorts or reverses 8 of 12 tokens."""
    tokens, width = np.random.default_rng(9).integers(12, size=(1400, 8)), 16
    shapes: dict[str, Any] = {"tokens": (0.3, (12, width)), "places": (0.3, (8, width))}
    shapes |= {"qkv": (0.25, (width, 3, 2, width // 2)), "mix": (0.25, (width, width))}
    shapes |= {"up": (0.25, (width, 32)), "down": (0.18, (32, width)), "out": (0.25, (width, 12))}

    def loss(p: optax.Params, batch: Batch) -> jax.Array:
        x = p["tokens"][batch[0]] + p["places"]
        q, k, v = jnp.einsum("btd,dshe->sbthe", jax.nn.standardize(x), p["qkv"])
        x += jax.nn.dot_product_attention(q, k, v).reshape(x.shape) @ p["mix"]
        x += jax.nn.relu(jax.nn.standardize(x) @ p["up"]) @ p["down"]
        return _cross_entropy(jax.nn.standardize(x) @ p["out"], batch[1]).mean()

    targets = np.sort(tokens) if task == "sort" else tokens[:, ::-1]
    return Problem(lambda key: _normal(key, **shapes), loss, (tokens, targets), True)
