"""`adaptive_smg` on real networks: its validation loss beside tuned AdamW's and other peers'."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import optax
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.optimizers import peers
from benchmarks.problems.real import TASKS
from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import Validation, train
from smg_jax import adaptive_smg

_WEIGHT_DECAY = 0.01
_RATE_RATIO = 10**0.5
_OURS, _ADAMW = "adaptive_smg", "tuned AdamW"


class Tuned(NamedTuple):
    rate: float
    validation: Validation


class PeerRuns:
    """Trains the peers on one task. They take most of the time, so a file keeps their results."""

    def __init__(self, task: Task, file: Path) -> None:
        self._task = task
        self._file = file
        self._kept = json.loads(file.read_text()) if file.exists() else {}

    def result(self, name: str, optimizer: optax.GradientTransformation) -> Validation:
        if name not in self._kept:
            self._kept[name] = train(self._task, optimizer, jax.random.key(0))
            self._file.write_text(json.dumps(self._kept))
        return Validation(*self._kept[name])

    def tuned(
        self, name: str, build: Callable[[float], optax.GradientTransformation], first: float
    ) -> Tuned:
        """Widens the grid until the best rate lies inside it, then tries one between the best two."""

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


def _peer_results(task: Task, file: Path) -> tuple[dict[str, Validation], float]:
    """Returns too AdamW's best rate."""
    runs = PeerRuns(task, file)
    steps = task.epochs * task.steps_per_epoch
    adamw = runs.tuned("AdamW", lambda r: peers.adamw(r, steps, _WEIGHT_DECAY), task.adamw_rate)
    smg = runs.tuned(
        "smg", lambda r: peers.scheduled_smg(r, steps, task.steps_per_epoch), task.smg_rate
    )
    results = {
        _ADAMW: adamw.validation,
        "Prodigy": runs.result("Prodigy", peers.prodigy(steps, _WEIGHT_DECAY)),
        "schedule-free AdamW": runs.result(
            "schedule-free AdamW", peers.schedule_free_adamw(steps, _WEIGHT_DECAY)
        ),
        "tuned smg": smg.validation,
    }
    return results, adamw.rate
