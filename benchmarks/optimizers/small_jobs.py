"""`adaptive_smg` and `auto_smg` beside tuned Adam on many small jobs."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean

from benchmarks.measure import Options, print_table, two_at_a_time
from benchmarks.optimizers import peers
from benchmarks.problems.small import JOBS, ONE_STREAM, QUICK
from benchmarks.problems.small.job import Job, Problem
from smg_jax import ConvergenceWarning, auto_smg, sweep
from smg_jax.transforms.adaptive.rule import BETA, adaptive_rule

_SEEDS = 3
# Each gap gets this share of the starting gap, so that a win too small to see pays for no failure.
_VISIBLE = 1e-4
_OURS, _ADAM = "adaptive_smg", "tuned Adam"
_METHODS = (
    _OURS,
    "without the anchor",
    "preconditioned",
    "that without the anchor",
    "Prodigy",
    "adam(1e-3)",
    "auto_smg",
)
_PARTS = {**JOBS, "one stream": ONE_STREAM, "quick": [QUICK]}


class Score(NamedTuple):
    """The median training loss over seeds, and the parameters of the seed with the lowest."""

    loss: float
    params: optax.Params


class Row(NamedTuple):
    """One job's results. `ratios` are gaps over tuned Adam's."""

    ratios: dict[str, float]
    losses: dict[str, float]


def _scores(
    job: Job, problem: Problem, build: Callable[..., optax.GradientTransformation], grid: list[dict]
) -> list[Score]:
    """A score for each config."""
    runs = sweep(
        problem.loss,
        None,
        problem.data,
        build,
        grid,
        epochs=job.epochs,
        key=jax.random.key(0),
        seeds=_SEEDS,
        init_params=problem.init,
        batch_size=job.rows_a_batch(problem),
    )
    losses = np.where(runs.diverged, np.inf, problem.losses(runs.params, problem.data))
    params = jax.device_get(runs.params)

    def score(config: int) -> Score:
        seed = losses[config].argmin()
        return Score(np.median(losses[config]), jax.tree.map(lambda x: x[config, seed], params))

    return list(map(score, range(len(grid))))


def _ours(
    job: Job, steps: int, beta: float, precondition: bool = False
) -> optax.GradientTransformation:
    if job.stream_epoch is None:
        return adaptive_rule(precondition=precondition, full_beta=beta)
    length = steps // job.stream_epoch, job.stream_epoch
    optimizer = adaptive_rule(*length, precondition=precondition, full_beta=beta)
    # A stream's loop says nothing of epochs, so the extra arguments are dropped.
    return optax.GradientTransformation(optimizer.init, optimizer.update)


def _adam(steps: int, rate: float, decays: bool) -> optax.GradientTransformation:
    return optax.adam(lambda step: jnp.where(decays, peers.cosine(rate, steps)(step), rate))


def _all_scores(job: Job, problem: Problem) -> dict[str, Score]:
    steps = job.epochs * -(-len(problem.data[0]) // job.rows_a_batch(problem))
    # The best rate goes with the parameters' size, so the grid must reach beyond either end.
    highest = 1 if problem.is_network else 1000 if job.has_large_parameters else 10
    rates = np.geomspace(1e-4, highest, 1 + 3 * round(np.log10(highest / 1e-4)))
    grid = [{"rate": 1e-3, "decays": False}, *({"rate": rate, "decays": True} for rate in rates)]
    default, *tuned = _scores(job, problem, functools.partial(_adam, steps), grid)
    betas = [{"beta": BETA}, {"beta": 0.0}]
    ours, without = _scores(job, problem, functools.partial(_ours, job, steps), betas)
    in_bases = _scores(job, problem, functools.partial(_ours, job, steps, precondition=True), betas)
    return {
        _OURS: ours,
        "without the anchor": without,
        "preconditioned": in_bases[0],
        "that without the anchor": in_bases[1],
        _ADAM: min(tuned, key=lambda score: score.loss),
        "adam(1e-3)": default,
        "Prodigy": _scores(job, problem, lambda: peers.prodigy(steps), [{}])[0],
        "auto_smg": _scores(job, problem, lambda: auto_smg(job.epochs), [{}])[0],
    }


def _row(part: str, number: int) -> Row:
    job = _PARTS[part][number]
    problem = job.build()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Such a run simply scores badly.
        if job.stream_epoch is not None:  # Its epochs are meant to differ from the one pass.
            warnings.filterwarnings("ignore", "The optimizer's epochs are not the data's")
        scores = _all_scores(job, problem)
    losses = {name: score.loss for name, score in scores.items()}
    lowest = min(scores.values(), key=lambda score: score.loss)
    optimum = min(problem.optimum(lowest.params), lowest.loss)
    first = problem.training_loss(problem.init(jax.random.key(0)))
    gaps = {name: loss - optimum + _VISIBLE * (first - optimum) for name, loss in losses.items()}
    ratios = {name: gap / gaps[_ADAM] for name, gap in gaps.items()}
    jax.clear_caches()
    return Row(ratios, losses)


def _print_summary(part: str, rows: list[Row]) -> None:
    def cells(method: str) -> list[str]:
        ratios = np.minimum([row.ratios[method] for row in rows], 1000)
        means = [gmean(np.maximum(ratios, least)) for least in (0, 0.1, 1)]
        return [method, *(f"{mean:.2f}" for mean in means), f"{ratios.max():.3g}"]

    headers = (
        f"{part}, {len(rows)} jobs",
        "mean",
        "with none under 0.1",
        "with wins as 1",
        "worst, up to 1,000",
    )
    print_table(headers, map(cells, _METHODS))


def run(options: Options) -> None:
    for part in ["quick"] if options.quick else [*JOBS, "one stream"]:
        work = functools.partial(_row, part)
        rows = two_at_a_time(work, range(len(_PARTS[part])))
        cells = (
            [job, f"{row.losses[_OURS]:.4g}", f"{row.losses[_ADAM]:.4g}"]
            + [f"{row.ratios[method]:.3g}" for method in _METHODS]
            for job, row in zip(_PARTS[part], rows, strict=True)
        )
        print_table((part, "loss", "tuned Adam's", *_METHODS), cells)
        if part in JOBS or options.quick:
            _print_summary(part, rows)
