"""The networks' headline figures, for three seeds. A seed draws the weights and the order."""

import jax
import numpy as np
from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.optimizers import peers
from benchmarks.optimizers.tuning import WEIGHT_DECAY, PeerRuns
from benchmarks.problems.real import QUICK, TASKS, fashion
from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import train
from smg_jax import adaptive_smg

_TASKS = TASKS | {"vision transformer": fashion.vision_transformer}
_PRECONDITIONED = "small GPT", "vision transformer"


def adamw_loss(task: Task, seed: int, rate: float) -> float:
    return train(task, peers.adamw(rate, task.steps, WEIGHT_DECAY), jax.random.key(seed)).loss


def our_loss(task: Task, seed: int, precondition: bool) -> float:
    length = task.epochs, task.steps_per_epoch
    ours = adaptive_smg(*length, weight_decay=WEIGHT_DECAY, precondition=precondition)
    return train(task, ours, jax.random.key(seed)).loss


def _best_rate(task: Task, kept: PeerRuns) -> float:
    return kept.tuned(
        "AdamW", lambda rate: peers.adamw(rate, task.steps, WEIGHT_DECAY), task.adamw_rate
    ).rate


def run(options: Options) -> None:
    """AdamW keeps the rate that was best for the first seed."""
    folder, rows = options.figures / "peers", []
    folder.mkdir(exist_ok=True)
    for name, build in (QUICK if options.quick else _TASKS).items():
        tasks = [build(jax.random.key(seed)) for seed in range(options.repeats(3))]
        rate = _best_rate(tasks[0], PeerRuns(tasks[0], folder / f"{name}.json"))
        peer = np.array([adamw_loss(task, seed, rate) for seed, task in enumerate(tasks)])
        for flag in (False, True) if name in _PRECONDITIONED else (False,):
            ratios = (
                np.array([our_loss(task, seed, flag) for seed, task in enumerate(tasks)]) / peer
            )
            rows.append(
                [name, flag, f"{gmean(ratios):.3f}", ", ".join(map("{:.3f}".format, ratios))]
            )
    print_table(("validation loss over tuned AdamW's", "preconditioned", "mean", "by seed"), rows)
