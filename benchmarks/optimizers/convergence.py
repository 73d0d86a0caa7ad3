"""Measured error beside the theorems' bounds, against T and against n."""

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import Options, print_table
from smg_jax import smg, sweep, theory
from smg_jax._base.choices import OrderName
from smg_jax._base.types import Batch

_ORDERS: tuple[OrderName, ...] = ("reshuffle", "shuffle_once", "incremental")
_BASE = 16


def _loss(weights: jax.Array, batch: Batch) -> jax.Array:
    return ((batch[0] @ weights - batch[1]) ** 2).mean() / 2


def _least_squares(size: int, strong: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sixteen examples, each repeated in a run, so that L, μ, σ² and w* do not depend on n."""
    rng = np.random.default_rng(0)
    # The merely convex one has curvatures at every scale down to exactly 0.
    scales = np.ones(3) if strong else np.append(0.4 ** np.arange(9), 0)
    X = rng.standard_normal((_BASE, len(scales))) * scales
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    optimum = (scales > 0) / np.sqrt((scales > 0).sum())
    noise = 3 * rng.standard_normal(_BASE)
    y = X @ optimum + noise - X @ np.linalg.lstsq(X, noise)[0]
    return np.repeat(X, size // _BASE, axis=0), np.repeat(y, size // _BASE), optimum


def _errors(size: int, epochs: int, strong: bool, seeds: int) -> list[float]:
    """The mean error of each order, and then the bound."""
    X, y, optimum = _least_squares(size, strong)
    mu = np.linalg.eigvalsh(X.T @ X / size)[0] if strong else 0
    problem = theory.Problem(size, 1.0, float(np.mean((X @ optimum - y) ** 2)), 1.0, mu)
    rates = (theory.strongly_convex_rates if strong else theory.convex_rates)(problem, epochs)
    errors = []
    for order in _ORDERS:
        result = sweep(
            _loss,
            np.zeros(X.shape[1]),
            (X, y),
            lambda beta: smg(theory.to_schedule(problem, rates), beta=beta),
            {"beta": [0.5]},
            epochs=epochs,
            key=jax.random.key(0),
            seeds=1 if order == "incremental" else seeds,
            order=order,
            output="last" if strong else "average",
        )
        offsets = np.asarray(result.params[0]) - optimum
        errors.append(np.mean((offsets**2).sum(axis=1) if strong else (offsets @ X.T) ** 2 / 2))
    return [
        *errors,
        (theory.strongly_convex_bound if strong else theory.convex_bound)(problem, rates),
    ]


def run(options: Options) -> None:
    studies = {
        "T": [(64, epochs) for epochs in (512, 1024, 2048, 4096, 8192)],
        "n": [(size, 1024) for size in (16, 64, 256, 1024)],
    }
    if options.quick:
        studies = {"T": [(16, 2), (16, 4)]}
    figure, rows = Figure(figsize=(10, 7), layout="constrained"), []
    panels = figure.subplots(2, len(studies), squeeze=False)
    for strong, row_of_panels in zip((True, False), panels, strict=True):
        kind = "strongly convex" if strong else "merely convex"
        for (variable, cases), panel in zip(studies.items(), row_of_panels, strict=True):
            with jax.enable_x64():
                errors = np.array([_errors(*case, strong, options.repeats(32)) for case in cases])
            x = np.array(cases)[:, int(variable == "T")]
            slopes = np.polyfit(np.log(x), np.log(errors), 1)[0]
            for name, values, slope in zip((*_ORDERS, "bound"), errors.T, slopes, strict=True):
                style = "k--" if name == "bound" else "o-"
                panel.loglog(x, values, style, label=f"{name}, slope {slope:.2f}")
            error = "E‖w − w*‖²" if strong else "E[F − F*]"
            panel.set(title=kind, xlabel=variable, ylabel=error)
            panel.set_xticks(x, map(str, x))
            panel.set_xticks([], minor=True)
            panel.set_ylim(errors.min() / (errors.max() / errors.min()) ** 0.3, 2 * errors.max())
            panel.legend(loc="lower center", ncols=2, fontsize="small")
            looseness = errors[:, -1] / errors[:, 0]
            span = f"{looseness.min():,.0f} to {looseness.max():,.0f}"
            rows.append([f"{kind}, against {variable}", *(f"{s:.2f}" for s in slopes), span])
    figure.savefig(options.figures / "convergence.png", dpi=100)
    print_table(["slope", *_ORDERS, "bound", "bound / reshuffle's error"], rows)
