"""Time and peak memory as the input grows. Each case has a process of its own."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from benchmarks.measure import (
    RATIO_HEADERS,
    Options,
    alone,
    milliseconds,
    peak_memory,
    print_table,
    race,
    ratio_row,
)
from benchmarks.problems.sparse_sets import real_sets, wide_set
from smg_jax import datasets, linear
from smg_jax.linear.inputs import Matrix


def _train(X: Matrix, y: np.ndarray, rate: float, l2: float) -> list[str]:
    key = jax.random.key(0)
    contender = {"fit": lambda: linear.fit(X, y, learning_rate=rate, l2=l2, epochs=10, key=key)}
    return [milliseconds(race(contender, 3)["fit"].median / 10), f"{peak_memory():.0f} MB"]


def _solve(X: Matrix, y: np.ndarray, l2: float) -> list[str]:
    solve = functools.partial(linear.solve, X, y, l2=l2)
    time = milliseconds(race({"solve": solve}, 3)["solve"].median)
    return [f"{time}, {solve().epochs_run} epochs", f"{peak_memory():.0f} MB"]


def _read(path: Path) -> list[str]:
    timing = race({"read": lambda: datasets.load_libsvm(path)}, 3)["read"]
    return [milliseconds(timing.median), f"{peak_memory():.0f} MB"]


def run(options: Options) -> None:
    name, (X, y) = next(iter(real_sets(options.quick).items()))
    wide = wide_set(options.quick)
    tall = scipy.sparse.vstack([X] * 10), np.tile(y, 10)
    cases: dict[str, tuple[Any, ...]] = {
        f"`linear.solve`, {name}": (_solve, X, y, 1 / len(y)),
        "the same problem, each row ten times": (_solve, *tall, 1 / len(y)),
        f"`linear.fit` epoch, {name}": (_train, X, y, 0.01, 0.0),
        "the same, ten times the rows": (_train, *tall, 0.01, 0.0),
        "`linear.fit` epoch, wide": (_train, *wide, 0.01, 0.0),
        "the same, l2 = 1e-4": (_train, *wide, 0.01, 1e-4),
        "the same, rate 0.2 and l2 = 2": (_train, *wide, 0.2, 2.0),
    }
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "clean")
        dump_svmlight_file(X, y, str(clean), zero_based=False)
        text = clean.read_bytes()
        reads = {}
        for kind, content in {"clean": text, "untidy": text.replace(b":", b": ")}.items():
            for what, copies in {
                f"reading {name}, {kind}": 1,
                f"ten times that, {kind}": 10,
            }.items():
                reads[what] = _read, Path(folder, f"{kind}{copies}")
                reads[what][1].write_bytes(content * copies)
        chosen = [*cases.items(), *reads.items()][:: 10 if options.quick else 1]
        print_table(("what", "time", "peak memory"), ([w, *alone(*case)] for w, case in chosen))
        contenders = {
            "ours": lambda: datasets.load_libsvm(clean),
            "peer": lambda: load_svmlight_file(clean),
        }
        times = race(contenders, options.repeats(9))
    row = ratio_row(
        f"`load_libsvm` on {name}, against scikit-learn's reader", times["ours"], times["peer"]
    )
    print_table(RATIO_HEADERS[:-1], [row[:-1]])
