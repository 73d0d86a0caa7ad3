"""Finds a peer's best rate on a real network."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import optax

from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import Validation, train

WEIGHT_DECAY = 0.01
_RATE_RATIO = 10**0.5


class Tuned(NamedTuple):
    rate: float
    validation: Validation


class PeerRuns:
    """Trains the peers on one task. They take most of the time, so a file keeps their results."""

    def __init__(self, task: Task, file: Path, checks: int = 0) -> None:
        self._task = task
        self._file = file
        self._checks = checks
        self._kept = json.loads(file.read_text()) if file.exists() else {}

    def result(self, name: str, optimizer: optax.GradientTransformation) -> Validation:
        if name not in self._kept:
            self._kept[name] = train(self._task, optimizer, jax.random.key(0), self._checks)
            self._file.write_text(json.dumps(self._kept))
        return Validation(*self._kept[name])

    def tuned(
        self, name: str, build: Callable[[float], optax.GradientTransformation], first: float
    ) -> Tuned:
        """Widens the grid until the best rate lies inside, then tries one between the best two."""

        def at(power: float) -> Tuned:
            rate = first * _RATE_RATIO**power
            return Tuned(rate, self.result(f"{name} at {rate:.2g}", build(rate)))

        def loss(power: float) -> float:
            return at(power).validation.loss

        best = 0
        while (better := min(best, best - 1, best + 1, key=loss)) != best:
            best = better
        between = best + 0.5 if loss(best + 1) < loss(best - 1) else best - 0.5
        return at(min(best, between, key=loss))
