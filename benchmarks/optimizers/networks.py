"""`adaptive_smg` on real networks: its validation loss beside tuned AdamW's and other peers'."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.optimizers import peers
from benchmarks.optimizers.tuning import WEIGHT_DECAY, PeerRuns
from benchmarks.problems.real import QUICK, TASKS
from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import Validation, train
from smg_jax import adaptive_smg

_OURS, _ADAMW = "adaptive_smg", "tuned AdamW"
_STYLES: dict[str, dict[str, Any]] = {
    _OURS: {"marker": "o", "ls": "", "ms": 9, "color": "C0", "zorder": 3},
    "Prodigy": {"marker": "s", "ls": "", "color": "0.55"},
    "schedule-free AdamW": {"marker": "^", "ls": "", "color": "0.55"},
    "tuned smg": {"marker": "x", "ls": "", "color": "C1"},
}
_RIGHT_EDGE = 1.2


def _peer_results(task: Task, file: Path) -> tuple[dict[str, Validation], float]:
    """Returns too AdamW's best rate."""
    runs = PeerRuns(task, file)
    steps = task.steps
    adamw = runs.tuned("AdamW", lambda r: peers.adamw(r, steps, WEIGHT_DECAY), task.adamw_rate)
    smg = runs.tuned(
        "smg", lambda r: peers.scheduled_smg(r, steps, task.steps_per_epoch), task.smg_rate
    )
    results = {
        _ADAMW: adamw.validation,
        "Prodigy": runs.result("Prodigy", peers.prodigy(steps, WEIGHT_DECAY)),
        "schedule-free AdamW": runs.result(
            "schedule-free AdamW", peers.schedule_free_adamw(steps, WEIGHT_DECAY)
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
        ours = adaptive_smg(task.epochs, task.steps_per_epoch, weight_decay=WEIGHT_DECAY)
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
