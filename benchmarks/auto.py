"""`auto_smg` beside tuned SMG, tuned Adam and optax's own methods without a rate."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from scipy.stats import gmean

from benchmarks.measure import Options, print_table
from benchmarks.auto_problems import CONVEX, DEEP, QUICK, Convex, Deep
from smg_jax import ConvergenceWarning, auto_smg, schedules, smg, sweep
from smg_jax.transforms.auto import self_tuning

_SEEDS = 3
_RATES = 10 ** np.arange(-4, 1.6, 0.5)
_ADAM_RATES = 10 ** np.arange(-4, -0.3, 1 / 3)
_RATE_FREE = "Prodigy", "DoG", "Polyak", "schedule-free"


def _methods(problem: Convex | Deep) -> dict[str, tuple[Callable[..., Any], Any]]:
    """Each method's factory, and its rates if it is tuned."""
    epochs, steps = problem.epochs, -(-len(problem.data[1]) // problem.batch_size)
    total, warm_up = epochs * steps, max(epochs * steps // 10, 1)
    # Prodigy's docs advise a linear decay from 1 after a warm-up, and schedule-free's a warm-up.
    ramps = optax.linear_schedule(0, 1, warm_up), optax.linear_schedule(1, 0, total - warm_up)
    ramp, cosine = optax.join_schedules(ramps, [warm_up]), optax.cosine_decay_schedule(1.0, total)

    def schedule_free(rate: Any) -> Any:
        def rising(step: Any) -> Any:
            return rate * ramps[0](step + 1)

        return optax.contrib.schedule_free(optax.sgd(rising), rising)

    return {
        "auto": (lambda: auto_smg(epochs), None),
        "β = 0": (lambda: self_tuning(epochs, None, None, 0.0), None),
        "constant": (lambda rate: smg(rate), _RATES),
        "cosine": (lambda rate: smg(schedules.cosine(rate, steps, epochs)), _RATES),
        "Prodigy": (lambda: optax.contrib.prodigy(ramp, safeguard_warmup=True), None),
        "DoG": (lambda: optax.contrib.dog(), None),
        "Polyak": (lambda: optax.polyak_sgd(), None),
        "schedule-free": (schedule_free, _RATES),
        "Adam": (lambda rate: optax.adam(lambda step: rate * cosine(step)), _ADAM_RATES),
    }


def best_run(problem: Convex | Deep, method: str) -> tuple[float, list[Any]]:
    """The lowest mean score over the method's rates, and each seed's parameters there."""
    factory, rates = _methods(problem)[method]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Such a run simply scores badly.
        runs = sweep(
            problem.loss,
            None,
            problem.data,
            factory,
            {} if rates is None else {"rate": rates},
            epochs=problem.epochs,
            key=jax.random.key(0),
            seeds=_SEEDS,
            init_params=problem.init,
            batch_size=problem.batch_size,
        )
    params = runs.params
    if method == "schedule-free":
        average = jax.vmap(jax.vmap(optax.contrib.schedule_free_eval_params))
        params = average(runs.state.opt_state, params)
    params, diverged, found = jax.device_get(params), np.asarray(runs.diverged), []
    for config in range(len(diverged)):
        members = [jax.tree.map(lambda x, at=(config, s): x[at], params) for s in range(_SEEDS)]
        score = np.inf if diverged[config].any() else np.mean(list(map(problem.score, members)))
        found.append((float(np.nan_to_num(score, nan=np.inf)), members))
    return min(found, key=lambda pair: pair[0])


def _convex_table(half: str, problems: list[Any]) -> None:
    rows, ratios = [], []
    for problem in problems:
        names = "auto", "β = 0", "constant", "cosine", *_RATE_FREE
        gaps = {name: best_run(problem, name)[0] for name in names}
        rival = min(_RATE_FREE, key=gaps.__getitem__)
        ratios.append([gaps["auto"] / gaps[n] for n in ("constant", "cosine", rival, "β = 0")])
        rows.append([problem, f"{gaps['auto']:.1e}", *(f"{r:.2g}" for r in ratios[-1]), rival])
    rows.append(["geometric mean", "", *(f"{r:.2g}" for r in gmean(ratios)), ""])
    headers = "gap", "constant", "cosine", "optax's best", "β = 0", "optax's best is"
    print_table((half, *headers), rows)


def _deep_row(half: str, problem: Deep) -> list[str]:
    (ours, mine), (theirs, adams) = (best_run(problem, name) for name in ("auto", "Adam"))
    accuracies = (f"{np.mean(list(map(problem.accuracy, p))):.3f}" for p in (mine, adams))
    return [
        f"{problem} ({half})",
        f"{ours:.2g}",
        f"{theirs:.2g}",
        f"{ours / theirs:.2g}",
        *accuracies,
    ]


def run(options: Options) -> None:
    for half, problems in ({"quick": [QUICK]} if options.quick else CONVEX).items():
        _convex_table(half, problems)
    deep = [(half, problem) for half, problems in DEEP.items() for problem in problems]
    headers = "network", "loss", "Adam's", "ratio", "test accuracy", "Adam's"
    print_table(headers, (_deep_row(*pair) for pair in deep[: 1 if options.quick else None]))
