"""The problems on which `auto_smg` is judged."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets as bundled
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

from benchmarks.problems.sparse_sets import read
from benchmarks.problems.models import Network, cnn, mlp
from smg_jax.linear.objective import LinearObjective


@dataclasses.dataclass
class Convex:
    """A linear model with l2 = 1/n, from zero."""

    data_set: str
    loss_name: str
    batch_size: int
    epochs: int

    def __str__(self) -> str:
        return f"{self.data_set}, {self.loss_name}, batch {self.batch_size}, {self.epochs} epochs"

    @functools.cached_property
    def objective(self) -> LinearObjective:
        X, y = _arrays(self.data_set)
        return LinearObjective.of(X, y, self.loss_name, 1 / len(y), fit_intercept=False)

    @functools.cached_property
    def optimum(self) -> float:
        return self.objective.value(self.objective.minimize(5000)[0])

    @functools.cached_property
    def data(self) -> Any:
        X, y = self.objective.matrix.toarray(), self.objective.targets.values
        return jnp.asarray(X, jnp.float32), jnp.asarray(y, jnp.float32)

    def init(self, _: jax.Array) -> jax.Array:
        outputs = (self.objective.targets.outputs,) if self.loss_name == "softmax" else ()
        return jnp.zeros((self.objective.matrix.shape[1], *outputs))

    def loss(self, weights: jax.Array, batch: Any) -> jax.Array:
        margins, y = batch[0] @ weights, batch[1]
        values = _LOSSES[self.loss_name](margins, y)
        return values.mean() + (weights**2).sum() / (2 * len(self.data[1]))

    def score(self, weights: Any) -> float:
        """The gap to the optimum, in float64."""
        return max(self.objective.value(weights) - self.optimum, 1e-12)


_LOSSES: dict[str, Callable[..., jax.Array]] = {
    "logistic": lambda z, y: jax.nn.softplus(-y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "squared_hinge": lambda z, y: jax.nn.relu(1 - y * z) ** 2,
    "softmax": lambda z, y: optax.softmax_cross_entropy_with_integer_labels(z, y.astype(int)),
}


@dataclasses.dataclass
class Deep:
    """A network, trained on three quarters of the rows."""

    data_set: str
    kind: str
    network: Network
    batch_size: int
    epochs: int

    def __post_init__(self) -> None:
        self.init, self.loss = self.network.init, self.network.loss

    def __str__(self) -> str:
        return f"{self.data_set}, {self.kind}, batch {self.batch_size}, {self.epochs} epochs"

    @functools.cached_property
    def _parts(self) -> list[jax.Array]:
        X, y = _arrays(self.data_set)
        y = np.unique(y, return_inverse=True)[1]
        return list(map(jnp.asarray, train_test_split(X, y, random_state=0, stratify=y)))

    @property
    def data(self) -> Any:
        return tuple(self._parts[::2])

    def score(self, params: Any) -> float:
        """The training loss."""
        return float(self.loss(params, self.data))

    def accuracy(self, params: Any) -> float:
        return float(self.network.accuracy(params, self._parts[1::2]))


def _arrays(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "digits":
        X, y = bundled.load_digits(return_X_y=True)
        return X / 16, y
    if name in ("diabetes", "breast_cancer"):
        X, y = getattr(bundled, f"load_{name}")(return_X_y=True)
        return scale(X), scale(y) if name == "diabetes" else y
    X, y = read(name)
    return scale(X.toarray()) if name == "german.numer" else X.toarray(), y


# The rule's constants were fixed on the first of each pair, before the second was run.
CONVEX = {
    "design": [
        Convex("w8a", "logistic", 4, 15),
        Convex("a9a", "logistic", 32, 30),
        Convex("a9a", "squared", 128, 10),
        Convex("heart_scale", "logistic", 1, 100),
        Convex("housing_scale", "squared", 8, 50),
        Convex("dna.scale", "softmax", 16, 40),
    ],
    "held out": [
        Convex("ijcnn1", "logistic", 1, 10),
        Convex("ijcnn1", "squared_hinge", 128, 30),
        Convex("mushrooms", "logistic", 8, 20),
        Convex("german.numer", "logistic", 1, 40),
        Convex("diabetes", "squared", 32, 100),
        Convex("digits", "softmax", 64, 60),
    ],
}
DEEP = {
    "design": [
        Deep("digits", "MLP 64-64-10", mlp(64, 64, 10), 16, 30),
        Deep("a9a", "MLP 123-32-2", mlp(123, 32, 2), 64, 20),
    ],
    "held out": [
        Deep("ijcnn1", "tanh MLP 22-32-32-2", mlp(22, 32, 32, 2, activation=jnp.tanh), 128, 20),
        Deep("digits", "CNN", cnn(8), 32, 15),
    ],
}
QUICK = Convex("diabetes", "squared", 128, 2)
