"""Losses that are steep on one side of the optimum and flat on the other, as with rare labels."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import expit

from benchmarks.problems.small.job import Problem
from benchmarks.problems.small.tables import linear
from smg_jax._base.types import Batch

_ROWS = 24_000

RowLoss: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


def _scores(
    level: float, columns: int, *outputs: int
) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    """Columns, and true scores that lie around `level` with a spread of about 1."""
    rng = np.random.default_rng(columns)
    X = rng.normal(size=(_ROWS, columns))
    return X, level + X @ rng.normal(0, columns**-0.5, (columns, *outputs)), rng


def _labels(level: float, columns: int, *outputs: int) -> tuple[np.ndarray, np.ndarray]:
    X, scores, rng = _scores(level, columns, *outputs)
    return X, (rng.random(scores.shape) < expit(scores)).astype(float)


def _linear(row_loss: RowLoss, X: np.ndarray, y: np.ndarray) -> Problem:
    def loss(params: optax.Params, batch: Batch) -> jax.Array:
        return row_loss(batch[0] @ params[0] + params[1], batch[1]).mean()

    start = jnp.zeros((X.shape[1], *y.shape[1:])), jnp.zeros(y.shape[1:])
    return Problem(lambda _: start, loss, (X, y))


def labels(loss_name: str, level: float, columns: int) -> Problem:
    return linear(loss_name, *_labels(level, columns))


def tags() -> Problem:
    return _linear(optax.sigmoid_binary_cross_entropy, *_labels(-4.5, 10, 6))


def focal() -> Problem:
    return _linear(optax.sigmoid_focal_loss, *_labels(-5, 7))


def classes() -> Problem:
    X, scores, rng = _scores(0, 8, 4)
    noisy = scores + np.array([0, -1, -5, -6]) + rng.gumbel(size=scores.shape)
    return linear("softmax", X, noisy.argmax(axis=1))


def counts(level: float) -> Problem:
    X, scores, rng = _scores(level, 5)
    return _linear(lambda z, y: jnp.exp(z) - y * z, X, rng.poisson(np.exp(scores)).astype(float))


def claims() -> Problem:
    """Tweedie's loss, for amounts of which nearly all are 0."""
    X, scores, rng = _scores(-4, 6)
    amounts = rng.gamma(2 * rng.poisson(np.exp(scores)), 0.5)
    return _linear(lambda z, y: jnp.exp(z / 2) + y * jnp.exp(-z / 2), X, amounts)


def failures() -> Problem:
    """Exponential lifetimes, of which few end within the one year observed."""
    X, scores, rng = _scores(-4.5, 9)
    years = np.minimum(rng.exponential(np.exp(-scores)), 1)
    return _linear(lambda z, y: y * jnp.exp(z) - (y < 1) * z, X, years)


def quantile(share: float) -> Problem:
    X, scores, rng = _scores(0, 3)

    def pinball(z: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.maximum(share * (y - z), (share - 1) * (y - z))

    return _linear(pinball, X, scores + rng.normal(size=_ROWS))
