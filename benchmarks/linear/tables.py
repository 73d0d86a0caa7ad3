"""The estimators beside scikit-learn's defaults on dense tables."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.stats import gmean
from sklearn import datasets as bundled
from sklearn.base import BaseEstimator
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

from benchmarks.measure import (
    Options,
    Timing,
    added_memory,
    alone,
    milliseconds,
    print_table,
    race,
    seconds,
)
from benchmarks.problems.generated import gaussian
from smg_jax.estimators import SMGClassifier, SMGRegressor


def _pairs() -> Iterator[tuple[str, BaseEstimator, BaseEstimator, np.ndarray, np.ndarray]]:
    for name in "iris", "wine", "breast_cancer", "digits":
        X, y = getattr(bundled, f"load_{name}")(return_X_y=True)
        yield f"{name}, raw", SMGClassifier(), LogisticRegression(), X, y
        yield f"{name}, scaled", SMGClassifier(), LogisticRegression(), scale(X), y
        yield f"{name}, scaled, hinge", SMGClassifier("squared_hinge"), LinearSVC(), scale(X), y
    tables = {"diabetes, raw": bundled.load_diabetes(return_X_y=True, scaled=False)}
    shapes = (2000, 10), (20_000, 50), (5000, 500), (100, 5000)
    tables |= {f"{n:,} × {d:,}": gaussian(n, d) for n, d in shapes}
    for name, (X, y) in tables.items():
        yield f"{name}, ridge", SMGRegressor(), Ridge(), X, y
        yield f"{name}, lasso", SMGRegressor(0.1, l1_ratio=1), Lasso(0.1), X, y
        yield f"{name}, logistic", SMGClassifier(), LogisticRegression(), X, y > np.median(y)


def _fit(model: BaseEstimator, X: np.ndarray, y: np.ndarray) -> None:
    model.fit(X, y)


def race_of_fits(
    ours: BaseEstimator, peer: BaseEstimator, X: np.ndarray, y: np.ndarray, repeats: int
) -> tuple[Timing, Timing]:
    times = race({"ours": lambda: _fit(ours, X, y), "peer": lambda: _fit(peer, X, y)}, repeats)
    return times["ours"], times["peer"]


def _cells(ours: Timing, peer: Timing) -> tuple[list[str], float]:
    ratio = float(np.median(ours.warm / peer.warm))
    return [milliseconds(ours.median), milliseconds(peer.median), f"{ratio:.2f}"], ratio


def _large(size: int) -> list[str]:
    X, y = gaussian(size, 200, np.float32)
    added = added_memory(lambda: _fit(SMGRegressor(), X, y)) / X.nbytes
    cells, _ = _cells(*race_of_fits(SMGRegressor(), Ridge(), X, y, repeats=5))
    return [f"{size:,} × 200", *cells, f"{added:.2f}"]


def _first_fit() -> float:
    X, y = bundled.load_wine(return_X_y=True)
    return seconds(lambda: _fit(SMGClassifier(), X, y))


def run(options: Options) -> None:
    pairs = list(_pairs())[:: 20 if options.quick else 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scikit-learn's defaults stop early on raw tables.
        found = {
            name: _cells(*race_of_fits(ours, peer, X, y, options.repeats(11)))
            for name, ours, peer, X, y in pairs
        }
    rows = [[name, *cells] for name, (cells, _) in found.items()]
    rows.append(["geometric mean", "", "", f"{gmean([ratio for _, ratio in found.values()]):.2f}"])
    print_table(("table", "time", "scikit-learn's", "ratio"), rows)
    sizes = (1000,) if options.quick else (100_000, 1_000_000)
    headers = "float32 ridge", "time", "`Ridge`", "ratio", "memory added, over X"
    print_table(headers, (alone(_large, size) for size in sizes))
    print(f"The first fit of wine in a process: {milliseconds(alone(_first_fit))}\n")
