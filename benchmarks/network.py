"""Tuned SMG beside SGD-M and Adam on a small network for scikit-learn's digits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from benchmarks.measure import Options, print_table
from smg_jax import smg, sweep

_RATES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)


def _init(key: jax.Array) -> list[jax.Array]:
    draw, keys = jax.nn.initializers.lecun_normal(), jax.random.split(key)
    return [draw(keys[0], (64, 64)), jnp.zeros(64), draw(keys[1], (64, 10)), jnp.zeros(10)]


def _logits(params: list[jax.Array], images: jax.Array) -> jax.Array:
    return jax.nn.relu(images @ params[0] + params[1]) @ params[2] + params[3]


def _loss(params: list[jax.Array], batch: Any) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(
        _logits(params, batch[0]), batch[1]
    ).mean()


def _metrics(params: list[jax.Array], parts: Any) -> dict[str, jax.Array]:
    train, (images, labels) = parts
    correct = _logits(params, images).argmax(axis=1) == labels
    return {"train": _loss(params, train), "accuracy": correct.mean()}


def run(options: Options) -> None:
    X, y = load_digits(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X / 16, y, random_state=0, stratify=y)
    methods: dict[str, Callable[..., Any]] = {
        "SMG": smg,
        "SGD-M": functools.partial(optax.sgd, momentum=0.9),
        "Adam": optax.adam,
    }
    rows = []
    for name, factory in methods.items():
        result = sweep(
            _loss,
            None,
            (X_train, y_train),
            factory,
            {"learning_rate": _RATES},
            epochs=options.repeats(30),
            key=jax.random.key(0),
            seeds=options.repeats(5),
            init_params=_init,
            batch_size=16,
            metrics=_metrics,
            eval_data=((X_train, y_train), (X_test, y_test)),
        )
        best = result.best("train")
        loss, accuracy = (np.asarray(result.history[m][best, :, -1]) for m in ("train", "accuracy"))
        cells = (
            f"{loss.mean():.5f} ± {loss.std():.5f}",
            f"{accuracy.mean():.3f} ± {accuracy.std():.3f}",
        )
        rows.append([name, _RATES[best], *cells])
    print_table(("method", "rate", "training loss", "test accuracy"), rows)
