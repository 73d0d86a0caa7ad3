"""Likelihoods and curves, on simulated data in its natural units."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from benchmarks.problems.small.job import Problem

Vector: TypeAlias = Sequence[float] | np.ndarray


def _from(start: Vector, loss: Callable[..., jax.Array], *rows: np.ndarray) -> Problem:
    return Problem(lambda _: jnp.asarray(start, "f4"), lambda w, b: loss(w, *b).mean(), rows)


def _patients(rng: np.random.Generator, size: int) -> np.ndarray:
    """A constant, an age in years, a flag and two standard scores."""
    columns = np.ones(size), rng.uniform(18, 85, size), rng.random(size) < 0.3
    return np.column_stack([*columns, rng.normal(size=(size, 2))])


def poisson() -> Problem:
    rng = np.random.default_rng(3)
    X = _patients(rng, 3000)
    y = rng.poisson(np.exp(X @ [-1, 0.03, 0.5, 0.2, -0.3])).astype(float)
    return _from(np.zeros(5), lambda w, X, y: jnp.exp(X @ w) - y * (X @ w), X, y)


def survival() -> Problem:
    """Censored Weibull times."""
    rng = np.random.default_rng(4)
    X = _patients(rng, 2000)
    times = rng.weibull(1.5, 2000) * np.exp(X @ [3, -0.02, -0.4, 0.3, 0])

    def loss(w: jax.Array, X: jax.Array, time: jax.Array, seen: jax.Array) -> jax.Array:
        z = jnp.exp(w[5]) * (jnp.log(time) - X @ w[:5])
        return jnp.exp(z) - seen * (w[5] + z)

    return _from(np.zeros(6), loss, X, np.minimum(times, 10), (times < 10).astype(float))


def uneven_noise() -> Problem:
    """A Gaussian whose mean and spread both depend on the columns."""
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(3000), rng.normal(size=(3000, 5))])
    y = rng.normal(X @ rng.normal(0, 3, 6), np.exp(X @ rng.normal(0, 0.4, 6)))
    return _from(
        np.zeros((2, 6)), lambda w, X, y: -norm.logpdf(y, X @ w[0], jnp.exp(X @ w[1])), X, y
    )


def mixture() -> Problem:
    rng = np.random.default_rng(6)
    kind = rng.choice(3, 3000, p=[0.5, 0.3, 0.2])
    x = rng.normal(np.array([-4.0, 0, 6])[kind], np.array([1.0, 0.5, 2])[kind])

    def loss(w: jax.Array, x: jax.Array) -> jax.Array:
        parts = jax.nn.log_softmax(w[0]) + norm.logpdf(x[:, None], w[1], jnp.exp(w[2]))
        return -jax.nn.logsumexp(parts, axis=1)

    return _from(np.array([[0, 0, 0], [-2, 0.5, 2], [0, 0, 0]]), loss, x)


def _curve(
    shape: Callable[..., jax.Array], truth: Vector, start: Vector, span: float, noise: float
) -> Problem:
    rng = np.random.default_rng(7)
    t = rng.uniform(0, span, 600)
    y = np.asarray(shape(t, *truth), float) + rng.normal(0, noise, 600)
    return _from(start, lambda w, t, y: (shape(t, *w) - y) ** 2, t, y)


def decay() -> Problem:
    return _curve(lambda t, a, b, c: a * jnp.exp(-b * t) + c, (5, 0.3, 1), (1, 1, 0), 20, 0.1)


def saturation() -> Problem:
    return _curve(lambda t, top, half: top * t / (half**2 + t), (120, 4), (1, 1), 100, 3)


def peak() -> Problem:
    def shape(t: jax.Array, height: float, centre: float, width: float, slope: float) -> jax.Array:
        return height * jnp.exp(-(((t - centre) / width) ** 2)) + slope * t

    return _curve(shape, (8, 6, 0.8, 0.2), (1, 5, 2, 0), 10, 0.2)


def growth() -> Problem:
    def shape(t: jax.Array, top: float, rate: float, middle: float) -> jax.Array:
        return top * jax.nn.sigmoid(rate * (t - middle))

    return _curve(shape, (40, 0.4, 14), (10, 0.1, 5), 30, 1)
