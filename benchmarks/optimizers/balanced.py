"""How much closer to the optimum `smg` ends in a balanced order than in a reshuffled one."""

import itertools
import warnings

from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.problems.convex import NAMES, ORDERS, QUICK, Trial, convex
from benchmarks.problems.models import mlp
from benchmarks.problems.small import networks, tables
from smg_jax import smg

_EPOCHS, _SEEDS = 30, 2
_COLUMNS = list(itertools.product(("constant", "cosine"), (1, 32)))


def _gain(problem: Trial, schedule: str, batch_size: int) -> float:
    """Each order has its own best rate."""
    build = smg if schedule == "constant" else problem.cosine(_EPOCHS, batch_size)
    reshuffled, balanced = (
        problem.tuned(build, batch_size, epochs=_EPOCHS, seeds=_SEEDS, order=order)[1]
        for order in ORDERS
    )
    return reshuffled / balanced


def run(options: Options) -> None:
    columns = _COLUMNS[-1:] if options.quick else _COLUMNS
    gains = {}
    for name in QUICK if options.quick else NAMES:
        problem = convex(name)
        with warnings.catch_warnings(action="ignore"):  # Some rates are far too high.
            gains[name] = [_gain(problem, *column) for column in columns]
    gains["geometric mean"] = gmean(list(gains.values()))
    titles = [f"{schedule}, batch {batch_size}" for schedule, batch_size in columns]
    rows = ([name, *(f"{gain:.3g}" for gain in row)] for name, row in gains.items())
    print_table(["reshuffled gap over balanced gap", *titles], rows)
    if not options.quick:
        network = Trial(networks.classifier(mlp(64, 32, 10), *tables.table("digits")))
        print(f"The training loss of an MLP on digits: {_gain(network, 'constant', 32):.3g}\n")
