"""What a grid's size costs on the host. The training is so short that it hardly counts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.models import logistic
from smg_jax import SweepResult, smg, sweep


def _search(configs: int, **options: Any) -> SweepResult:
    data = np.eye(4, dtype=np.float32), np.array([1, -1, 1, -1], np.float32)
    grid = {"learning_rate": np.geomspace(1e-3, 1, configs)}
    options |= {"key": jax.random.key(0), "batch_size": 2}
    return sweep(logistic, jnp.zeros(4), data, smg, grid, **options)


def _resumed(configs: int) -> Callable[[], SweepResult]:
    halved = _search(configs, epochs=9, halving=3)
    return functools.partial(_search, configs, epochs=1, state=halved)


def run(options: Options) -> None:
    few, many = (2, 3) if options.quick else (32, 16_384)
    some = 3 if options.quick else 1000
    calls = {n: functools.partial(_search, n, epochs=1) for n in (many, few)}
    fresh = race({str(n): call for n, call in calls.items()}, options.repeats(11))
    resumed = race({str(n): _resumed(n) for n in (10 * some, some)}, options.repeats(11))
    rows = [
        ratio_row(f"{many:,} configs, over {few}", *fresh.values()),
        ratio_row(f"resuming a halved sweep of {10 * some:,}, over {some:,}", *resumed.values()),
    ]
    print_table(RATIO_HEADERS, rows)
