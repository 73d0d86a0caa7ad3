"""`fit` and `sweep` beside the loops that an optax user writes by hand."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.models import logistic
from benchmarks.problems.sparse_sets import real_sets
from smg_jax import fit, smg, sweep
from smg_jax._base.types import Batch, PyTree

_EPOCHS, _RATE, _MEMBERS = 5, 0.01, 32
_PEER = optax.sgd(_RATE, momentum=0.9)


def _penalised(weights: jax.Array, batch: Batch, l2: jax.Array) -> jax.Array:
    return logistic(weights, batch) + l2 / 2 * (weights @ weights)


def _peer_step(carry: PyTree, example: Batch) -> tuple[PyTree, None]:
    updates, state = _PEER.update(jax.grad(logistic)(carry[0], example), carry[1])
    return (optax.apply_updates(carry[0], updates), state), None


@functools.partial(jax.jit, static_argnames="copy")
def _hand_written(
    weights: jax.Array, X: jax.Array, y: jax.Array, key: jax.Array, copy: bool
) -> PyTree:
    def epoch(carry: PyTree, key: jax.Array) -> tuple[PyTree, None]:
        order = jax.random.permutation(key, len(y))
        if copy:
            return jax.lax.scan(_peer_step, carry, (X[order], y[order]))
        return jax.lax.scan(lambda carry, i: _peer_step(carry, (X[i], y[i])), carry, order)

    return jax.lax.scan(epoch, (weights, _PEER.init(weights)), jax.random.split(key, _EPOCHS))[0]


_jitted_step = jax.jit(_peer_step)


def _python_epoch(weights: jax.Array, X: np.ndarray, y: np.ndarray) -> PyTree:
    carry = weights, _PEER.init(weights)
    for i in np.random.default_rng(0).permutation(len(y)):
        carry, _ = _jitted_step(carry, (X[i], y[i]))
    return carry


def _numpy_epoch(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    weights, momentum = np.zeros((2, X.shape[1]), X.dtype)
    for i in np.random.default_rng(0).permutation(len(y)):
        x, sign = X[i], y[i]
        momentum *= 0.9
        momentum -= sign * scipy.special.expit(-sign * (x @ weights)) * x
        weights -= _RATE * momentum
    return weights


def _rows(name: str, X: np.ndarray, y: np.ndarray, options: Options) -> Iterator[list[str]]:
    data, start, key = jax.device_put((X, y)), jnp.zeros(X.shape[1]), jax.random.key(0)
    train = functools.partial(fit, logistic, start, data, smg(_RATE), epochs=_EPOCHS, key=key)
    grid = {"learning_rate": np.geomspace(1e-3, 0.1, _MEMBERS).tolist()}
    with_l2 = {"learning_rate": grid["learning_rate"][::4], "l2": [1e-6, 1e-5, 1e-4, 1e-3]}
    common: dict[str, Any] = {"epochs": _EPOCHS, "key": key}
    times = race(
        {
            "indexing": lambda: _hand_written(start, *data, key, copy=False),
            "copying": lambda: _hand_written(start, *data, key, copy=True),
            "default": train,
            "fisher_yates": lambda: train(order="fisher_yates"),
            "sweep": lambda: sweep(logistic, start, data, smg, grid, **common),
            "loss option": lambda: sweep(
                _penalised, start, data, smg, with_l2, loss_options=["l2"], **common
            ),
        },
        options.repeats(9),
    )
    times = {contender: timing.per(_EPOCHS) for contender, timing in times.items()}
    peer = min(times["indexing"], times["copying"], key=lambda timing: timing.median)
    yield ratio_row(f"{name}: `fit`", times["default"], peer)
    yield ratio_row(f'{name}: `fit`, `"fisher_yates"`', times["fisher_yates"], peer)
    yield ratio_row(f"{name}: a member of a 32-wide `sweep`", times["sweep"].per(_MEMBERS), peer)
    yield ratio_row(
        f"{name}: the same with a loss option", times["loss option"].per(_MEMBERS), peer
    )
    slow = race(
        {
            "fit": train,
            "a NumPy loop": lambda: _numpy_epoch(X, y),
            "a Python loop over a jitted step": lambda: _python_epoch(start, X, y),
        },
        options.repeats(3),
    )
    ours = slow.pop("fit").per(_EPOCHS)
    for contender, timing in slow.items():
        yield [*ratio_row(f"{name}: `fit` against {contender}", ours, timing)[:-1], ""]


def run(options: Options) -> None:
    rows = (
        row
        for name, (X, y) in real_sets(options.quick).items()
        for row in _rows(name, X.astype(np.float32).toarray(), y.astype(np.float32), options)
    )
    print_table(RATIO_HEADERS, rows)
