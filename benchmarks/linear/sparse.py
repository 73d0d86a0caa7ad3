"""`linear.fit` and `linear.sweep` beside scikit-learn's SGD and a numba loop."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import SGDClassifier

from benchmarks.linear.numba_smg import numba_fit
from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.sparse_sets import real_sets, wide_set
from smg_jax import linear
from smg_jax.linear.inputs import Matrix

_EPOCHS, _RATE, _MEMBERS = 20, 0.01, 32


def sklearn_sgd(X: Matrix, y: np.ndarray, epochs: int, **options: Any) -> np.ndarray:
    settings = {"penalty": None, "learning_rate": "constant", "eta0": _RATE} | options
    model = SGDClassifier("log_loss", max_iter=epochs, tol=None, fit_intercept=False, **settings)
    return model.set_params(random_state=0).fit(X, y).coef_[0]


def _rows(name: str, X: Matrix, y: np.ndarray, options: Options) -> Iterator[list[str]]:
    common: dict[str, Any] = {"epochs": _EPOCHS, "key": jax.random.key(0)}
    rng, single = np.random.default_rng(0), X.astype(np.float32)
    grid = {"learning_rate": np.geomspace(1e-3, 0.1, _MEMBERS).tolist()}

    # The numba loop is a fair limit only if it computes the same thing.
    orders = np.array([rng.permutation(len(y)) for _ in range(2)])
    ours = linear.fit(X, y, learning_rate=_RATE, epochs=2, key=common["key"], order=orders)
    np.testing.assert_allclose(numba_fit(X, y, _RATE, orders), ours.params.weights, atol=1e-3)

    times = race(
        {
            "peer": lambda: sklearn_sgd(X, y, _EPOCHS),
            "fit": lambda: linear.fit(X, y, learning_rate=_RATE, **common),
            "peer32": lambda: sklearn_sgd(single, y, _EPOCHS),
            "fit32": lambda: linear.fit(single, y, learning_rate=_RATE, **common),
            "numba": lambda: numba_fit(
                X, y, _RATE, (rng.permutation(len(y)) for _ in range(_EPOCHS))
            ),
            "sweep": lambda: linear.sweep(X, y, grid, **common),
        },
        options.repeats(7),
    )
    member = times["sweep"].per(_MEMBERS)
    yield ratio_row(f"{name}: `linear.fit`", times["fit"], times["peer"])
    yield ratio_row(f"{name}: a member of a 32-wide `linear.sweep`", member, times["peer"])
    for what, contender, peer in (
        ("both given a float32 matrix", "fit32", "peer32"),
        ("against numba", "fit", "numba"),
    ):
        yield [*ratio_row(f"{name}: `linear.fit`, {what}", times[contender], times[peer])[:-1], ""]


def run(options: Options) -> None:
    sets = real_sets(options.quick, ("w8a", "ijcnn1", "news20")) | {"wide": wide_set(options.quick)}
    print_table(
        RATIO_HEADERS, (r for name, part in sets.items() for r in _rows(name, *part, options))
    )
