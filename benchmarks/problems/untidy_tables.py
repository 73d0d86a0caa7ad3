"""Seeded tables with what real ones contain, and their optima by means other than the solver's."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse
import scipy.special

from smg_jax.linear.inputs import Matrix

Random = np.random.Generator
LOSSES = "squared", "logistic", "squared_hinge", "softmax"
PENALTIES = {"l2": (1, 0), "l1": (0, 1), "both": (0.5, 0.5), "none": (0, 0)}


class Case(NamedTuple):
    """`options` are those of `linear.solve`."""

    name: str
    X: Matrix
    y: np.ndarray
    options: dict[str, Any]


def _column(rng: Random, X: np.ndarray) -> np.ndarray:
    return X[:, rng.integers(X.shape[1])]


def _typo(rng: Random, X: np.ndarray) -> np.ndarray:
    _column(rng, X)[rng.integers(len(X))] = rng.choice([999, -9999, 999999, 9999999, 1e9])
    return X


def _missing_code(rng: Random, X: np.ndarray) -> np.ndarray:
    _column(rng, X)[rng.random(len(X)) < 0.05] = rng.choice([-1, -999, 99999, 2**31 - 1])
    return X


def _times(rng: Random, X: np.ndarray) -> np.ndarray:
    start, is_set = 1.7e9 + 3e7 * rng.random(len(X)), rng.random(len(X)) < rng.choice([0.3, 1])
    end = start + rng.choice([60, 3600]) * np.abs(X[:, 0])
    return np.c_[X[:, 1:], start * is_set, end * is_set]


def _categories(rng: Random, X: np.ndarray) -> np.ndarray:
    return np.c_[X, np.eye(12)[np.minimum(rng.geometric(0.45, len(X)), 12) - 1]]


_FLAWS: dict[str, Callable[[Random, np.ndarray], np.ndarray]] = {
    "typo": _typo,
    "missing code": _missing_code,
    "start and end": _times,
    "rare categories": _categories,
    "identifier": lambda r, X: np.c_[X, 10.0 ** r.integers(3, 12) + r.permutation(len(X))],
    "date": lambda r, X: np.c_[X, 20240101 + r.integers(28, size=len(X)), 1.7e12 + 1e9 * X[:, 0]],
    "units": lambda r, X: X * 10 ** r.uniform(-4, 5, X.shape[1]),
    "offsets": lambda r, X: X + 10 ** r.uniform(0, 4, X.shape[1]),
    "copies": lambda r, X: np.c_[X, _column(r, X), 2.54 * _column(r, X), X[:, 0] + X[:, 1]],
    "constants": lambda r, X: np.c_[X, np.full((len(X), 3), [0, 1, 2024])],
    "heavy tails": lambda r, X: np.c_[X, np.exp(12 * np.tanh(X[:, 0] / 4)), r.pareto(0.7, len(X))],
    "mostly zeros": lambda r, X: X * (r.random(X.shape) < 0.15),
    "float32": lambda r, X: X.astype(np.float32).astype(float),
}


def untidy_case(seed: int) -> Case:
    """Successive seeds go through every loss with every penalty."""
    rng, (loss, penalty) = Random(np.random.PCG64(seed)), _KINDS[seed % len(_KINDS)]
    is_wide = penalty != "none" and rng.random() < 0.15
    size = int(rng.integers(20, 60) if is_wide else 10 ** rng.uniform(2.2, 3.3))
    X = rng.normal(size=(size, rng.integers(size, 2 * size) if is_wide else rng.integers(2, 20)))
    X += rng.choice([0, 1, 5]) * rng.normal(size=(size, 1))
    outputs = rng.integers(3, 6) if loss == "softmax" else 1
    scores = X[:, :5] @ rng.normal(size=(min(X.shape[1], 5), outputs))
    y = _labels(rng, loss, scores / scores.std())
    flaws = list(rng.choice(list(_FLAWS), rng.integers(1, 4), replace=False))
    for flaw in flaws:
        X = _FLAWS[flaw](rng, X)
    weights = [
        np.ones(size),
        np.ones(size),
        np.exp(2 * rng.normal(size=size)),
        np.where(np.arange(size) < 3, 1e6, 1.0),
    ][rng.integers(4)]
    strength = rng.choice([1 / weights.sum(), 1e-5, 1e-2])
    l2, l1 = strength * np.array(PENALTIES[penalty])
    options = {"loss": loss, "l2": l2, "l1": l1, "fit_intercept": rng.random() < 0.8}
    name = f"{seed}: {loss}, {penalty}, {X.shape[0]} × {X.shape[1]}, {', '.join(flaws)}"
    matrix = scipy.sparse.csr_matrix(X) if rng.random() < 0.2 else X
    return Case(name, matrix, y, options | {"sample_weight": weights})


def timestamp_case(seed: int) -> Case:
    """Softmax on a table with times in nanoseconds, as pandas gives them. Most have an L1 term."""
    rng = np.random.default_rng(seed)
    size, classes = int(10 ** rng.uniform(2.3, 3.2)), rng.choice([3, 3, 3, 4, 5])
    X = rng.normal(size=(size, rng.integers(2, 10)))
    y = _labels(rng, "softmax", X @ rng.normal(size=(X.shape[1], classes)) / X.shape[1] ** 0.5)
    days = rng.choice([1, 30, 365, 3650]) * rng.choice(
        [rng.random(size), X[:, 0] + rng.random(size)]
    )
    X = np.c_[X, 1.7e18 + 86_400e9 * days]
    penalty = ("l1", "l1", "l1", "both", "none", "l2")[seed % 6]
    l2, l1 = rng.choice([1 / size, 1e-5, 1e-2]) * np.array(PENALTIES[penalty])
    options = {"loss": "softmax", "l2": l2, "l1": l1, "fit_intercept": rng.random() < 0.9}
    name = f"{seed}: softmax, {penalty}, {size} × {X.shape[1]}, nanoseconds"
    return Case(name, X, y, options | {"sample_weight": np.ones(size)})


_KINDS = list(itertools.product(LOSSES, PENALTIES))


def _labels(rng: Random, loss: str, scores: np.ndarray) -> np.ndarray:
    if loss == "squared":
        noise = rng.choice([1e-5, 0.1, 1]) * rng.standard_t(rng.choice([2, 30]), len(scores))
        return (scores[:, 0] + noise + rng.choice([0, 100])) * 10 ** rng.uniform(-2, 5)
    scores = rng.choice([1, 3]) * (scores if loss == "softmax" else np.c_[0 * scores, scores])
    scores[:, -1] -= rng.choice([0, 0, 5])  # A rare class.
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    y[-scores.shape[1] :] = np.arange(scores.shape[1])
    return y


def _design(case: Case) -> np.ndarray:
    X = case.X if isinstance(case.X, np.ndarray) else case.X.toarray()
    return np.c_[X, np.full(len(X), float(case.options["fit_intercept"]))]


def _rows(case: Case, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's weighted loss, its gradient, and a square root of its Hessian."""
    loss, y, z = case.options["loss"], case.y, margins[:, 0]
    shares, sign = case.options["sample_weight"] / case.options["sample_weight"].sum(), 2 * y - 1
    if loss == "softmax":
        logs = scipy.special.log_softmax(margins, axis=1)
        chances, eye = np.exp(logs), np.eye(margins.shape[1])
        values, slopes = -logs[np.arange(len(y)), y], chances - eye[y]
        roots = np.sqrt(chances)[:, :, None] * (eye - chances[:, None])
    elif loss == "squared":
        values, slopes, roots = (z - y) ** 2 / 2, z - y, np.ones(len(y))
    elif loss == "logistic":
        wrong, right = (scipy.special.expit(s * z.astype(float)) for s in (-sign, sign))
        values, slopes, roots = np.logaddexp(0, -sign * z), -sign * wrong, np.sqrt(wrong * right)
    else:
        short = np.maximum(1 - sign * z, 0)
        values, slopes, roots = short**2, -2 * sign * short, np.sqrt(2.0 * (short > 0))
    roots = roots.reshape(*margins.shape, -1) * np.sqrt(shares)[:, None, None]
    return shares * values, shares[:, None] * slopes.reshape(margins.shape), roots


def objective(case: Case, weights: np.ndarray, intercept: npt.ArrayLike) -> float:
    """In extended precision, where the machine has it."""
    weights = np.reshape(weights, (len(weights), -1)).astype(np.longdouble)
    losses = _rows(case, _design(case) @ np.vstack([weights, np.ravel(intercept)]))[0]
    l2, l1 = case.options["l2"], case.options["l1"]
    return float(losses.sum() + l2 / 2 * (weights**2).sum() + l1 * np.abs(weights).sum())


def reference_optimum(case: Case) -> float:
    """A barrier method whose steps are least-squares fits by QR. It shares nothing with ours."""
    X, l2, l1 = _design(case), case.options["l2"], case.options["l1"]
    outputs = case.y.max() + 1 if case.options["loss"] == "softmax" else 1
    point, penalised = np.zeros((X.shape[1], outputs)), (np.arange(X.shape[1]) < X.shape[1] - 1)
    penalised = np.repeat(penalised, outputs)

    def smoothed(
        point: np.ndarray, barrier: float
    ) -> tuple[float, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """With |w| ≤ u behind a log barrier, and u minimised out."""
        w, (losses, slopes, roots) = point.ravel() * penalised, _rows(case, X @ point)
        root = np.hypot(barrier, l1 * w)
        value = losses.sum() + l2 / 2 * w @ w + (root - barrier * np.log1p(root / barrier)).sum()
        gradient = (X.T @ slopes).ravel() + l2 * w + l1**2 * w / (barrier + root)
        own = np.sqrt(l2 + l1**2 * barrier / (root * (barrier + root))) * penalised
        return value, gradient, (roots, own)

    best = barrier = objective(case, point[:-1], point[-1])
    while barrier > 1e-11 * best > 1e-40:
        barrier = barrier / 10 if l1 else 1e-12 * best
        for _ in range(30 if l1 else 300):
            value, gradient, (roots, own) = smoothed(point, barrier)
            stacked = np.einsum("nab,nj->najb", roots, X).reshape(-1, point.size)
            stacked = np.vstack([stacked, np.diag(own)])
            scales = 1 / np.maximum(np.linalg.norm(stacked, axis=0), 1e-100)
            triangle = scipy.linalg.qr(stacked * scales, mode="r")[0][: point.size]
            _, sizes, axes = scipy.linalg.svd(triangle, lapack_driver="gesvd")
            axes, sizes = axes[sizes > 1e-12], sizes[sizes > 1e-12]
            step = -scales * ((axes * (scales * gradient)).sum(axis=1) / sizes**2 @ axes)
            tries = (point + 0.5**k * step.reshape(point.shape) for k in range(60))
            better = next((p for p in tries if smoothed(p, barrier)[0] < value), None)
            point = point if better is None else better
            if better is None or (l1 and -gradient @ step < 0.01 * barrier):
                break
        best = min(best, objective(case, point[:-1], point[-1]))
    return best
