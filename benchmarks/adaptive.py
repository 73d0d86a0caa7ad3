"""`adaptive_smg` beside tuned Adam and other peers, and `auto_smg`'s warnings, on many jobs."""

import concurrent.futures
import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy.stats import gmean

from benchmarks.problems.small import JOBS, QUICK
from benchmarks.problems.small.job import LEAST_GAP, Job, Problem
from benchmarks.measure import Options, print_table
from smg_jax import ConvergenceWarning, adaptive_smg, fit, sweep
from smg_jax.transforms.adaptive import with_largest_beta

_SEEDS = 3
_PEERS = "tuned Adam", "Prodigy", "adam(1e-3)", "tuned schedule-free", "no anchor", "auto_smg"


class Score(NamedTuple):
    """Medians over seeds. `params` are those of the seed with the lowest training loss."""

    loss: float
    validation: float
    params: Any


class Row(NamedTuple):
    gaps: dict[str, float]
    validation: dict[str, float]
    auto_warned: bool
    auto_was: str


def _best(job: Job, problem: Problem, factory: Callable[..., Any], grid: Any) -> Score:
    size = job.batch_size or len(problem.data[0])
    options: dict[str, Any] = {"seeds": _SEEDS, "init_params": problem.init, "batch_size": size}
    arguments = problem.loss, None, problem.data, factory, grid
    runs = sweep(*arguments, epochs=job.epochs, key=jax.random.key(0), **options)
    params = runs.params
    if isinstance(runs.state.opt_state, optax.contrib.ScheduleFreeState):
        average = jax.vmap(jax.vmap(optax.contrib.schedule_free_eval_params))
        params = average(runs.state.opt_state, params)
    train, held = (
        np.where(runs.diverged, np.inf, problem.losses(params, data))
        for data in (problem.data, problem.validation)
    )
    best = np.median(train, axis=1).argmin()
    own = jax.tree.map(lambda x: x[best, train[best].argmin()], params)
    return Score(np.median(train[best]), np.median(held[best]), own)


def _scores(job: Job, problem: Problem) -> dict[str, Score]:
    steps = job.epochs * -(-len(problem.data[0]) // (job.batch_size or len(problem.data[0])))
    cosine, ramp = optax.cosine_decay_schedule(1.0, steps), max(steps // 10, 1)
    # The best rate goes with the parameters' size, so the grid must reach beyond either end.
    highest = 1 if problem.is_network else 1000 if job.has_large_parameters else 10
    rates = {"rate": np.geomspace(highest / 10 ** (4 if problem.is_network else 5), highest, 15)}

    def schedule_free(rate: Any) -> Any:
        def rising(step: Any) -> Any:
            return rate * optax.linear_schedule(0, 1, ramp)(step + 1)

        return optax.contrib.schedule_free(optax.adamw(rising, b1=0.0, weight_decay=0.0), rising)

    methods: dict[str, Any] = {
        "adaptive_smg": (lambda: adaptive_smg(job.epochs), {}),
        "tuned Adam": (lambda rate: optax.adam(lambda step: rate * cosine(step)), rates),
        "Prodigy": (lambda: optax.contrib.prodigy(cosine), {}),
        "adam(1e-3)": (lambda: optax.adam(1e-3), {}),
        "tuned schedule-free": (schedule_free, rates),
        "no anchor": (lambda: with_largest_beta(0.0, job.epochs), {}),
    }
    return {name: _best(job, problem, *method) for name, method in methods.items()}


def _row(job: Job) -> Row:
    problem, key = job.build(), jax.random.key(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scores = _scores(job, problem)
        caught.clear()
        start, size = problem.init(key), job.batch_size or len(problem.data[0])
        auto = fit(problem.loss, start, problem.data, epochs=job.epochs, key=key, batch_size=size)
    warned = any(warning.category is ConvergenceWarning for warning in caught)
    both = jax.tree.map(lambda *ends: np.stack(ends)[None], start, auto.params)
    (first, last), (_, held) = (
        problem.losses(both, d)[0] for d in (problem.data, problem.validation)
    )
    scores["auto_smg"] = Score(np.inf if auto.diverged else last, held, auto.params)
    lowest = min(scores.values(), key=lambda score: score.loss)
    optimum = min(problem.optimum(lowest.params), lowest.loss)
    gaps = {name: max(score.loss - optimum, LEAST_GAP) for name, score in scores.items()}
    excess = scores["auto_smg"].loss - scores["tuned Adam"].loss
    is_far = not np.isfinite(excess) or excess > max(0.1 * abs(last), 1e-3 * (first - last))
    is_good = gaps["auto_smg"] < 3 * gaps["tuned Adam"] or excess < 0.01 * abs(last)
    verdict = "good" if is_good else "bad" if is_far else "between"
    jax.clear_caches()
    return Row(gaps, {name: s.validation for name, s in scores.items()}, warned, verdict)


def _job_row(half: str, number: int) -> Row:
    return _row(JOBS[half][number])


def _ratios(rows: list[Row], peer: str) -> np.ndarray:
    return np.array([row.gaps["adaptive_smg"] / row.gaps[peer] for row in rows])


def _summary(half: str, rows: list[Row]) -> None:
    def cells(peer: str) -> list[str]:
        ratios = _ratios(rows, peer)
        ours, theirs = (np.array([r.validation[n] for r in rows]) for n in ("adaptive_smg", peer))
        margin = 0.01 * np.abs(ours)
        counts = f"{(ours < theirs - margin).sum()} / {(ours > theirs + margin).sum()}"
        mean = gmean(np.clip(ratios, 0.1, 100))
        return [peer, f"{mean:.2f}", f"{ratios.max():.2g}", str((ratios > 1.1).sum()), counts]

    headers = "mean", "worst", "jobs a tenth worse", "validation 1% better / worse"
    print_table((f"{half}, {len(rows)} jobs", *headers), map(cells, _PEERS))
    kinds = [[r.auto_warned for r in rows if r.auto_was == k] for k in ("good", "between", "bad")]
    counts = [f"{sum(kind)} of {len(kind)}" for kind in kinds]
    print_table(("`auto_smg` warns", "good runs", "between", "bad runs"), [[half, *counts]])


def _draw(results: dict[str, list[Row]], options: Options) -> None:
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    panel, rng = figure.subplots(), np.random.default_rng(0)
    rows, names = [row for part in results.values() for row in part], ["adam(1e-3)", "Prodigy"]
    for height, name in enumerate([*names, "adaptive_smg"]):
        ratios = np.clip([row.gaps[name] / row.gaps["tuned Adam"] for row in rows], 0.1, 100)
        colour = "0.55" if name in names else "C0"
        panel.scatter(ratios, height + rng.uniform(-0.2, 0.2, len(rows)), 16, colour, alpha=0.7)
        panel.vlines(gmean(ratios), height - 0.35, height + 0.35, "k", lw=2)
    panel.axvline(1, color="0.3", lw=0.8, ls=":")
    panel.set(xscale="log", yticks=range(3), yticklabels=[*names, "adaptive_smg"])
    panel.set_xticks([0.1, 1, 10, 100], ["≤ 0.1", "1", "10", "≥ 100"])
    panel.set_xlabel(
        "final gap over tuned Adam's: a dot for each job, a bar for the geometric mean"
    )
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(options.figures / "adaptive.png", dpi=100)


def run(options: Options) -> None:
    """Nothing is timed here, so two jobs run at once."""
    results, jobs = {}, {"quick": [QUICK]} if options.quick else JOBS
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for half, part in jobs.items():
            work = functools.partial(_job_row, half), range(len(part))
            results[half] = rows = [_row(QUICK)] if options.quick else list(pool.map(*work))
            cells = (
                [job, f"{row.gaps['adaptive_smg']:.1e}"]
                + [f"{_ratios([row], peer)[0]:.2g}" for peer in _PEERS]
                + [f"{row.validation[name]:.4g}" for name in ("adaptive_smg", "tuned Adam")]
                + [row.auto_was + ", warned" * row.auto_warned]
                for job, row in zip(part, rows, strict=True)
            )
            print_table((half, "gap", *_PEERS, "validation", "Adam's", "auto_smg was"), cells)
            _summary(half, rows)
    _draw(results, options)
