"""What a balanced order costs: the time of an epoch, the time to a gap, and memory."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.measure import Options, Timing, print_table, race, ratio
from benchmarks.problems.convex import NAMES, ORDERS, QUICK, Trial, convex
from benchmarks.problems.models import mlp, random_images
from smg_jax import fit, smg
from smg_jax.training.options import OrderOption

# Reshuffling sets the goal in this many epochs. A balanced run is tuned for a quarter of them.
_EPOCHS = 100
_BETAS = {"SGD": 0.0, "SMG": 0.5}


class Tuned(NamedTuple):
    """`train(epochs=...)` is a run at the best constant rate, and `gaps` are its epochs'."""

    train: Callable[..., object]
    gaps: np.ndarray


def _tuned(
    problem: Trial, order: OrderOption, batch_size: int, epochs: int, beta: float = 0.5
) -> Tuned:
    build = functools.partial(smg, beta=beta)
    rate, _ = problem.tuned(build, batch_size, epochs=epochs, order=order)
    train = problem.trainer(build(rate), batch_size=batch_size, order=order)
    ends = train(epochs=_EPOCHS, metrics=lambda params, _: {"params": params}).history["params"]
    return Tuned(train, problem.gaps(jax.tree.map(lambda x: x[None], ends))[0])


def _median_ratio(ours: Timing, peer: Timing) -> float:
    return float(np.median(ours.warm / peer.warm))


def _costs(problem: Trial, batch_size: int, options: Options) -> list[float]:
    """The epoch's time, the epochs to the goal, and the time to it."""
    reshuffled = _tuned(problem, "reshuffle", batch_size, _EPOCHS)
    balanced = _tuned(problem, "balanced", batch_size, _EPOCHS // 4)
    reached = np.flatnonzero(balanced.gaps <= reshuffled.gaps[-1]) + 1
    contenders = {
        "peer": lambda: reshuffled.train(epochs=_EPOCHS),
        "whole": lambda: balanced.train(epochs=_EPOCHS),
        "goal": lambda: balanced.train(epochs=reached.min(initial=_EPOCHS)),
    }
    peer, whole, goal = race(contenders, options.repeats(3)).values()
    if not reached.size:
        return [_median_ratio(whole, peer), np.inf, np.inf]
    return [_median_ratio(whole, peer), reached[0], _median_ratio(goal, peer)]


def _draw(problem: Trial, options: Options) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = {"xlabel": "seconds", "ylabel": "gap to the optimum", "yscale": "log"}
    panel = figure.subplots(subplot_kw=axes)
    runs = {
        f"{method}, {order}": _tuned(problem, order, 1, _EPOCHS, beta)
        for order in ORDERS
        for method, beta in _BETAS.items()
    }
    calls = {name: functools.partial(run.train, epochs=_EPOCHS) for name, run in runs.items()}
    styles = itertools.product(("--", "-"), ("#0072B2", "#D55E00"))
    for (name, timing), (line, colour) in zip(race(calls, 3).items(), styles, strict=True):
        times = np.linspace(0, timing.median, _EPOCHS + 1)[1:]
        panel.plot(times, runs[name].gaps, line, color=colour, lw=1.3, label=name)
    panel.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(options.figures / "balanced.png", dpi=100)


def _network_cost(options: Options) -> str:
    network, key = mlp(64, 32, 10), jax.random.key(0)
    problem = network.loss, network.init(key), random_images(10_000, 64), smg(0.01)
    train = functools.partial(fit, *problem, epochs=30, key=key, batch_size=32)
    contenders = {str(order): functools.partial(train, order=order) for order in ORDERS[::-1]}
    return ratio(*race(contenders, options.repeats(5)).values())


def _print_memory() -> None:
    """What XLA plans for `fit`, beyond a reshuffled run, in trees of the parameters' size."""
    network, key, rows = mlp(784, 128, 10), jax.random.key(0), 4096
    params, data = network.init(key), random_images(rows, 784)
    tree = sum(leaf.nbytes for leaf in jax.tree.leaves(params))

    def planned(order: OrderOption, batch_size: int) -> np.ndarray:
        options: dict[str, Any] = {"epochs": 2, "batch_size": batch_size, "order": order}
        train = jax.jit(lambda w, data: fit(network.loss, w, data, smg(0.01), key=key, **options))
        plan: Any = train.lower(params, data).compile().memory_analysis()
        return np.array([plan.output_size_in_bytes, plan.temp_size_in_bytes])

    added = {size: planned("balanced", size) - planned("reshuffle", size) for size in (1, 32, 128)}
    print_table(
        ("batch size", "trees added to the state", "trees added to the working memory"),
        ([size, *(f"{x / tree:.1f}" for x in both)] for size, both in added.items()),
    )


def run(options: Options) -> None:
    problems = {name: convex(name) for name in (QUICK if options.quick else NAMES[:4])}
    for batch_size in (32,) if options.quick else (1, 32):
        costs = {name: _costs(problem, batch_size, options) for name, problem in problems.items()}
        costs["geometric mean"] = gmean(list(costs.values()))
        headers = f"batch {batch_size}", "an epoch's time", "epochs to the goal", "time to the goal"
        print_table(headers, ([name, *(f"{x:.3g}" for x in row)] for name, row in costs.items()))
    if not options.quick:
        print(f"An epoch of an MLP, balanced over reshuffled: {_network_cost(options)}\n")
        _print_memory()
        _draw(problems[NAMES[0]], options)
