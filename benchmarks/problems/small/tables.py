"""Linear models on tables, with an intercept and l2 = 1/n."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets as bundled
from sklearn.preprocessing import scale

from benchmarks.problems.small.job import Problem
from benchmarks.problems.sparse_sets import read
from smg_jax._base.types import Batch

_LOSSES: dict[str, Callable[..., jax.Array]] = {
    "logistic": lambda z, y: jax.nn.softplus((1 - 2 * y) * z),
    "hinge": lambda z, y: jax.nn.relu(1 + (1 - 2 * y) * z) ** 2,
    "softmax": optax.softmax_cross_entropy_with_integer_labels,
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "huber": optax.huber_loss,
}
_REGRESSIONS = "diabetes", "housing_scale"


def table(name: str, rows: int = 8000, scaled: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """At most `rows` rows of a set of scikit-learn or LIBSVM. Classes are numbered from 0."""
    if name == "diabetes":
        X, y = bundled.load_diabetes(return_X_y=True, scaled=False)
    elif hasattr(bundled, f"load_{name}"):
        X, y = getattr(bundled, f"load_{name}")(return_X_y=True)
    else:
        sparse, y = read(name)
        chosen = np.random.default_rng(0).permutation(len(y))[:rows]
        X, y = sparse[chosen].toarray(), y[chosen]
    X = scale(X) if scaled else X / 16 if name == "digits" else X
    return X, y if name in _REGRESSIONS else np.unique(y, return_inverse=True)[1]


def linear(loss_name: str, X: np.ndarray, y: np.ndarray, share: float = 0.75) -> Problem:
    """`share` of the rows are trained on."""
    outputs = (int(y.max()) + 1,) if loss_name == "softmax" else ()

    def loss(params: optax.Params, batch: Batch) -> jax.Array:
        values = _LOSSES[loss_name](batch[0] @ params[0] + params[1], batch[1])
        return values.mean() + (params[0] ** 2).sum() / (2 * share * len(y))

    return Problem(lambda _: (jnp.zeros((X.shape[1], *outputs)), jnp.zeros(outputs)), loss, (X, y))


def prices() -> Problem:
    """Targets in the thousands."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(2000, 8))
    return linear("squared", X, 5000 + X @ rng.normal(0, 800, 8) + rng.normal(0, 100, 2000))


def correlated(loss_name: str, rows: int) -> Problem:
    """Twenty columns that share a factor."""
    rng = np.random.default_rng(14)
    X = rng.normal(size=(rows, 20)) + rng.normal(size=(rows, 1))
    scores = X @ rng.normal(0, 0.5, 20) + rng.logistic(size=rows)
    return linear(loss_name, X, scores if loss_name == "squared" else (scores > 0).astype(int))


def two_scales(loss_name: str, ratio: float) -> Problem:
    """The second half of the weights must grow `ratio` times as large as the first."""
    rng = np.random.default_rng(15)
    X = rng.normal(size=(600, 12))
    scores = X @ rng.normal(size=12) + 0.3 * rng.logistic(size=600)
    y = scores if loss_name == "squared" else (scores > 0).astype(int)
    units = np.repeat([100, 100 / ratio], 6)

    def loss(w: jax.Array, batch: Batch) -> jax.Array:
        return _LOSSES[loss_name](batch[0] @ w, batch[1]).mean()

    return Problem(lambda _: jnp.zeros(12), loss, (X * units, y))


def outliers() -> Problem:
    rng = np.random.default_rng(2)
    X = rng.standard_t(3, (3000, 20)) * np.geomspace(0.1, 10, 20)
    return linear("huber", X, X @ rng.normal(size=20) + rng.standard_cauchy(3000))


def words(rows: int = 4000, length: int = 40) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each news20 document's heaviest words, their TF-IDF weights, and one of two classes."""
    X, y = read("news20")
    chosen = np.random.default_rng(0).permutation(len(y))[:rows]
    numbers, weights = np.zeros((rows, length), int), np.zeros((rows, length))
    for row, document in enumerate(X[chosen]):
        top = np.argsort(-document.data)[:length]
        numbers[row, : len(top)], weights[row, : len(top)] = (
            document.indices[top],
            document.data[top],
        )
    return numbers % 5000, weights, (y[chosen] > 0).astype(int)


def text() -> Problem:
    rows = words()

    def loss(w: jax.Array, batch: Batch) -> jax.Array:
        margins = (w[batch[0]] * batch[1]).sum(axis=1)
        return _LOSSES["logistic"](margins, batch[2]).mean() + w @ w / (1.5 * len(rows[2]))

    return Problem(lambda _: jnp.zeros(5000), loss, rows)


def refit(name: str) -> Problem:
    """Starts from the optimum of a third of the rows."""
    from sklearn.linear_model import LogisticRegression

    X, y = table(name)
    model = LogisticRegression(max_iter=1000).fit(X[::3], y[::3])
    start = jnp.asarray(model.coef_[0], "f4"), jnp.asarray(model.intercept_[0], "f4")
    return linear("logistic", X, y)._replace(init=lambda _: start)
