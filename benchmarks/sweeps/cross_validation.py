"""A first call of `sweep(cv=5)` on 16 configs, beside a loop over `fit` and `GridSearchCV`."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from joblib.externals.loky import get_reusable_executor  # type: ignore[import-untyped]
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neural_network import MLPClassifier

from benchmarks.measure import Options, alone, print_table, seconds
from benchmarks.problems.models import mlp
from benchmarks.problems.small import networks, tables
from smg_jax import fit, smg, sweep

_FOLDS, _EPOCHS, _ROWS, _WIDTH = 5, 20, 32_000, 32
_GRID = {"rate": [0.001, 0.003, 0.01, 0.03], "decay": [1e-6, 1e-5, 1e-4, 1e-3]}
# A linear model trains at batch size 1, as SGDClassifier does.
_CASES = [
    ("logistic", "a9a", 1),
    ("logistic", "ijcnn1", 1),
    ("MLP", "digits", 32),
    ("MLP", "ijcnn1", 32),
]


def _optimizer(rate: ArrayLike, decay: ArrayLike) -> optax.GradientTransformation:
    return optax.chain(optax.add_decayed_weights(decay), smg(rate))


def _grid_search(
    model: str, grid: dict[str, list[float]], batch_size: int, epochs: int
) -> GridSearchCV:
    """Both cores work, and nothing is refitted or stopped early."""
    if model == "logistic":
        estimator = SGDClassifier("log_loss", learning_rate="constant", max_iter=epochs, tol=None)
    else:
        options = {"batch_size": batch_size, "max_iter": epochs, "n_iter_no_change": epochs}
        estimator = MLPClassifier([_WIDTH], solver="sgd", **options)
    rate = "eta0" if model == "logistic" else "learning_rate_init"
    grid = {rate: grid["rate"], "alpha": grid["decay"]}
    folds = KFold(_FOLDS, shuffle=True, random_state=0)
    return GridSearchCV(estimator, grid, scoring="neg_log_loss", cv=folds, refit=False, n_jobs=-1)


def contenders(
    model: str, table: str, batch_size: int, quick: bool
) -> dict[str, Callable[[], object]]:
    X, y = tables.table(table, _ROWS)
    if quick:
        X, y = X[:100], y[:100]
    problem = tables.linear("logistic", X, y)
    if model == "MLP":
        problem = networks.classifier(mlp(X.shape[1], _WIDTH, y.max() + 1), X, y)
    key, data, epochs = jax.random.key(0), problem.data, 1 if quick else _EPOCHS
    grid = {name: values[: 1 if quick else None] for name, values in _GRID.items()}
    start = jax.block_until_ready(problem.init(key))
    options: dict[str, Any] = {"epochs": epochs, "key": key, "batch_size": batch_size}

    def loop() -> object:
        """Its numbers are arrays, so it compiles only once for each size of fold."""
        results = []
        for rows in KFold(_FOLDS, shuffle=True, random_state=0).split(data[0]):
            training, held_out = (jax.device_put((data[0][r], data[1][r])) for r in rows)
            train = functools.partial(fit, problem.loss, start, training, eval_data=held_out)
            for numbers in itertools.product(*grid.values()):
                results.append(train(_optimizer(*map(jnp.float32, numbers)), **options))
        return results

    return {
        "sweep": lambda: sweep(problem.loss, start, data, _optimizer, grid, cv=_FOLDS, **options),
        "loop": loop,
        "scikit-learn": lambda: _grid_search(model, grid, batch_size, epochs).fit(*data),
    }


def _first_call(contender: str, case: tuple[str, str, int], quick: bool) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        duration = seconds(contenders(*case, quick)[contender])
    get_reusable_executor().shutdown()  # Else this process may wait five minutes for idle workers.
    return duration


def _row(case: tuple[str, str, int], options: Options) -> list[str]:
    """The race with `SGDClassifier` is close, so that one has three rounds."""

    def time_of(contender: str) -> float:
        return alone(_first_call, contender, case, options.quick)

    rounds = options.repeats(3 if case[0] == "logistic" else 1)
    ours, peer = np.array([[time_of("sweep"), time_of("scikit-learn")] for _ in range(rounds)]).T
    ratios = np.median(ours) / time_of("loop"), np.median(ours / peer)
    return [f"{case[0]}, {case[1]}", f"{np.median(ours):.1f} s", *map("{:.2f}".format, ratios)]


def run(options: Options) -> None:
    cases = _CASES[2:3] if options.quick else _CASES
    headers = "model", "`sweep`", "over the loop", "over `GridSearchCV`"
    print_table(headers, (_row(case, options) for case in cases))
