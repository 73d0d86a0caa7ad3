"""Successive halving beside the whole sweep, a random search of equal time, and Optuna's pruner."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from jax.typing import ArrayLike
from scipy.stats import gmean

from benchmarks.measure import Options, alone, print_table, race, timed
from benchmarks.problems.models import mlp
from benchmarks.problems.small import networks, tables
from benchmarks.problems.small.job import Problem
from smg_jax import SweepResult, smg, sweep
from smg_jax._base.types import Dataset, PyTree

_CONFIGS, _EPOCHS, _BATCH = 81, 27, 32
# Optuna is given up after this many times the sweep's own time.
_PATIENCE = 2.5
PROBLEMS = {
    "logistic, a9a": lambda: tables.linear("logistic", *tables.table("a9a", 32_000)),
    "softmax, dna": lambda: tables.linear("softmax", *tables.table("dna.scale")),
    "MLP, digits": lambda: networks.classifier(mlp(64, 32, 10), *tables.table("digits")),
    "MLP, ijcnn1": lambda: networks.classifier(mlp(22, 32, 2), *tables.table("ijcnn1", 20_000)),
    "embeddings, ratings": networks.ratings,
}
_QUICK = "MLP, digits"


def _optimizer(rate: ArrayLike, beta: ArrayLike, decay: ArrayLike) -> optax.GradientTransformation:
    return optax.chain(optax.add_decayed_weights(decay), smg(rate, beta=beta, anchor_decay=beta))


def _configs(count: int, seed: int = 0) -> Iterator[dict[str, float]]:
    for a, b, c in np.random.default_rng(seed).random((count, 3)):
        yield {"rate": 10 ** (3.5 * a - 3), "beta": 0.9 * b, "decay": 10 ** (5 * c - 6)}


def search(problem: Problem, quick: bool, seed: int = 0, **options: Any) -> SweepResult:
    key, configs = jax.random.key(0), list(_configs(3 if quick else _CONFIGS, seed))
    arguments = problem.loss, problem.init(key), problem.data, _optimizer, configs
    options |= {"batch_size": _BATCH, "eval_data": problem.validation}
    return sweep(*arguments, epochs=3 if quick else _EPOCHS, key=key, **options)


def _final(runs: SweepResult) -> np.ndarray:
    return np.nan_to_num(np.asarray(runs.history["eval_loss"][:, 0, -1]), nan=np.inf)


def _first_call(name: str, quick: bool, seed: int) -> tuple[float, float]:
    problem = PROBLEMS[name]()
    return timed(lambda: _final(search(problem, quick, seed, halving=3)).min())


def _optuna(name: str, quick: bool, seed: int, goal: float, limit: float) -> float:
    """Seconds until a whole trial is within 1% of `goal`. It tries the same configs first."""
    problem, start, key = PROBLEMS[name](), time.perf_counter(), jax.random.key(0)
    data, validation = jax.device_put((problem.data, problem.validation))
    steps, first = len(data[0]) // _BATCH, problem.init(key)

    @jax.jit
    def epoch(
        carry: PyTree, config: dict[str, float], number: int, data: Dataset, validation: Dataset
    ) -> PyTree:
        optimizer = _optimizer(**config)

        def step(carry: PyTree, rows: jax.Array, last: bool = False) -> PyTree:
            grads = jax.grad(problem.loss)(carry[0], jax.tree.map(lambda x: x[rows], data))
            updates, state = optimizer.update(grads, carry[1], carry[0], end_of_epoch=last)
            return (optax.apply_updates(carry[0], updates), state), None

        order = jax.random.permutation(jax.random.fold_in(key, number), len(data[0]))
        batches = order[: (steps - 1) * _BATCH].reshape(-1, _BATCH)
        carry = step(jax.lax.scan(step, carry, batches)[0], order[batches.size :], True)[0]
        return carry, problem.loss(carry[0], validation)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruner = optuna.pruners.SuccessiveHalvingPruner(min_resource=3, reduction_factor=3)
    study = optuna.create_study(pruner=pruner, sampler=optuna.samplers.RandomSampler(0))
    initial = jax.tree.map(jnp.asarray, (first, _optimizer(0.1, 0.5, 0.0).init(first)))
    for config in _configs(3 if quick else 100_000, seed):
        trial, carry = study.ask(), initial
        for number in range(_EPOCHS):
            carry, loss = epoch(carry, config, number, data, validation)
            trial.report(float(loss), number + 1)
            if number + 1 < _EPOCHS and (not np.isfinite(loss) or trial.should_prune()):
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, float(loss))
            if loss <= 1.01 * goal:
                break
        if time.perf_counter() - start > limit:
            break
    return time.perf_counter() - start


def _row(name: str, options: Options) -> list[float]:
    problem, quick = PROBLEMS[name](), options.quick
    sides = {
        "halved": lambda: search(problem, quick, halving=3),
        "whole": lambda: search(problem, quick),
    }
    times = race(sides, options.repeats(3))
    share, rng = np.median(times["halved"].warm / times["whole"].warm), np.random.default_rng(0)
    losses, ratios = [], []
    for seed in range(options.repeats(3)):  # Each draws other configs.
        whole = _final(search(problem, quick, seed))
        count = max(round(min(share, 1) * len(whole)), 1)
        random = np.mean([rng.choice(whole, count, replace=False).min() for _ in range(1000)])
        ours, loss = alone(_first_call, name, quick, seed)
        losses.append(np.array([loss, random]) / whole.min())
        ratios.append(ours / alone(_optuna, name, quick, seed, loss, _PATIENCE * ours))
    return [times["whole"].median, share, *np.mean(losses, axis=0), float(np.median(ratios))]


def run(options: Options) -> None:
    names = [_QUICK] if options.quick else list(PROBLEMS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [_row(name, options) for name in names]
    headers = "whole sweep, s", "warm time", "winner's loss", "random search's"
    named = zip([*names, "geometric mean"], [*rows, gmean(rows)], strict=True)
    print_table(
        ("problem", *headers, "first call over Optuna's"),
        ([n, *(f"{x:.3g}" for x in row)] for n, row in named),
    )
