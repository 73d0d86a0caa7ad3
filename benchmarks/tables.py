"""The estimators beside scikit-learn's defaults on dense tables."""

import functools
import tracemalloc
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import gmean
from sklearn import datasets as bundled
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

from benchmarks.measure import Options, alone, milliseconds, print_table, race, seconds
from smg_jax.estimators import SMGClassifier, SMGRegressor


def _gaussian(size: int, width: int, dtype: Any = np.float64) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((size, width), dtype)
    return X, X[:, :10].sum(axis=1) + 2 * rng.standard_normal(size, dtype)


def _pairs() -> Iterator[tuple[str, Any, Any, Any, Any]]:
    for name in "iris", "wine", "breast_cancer", "digits":
        X, y = getattr(bundled, f"load_{name}")(return_X_y=True)
        yield f"{name}, raw", SMGClassifier(), LogisticRegression(), X, y
        yield f"{name}, scaled", SMGClassifier(), LogisticRegression(), scale(X), y
        yield f"{name}, scaled, hinge", SMGClassifier("squared_hinge"), LinearSVC(), scale(X), y
    tables = {"diabetes, raw": bundled.load_diabetes(return_X_y=True, scaled=False)}
    shapes = (2000, 10), (20_000, 50), (5000, 500), (100, 5000)
    tables |= {f"{n:,} × {d:,}": _gaussian(n, d) for n, d in shapes}
    for name, (X, y) in tables.items():
        yield f"{name}, ridge", SMGRegressor(), Ridge(), X, y
        yield f"{name}, lasso", SMGRegressor(0.1, l1_ratio=1), Lasso(0.1), X, y
        yield f"{name}, logistic", SMGClassifier(), LogisticRegression(), X, y > np.median(y)


def _fit(model: Any, X: Any, y: Any) -> None:
    model.fit(X, y)


def _against(ours: Any, peer: Any, X: Any, y: Any, repeats: int) -> tuple[list[str], float]:
    models = {"ours": ours, "peer": peer}
    times = race({n: functools.partial(_fit, m, X, y) for n, m in models.items()}, repeats)
    ratio = float(np.median(times["ours"].warm / times["peer"].warm))
    return [*(milliseconds(timing.median) for timing in times.values()), f"{ratio:.2f}"], ratio


def _large(size: int) -> list[str]:
    X, y = _gaussian(size, 200, np.float32)
    tracemalloc.start()
    SMGRegressor().fit(X, y)
    added = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    return [f"{size:,} × 200", *_against(SMGRegressor(), Ridge(), X, y, 5)[0], f"{added:.2f}"]


def _first_fit() -> float:
    X, y = bundled.load_wine(return_X_y=True)
    return seconds(lambda: _fit(SMGClassifier(), X, y))


def run(options: Options) -> None:
    pairs = list(_pairs())[:: 20 if options.quick else 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn's defaults stop early on raw tables.
        found = {pair[0]: _against(*pair[1:], options.repeats(11)) for pair in pairs}
    rows = [[name, *cells] for name, (cells, _) in found.items()]
    rows.append(["geometric mean", "", "", f"{gmean([ratio for _, ratio in found.values()]):.2f}"])
    print_table(("table", "time", "scikit-learn's", "ratio"), rows)
    sizes = (1000,) if options.quick else (100_000, 1_000_000)
    headers = "float32 ridge", "time", "`Ridge`", "ratio", "memory added, over X"
    print_table(headers, (alone(_large, size) for size in sizes))
    print(f"The first fit of wine in a process: {milliseconds(alone(_first_fit))}\n")
