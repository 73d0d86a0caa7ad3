"""Convex problems on whole tables with l2 = 1/n, and the gaps at which SMG ends on them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

from benchmarks.problems.small import tables
from benchmarks.problems.small.job import Problem
from smg_jax import fit, schedules, smg, sweep
from smg_jax._base.types import Dataset, Optimizer
from smg_jax.training.options import OrderOption

ORDERS: tuple[OrderOption, ...] = "reshuffle", "balanced"
_ALL_ROWS, _RATES = 10**6, 6
# Each has its loss, its table, and whether that is standardised.
_PROBLEMS = {
    "ijcnn1": ("logistic", "ijcnn1", False),
    "a9a": ("logistic", "a9a", False),
    "w8a": ("logistic", "w8a", False),
    "mushrooms": ("logistic", "mushrooms", False),
    "german.numer, squared hinge": ("hinge", "german.numer", True),
    "dna, softmax": ("softmax", "dna.scale", False),
    "housing, least squares": ("squared", "housing_scale", False),
}
_TINY = {"iris": ("softmax", "iris", True)}
NAMES, QUICK = list(_PROBLEMS), list(_TINY)


class _Whole(Problem):
    @property
    def data(self) -> Dataset:
        return self._part(np.ones(len(self.rows[0]), bool))


def convex(name: str) -> "Trial":
    loss, table, scaled = (_PROBLEMS | _TINY)[name]
    return Trial(_Whole(*tables.linear(loss, *tables.table(table, _ALL_ROWS, scaled), share=1)))


class Trial:
    """A problem with its optimum, on which to tune and train."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data = jax.device_put(self.problem.data)
        self.key = jax.random.key(0)
        self.start = self.problem.init(self.key)
        self.optimum = self.problem.optimum(self.start)

    def cosine(self, epochs: int, batch_size: int) -> Callable[..., Optimizer]:
        steps = -(-len(self.data[0]) // batch_size)
        return lambda learning_rate: smg(schedules.cosine(learning_rate, steps, epochs))

    def tuned(
        self, build: Callable[..., Optimizer], batch_size: int, **options: Any
    ) -> tuple[float, float]:
        """The best rate and its final gap, in the geometric mean over seeds.

        Rates are factors of 2 apart, and the grid grows until the best one lies inside it.
        """
        first = batch_size / (1 + float((self.data[0] ** 2).sum(axis=1).mean()))
        rates = first * 2.0 ** np.arange(-_RATES, 0)
        found: dict[float, float] = {}
        while True:
            arguments = self.problem.loss, self.start, self.data, build, {"learning_rate": rates}
            runs = sweep(*arguments, key=self.key, batch_size=batch_size, **options)
            gaps = gmean(np.where(runs.diverged, np.inf, self.gaps(runs.params)), axis=1)
            found |= dict(zip(rates, gaps, strict=True))
            best = min(sorted(found), key=found.__getitem__)
            if min(found) < best < max(found):
                return best, found[best]
            rates = rates * 2.0 ** (_RATES if best == max(found) else -_RATES)

    def gaps(self, params: Any) -> np.ndarray:
        """In float64, of parameters with two leading axes."""
        return self.problem.losses(params, self.problem.data) - self.optimum

    def trainer(self, optimizer: Optimizer, **options: Any) -> Callable[..., Any]:
        arguments = self.problem.loss, self.start, self.data, optimizer
        return functools.partial(fit, *arguments, key=self.key, **options)
