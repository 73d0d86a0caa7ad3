"""`adaptive_smg(precondition=True)` on real networks: its validation loss, and its cost."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row, seconds
from benchmarks.optimizers import peers
from benchmarks.optimizers.tuning import WEIGHT_DECAY, PeerRuns
from benchmarks.problems import models
from benchmarks.problems.real import QUICK, fashion, sentiment, shakespeare
from benchmarks.problems.real.task import Task
from benchmarks.problems.real.training import Trainer, Validation, batches, train
from smg_jax import adaptive_smg, fit, sweep
from smg_jax.transforms.adaptive.rule import BETA, adaptive_rule

Builders = dict[str, Callable[[jax.Array], Task]]

_TRANSFORMERS: Builders = {
    "small GPT": shakespeare.gpt,
    "vision transformer": fashion.vision_transformer,
}
_OTHERS: Builders = {"MLP": fashion.mlp, "CNN with batch norm": fashion.cnn}
_PRETRAINED: Builders = {"fine-tuning": sentiment.fine_tuning, "LoRA": sentiment.lora}
_CHECKS = 10
_ADAMW, _MUON, _PLAIN, _OURS = "AdamW", "Muon", "plain", "preconditioned"


class Run(NamedTuple):
    """`method` is the optimizer whose step this run takes."""

    method: str
    steps: int
    validation: Validation


def _ours(task: Task, precondition: bool, beta: float = BETA) -> optax.GradientTransformation:
    """A run that is cut short keeps its number of epochs, which are then shorter."""
    length = task.epochs, task.steps // task.epochs
    return adaptive_rule(
        *length, weight_decay=WEIGHT_DECAY, precondition=precondition, full_beta=beta
    )


def _step_seconds(task: Task) -> dict[str, float]:
    """The mean over a whole run, with its renewals. The optimizers take each step in turn."""
    trainers = {
        _ADAMW: Trainer(task, peers.adamw(task.adamw_rate, task.steps, WEIGHT_DECAY)),
        _MUON: Trainer(task, peers.muon(task.adamw_rate, task.steps, WEIGHT_DECAY)),
        _PLAIN: Trainer(task, _ours(task, precondition=False)),
        _OURS: Trainer(task, _ours(task, precondition=True)),
    }
    times = [
        [seconds(functools.partial(trainer.step, batch)) for trainer in trainers.values()]
        for batch in batches(task, jax.random.key(0))
    ]
    return dict(zip(trainers, np.mean(times[1:], axis=0), strict=True))  # The first compiles.


def _runs(task: Task, kept: PeerRuns) -> dict[str, Run]:
    def tuned(name: str, peer: Callable[[float, int, float], optax.GradientTransformation]) -> Run:
        best = kept.tuned(name, lambda rate: peer(rate, task.steps, WEIGHT_DECAY), task.adamw_rate)
        return Run(name, task.steps, best.validation)

    def ours(method: str, task: Task, beta: float = BETA) -> Run:
        optimizer = _ours(task, method == _OURS, beta)
        return Run(method, task.steps, train(task, optimizer, jax.random.key(0), _CHECKS))

    return {
        "tuned AdamW": tuned(_ADAMW, peers.adamw),
        "tuned Muon": tuned(_MUON, peers.muon),
        _PLAIN: ours(_PLAIN, task),
        _OURS: ours(_OURS, task),
        "that with β = 0": ours(_OURS, task, beta=0.0),
        "that in half the steps": ours(_OURS, task._replace(share=0.5)),
    }


def _steps_to(goal: float, run: Run) -> float:
    """Until the first check at which the validation loss is no higher, or NaN."""
    checks = [n for n, loss in enumerate(run.validation.curve, 1) if loss <= goal]
    return checks[0] / _CHECKS * run.steps if checks else np.nan


def _print_beside_adamw(name: str, runs: dict[str, Run], step: dict[str, float]) -> None:
    adamw = runs["tuned AdamW"]
    goal, whole_time = adamw.validation.loss, adamw.steps * step[_ADAMW]

    def cells(title: str, run: Run) -> list[str]:
        time = _steps_to(goal, run) * step[run.method] / whole_time
        ratios = run.validation.loss / goal, step[run.method] / step[_ADAMW], time
        return [title, *(f"{ratio:.3f}" for ratio in ratios)]

    headers = f"{name}, over AdamW's {goal:.4f}", "validation loss", "step", "time to AdamW's loss"
    print_table(headers, itertools.starmap(cells, runs.items()))


def _beside_the_plain_rule(name: str, task: Task) -> list[object]:
    plain, ours = (train(task, _ours(task, flag), jax.random.key(0)) for flag in (False, True))
    cells = [f"{result.loss:.4f}, {result.accuracy:.3f}" for result in (plain, ours)]
    return [name, task.steps, *cells, f"{ours.loss / plain.loss:.3f}"]


def _print_sweep_cost() -> None:
    network, key = models.mlp(64, 64, 10), jax.random.key(0)
    problem = network.loss, network.init(key), models.random_images(4096, 64)
    shared: dict[str, Any] = {"epochs": 10, "key": key, "batch_size": 32}

    def build(factor: float) -> optax.GradientTransformation:
        return adaptive_smg(10, initial_rate=0.01, rate_factor=factor, precondition=True)

    grid = {"factor": [0.25, 0.5, 1.0, 2.0]}
    contenders = {
        "sweep": lambda: sweep(*problem, build, grid, **shared),
        "fit": lambda: fit(*problem, build(1.0), **shared),
    }
    times = race(contenders, 5)
    print_table(RATIO_HEADERS, [ratio_row("a sweep of four, against one fit", *times.values())])


def run(options: Options) -> None:
    key, folder = jax.random.key(0), options.figures / "peers"
    folder.mkdir(exist_ok=True)
    for name, build in (QUICK if options.quick else _TRANSFORMERS).items():
        task = build(key)
        kept = PeerRuns(task, folder / f"{name}, with curves.json", _CHECKS)
        _print_beside_adamw(name, _runs(task, kept), _step_seconds(task))
    if options.quick:
        return
    _print_sweep_cost()

    step = _step_seconds(fashion.mlp(key))
    print_table(
        ("MLP, a step over AdamW's", *step),
        [["", *(f"{t / step[_ADAMW]:.2f}" for t in step.values())]],
    )
    tasks = [(name, build(key)) for name, build in (_OTHERS | _PRETRAINED).items()]
    pretrained = [(name, task) for name, task in tasks if name in _PRETRAINED]
    tasks += [(name, task._replace(share=1 / n)) for name, task in pretrained for n in (2, 8)]
    headers = "validation loss and accuracy", "steps", _PLAIN, _OURS, "ratio"
    print_table(headers, itertools.starmap(_beside_the_plain_rule, tasks))
