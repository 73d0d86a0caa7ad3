"""Proximal SMG beside proximal SGD, on L1 logistic regression."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
import optax
import scipy.sparse
from jax.typing import ArrayLike

from benchmarks.measure import Options, print_table
from benchmarks.problems.models import logistic
from benchmarks.problems.sparse_sets import real_sets
from smg_jax import auto_smg, linear, prox, schedules, smg, sweep

_L1, _EPOCHS, _SEEDS = 1e-3, 60, 3
_RATES = 10 ** np.arange(-4, 0.1, 0.5)


def _rows(
    name: str, matrix: scipy.sparse.csr_matrix, labels: np.ndarray, options: Options
) -> Iterator[list[str]]:
    X, y = matrix.toarray(), np.where(labels == labels.max(), 1.0, -1.0)
    data, penalty, epochs = jax.device_put((X, y)), prox.l1(_L1), options.repeats(_EPOCHS)

    def objective(weights: ArrayLike) -> float:
        weights = np.asarray(weights, np.float64)
        return float(np.logaddexp(0, -y * (X @ weights)).mean() + _L1 * np.abs(weights).sum())

    def proximal(beta: float, cosine: bool, rate: ArrayLike) -> optax.GradientTransformation:
        return smg(
            schedules.cosine(rate, len(y), epochs) if cosine else rate, beta=beta, prox=penalty
        )

    exact = linear.solve(X, y, l1=_L1, tol=1e-11, max_epochs=10_000).params.weights
    methods = {
        f"{method}, {kind}": (functools.partial(proximal, beta, kind == "cosine"), {"rate": _RATES})
        for kind in ("constant", "cosine")
        for method, beta in (("SMG", 0.5), ("SGD", 0.0))
    }
    untuned: dict = {"`auto_smg`": (lambda: auto_smg(epochs, prox=penalty), {})}
    for method, (factory, grid) in (untuned if options.quick else methods | untuned).items():
        problem = logistic, np.zeros(X.shape[1], np.float32), data, factory, grid
        runs = sweep(*problem, epochs=epochs, key=jax.random.key(0), seeds=_SEEDS)
        ends = min(np.asarray(runs.params), key=lambda seeds: sum(map(objective, seeds)))
        polished = [prox.polish(logistic, end, data, penalty) for end in ends]
        gaps = (np.mean(list(map(objective, ws))) - objective(exact) for ws in (ends, polished))
        counts = [str(max(map(np.count_nonzero, ws))) for ws in (ends, polished, [exact])]
        yield [name, method, *(f"{gap:.1e}" for gap in gaps), *counts]


def run(options: Options) -> None:
    sets = real_sets(options.quick, ("a9a", "mushrooms", "dna.scale"))
    headers = "data", "method", "gap", "polished", "non-zeros", "polished", "at the optimum"
    print_table(headers, (r for name, part in sets.items() for r in _rows(name, *part, options)))
