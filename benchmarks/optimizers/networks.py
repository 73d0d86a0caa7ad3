"""`adaptive_smg` on real networks: its validation loss beside tuned AdamW's and other peers'."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.optimizers import peers
from benchmarks.problems.real import QUICK, TASKS
from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import Validation, train
from smg_jax import adaptive_smg

_WEIGHT_DECAY = 0.01
_RATE_RATIO = 10**0.5
_OURS, _ADAMW = "adaptive_smg", "tuned AdamW"
_STYLES: dict[str, dict[str, Any]] = {
    _OURS: {"marker": "o", "ls": "", "ms": 9, "color": "C0", "zorder": 3},
    "Prodigy": {"marker": "s", "ls": "", "color": "0.55"},
    "schedule-free AdamW": {"marker": "^", "ls": "", "color": "0.55"},
    "tuned smg": {"marker": "x", "ls": "", "color": "C1"},
}
_RIGHT_EDGE = 1.2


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


def _draw(ratios: dict[str, dict[str, float]], options: Options) -> None:
    """`ratios` has an entry for each task, and in that for each optimizer."""
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panel = figure.subplots()
    for offset, (method, style) in enumerate(_STYLES.items()):
        values = [min(row[method], _RIGHT_EDGE) for row in ratios.values()]
        panel.plot(values, np.arange(len(ratios)) + 0.1 * offset - 0.15, label=method, **style)
    panel.axvline(1, color="0.2", lw=1, label=_ADAMW)
    ticks = [0.95, 1.0, 1.05, 1.1, 1.15, _RIGHT_EDGE]
    panel.set_xticks(ticks, [*map("{:.2f}".format, ticks[:-1]), f"≥ {_RIGHT_EDGE:.2f}"])
    panel.set_yticks(range(len(ratios)), list(ratios))
    panel.set_xlabel("validation loss over tuned AdamW's; lower is better")
    panel.invert_yaxis()
    panel.grid(axis="y", alpha=0.3)
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(options.figures / "networks.png", dpi=100)


def run(options: Options) -> None:
    key = jax.random.key(0)
    folder = options.figures / "peers"
    folder.mkdir(exist_ok=True)
    print(f"The peers' results are kept in {folder}. Delete it to train them again.\n")
    rows, ratios = [], {}
    for name, build in (QUICK if options.quick else TASKS).items():
        task = build(key)
        ours = adaptive_smg(task.epochs, task.steps_per_epoch, weight_decay=_WEIGHT_DECAY)
        results, rate = _peer_results(task, folder / f"{name}.json")
        results[_OURS] = train(task, ours, key)
        ratios[name] = {method: results[method].loss / results[_ADAMW].loss for method in _STYLES}
        adamw = f"{results[_ADAMW].loss:.4f}, {results[_ADAMW].accuracy:.3f} at {rate:.2g}"
        cells = [f"{ratios[name][m]:.3f}, {results[m].accuracy:.3f}" for m in _STYLES]
        rows.append([name, f"{optax.tree.size(task.variables['params']):,}", adamw, *cells])
    means = [f"{gmean([row[method] for row in ratios.values()]):.3f}" for method in _STYLES]
    rows.append(["geometric mean", "", "", *means])
    print_table(("ratio of losses, and accuracy", "parameters", _ADAMW, *_STYLES), rows)
    _draw(ratios, options)
