"""The gap against β, with and without `anchor_decay`."""

import warnings

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.measure import Options, print_table
from benchmarks.problems.sparse_sets import real_sets
from smg_jax import StabilityWarning, linear
from smg_jax.linear.objective import LinearObjective

_BETAS = np.round(np.arange(0, 0.96, 0.05), 2)
_RATE, _EPOCHS = 0.01, 30


def run(options: Options) -> None:
    ((name, (X, y)),) = real_sets(options.quick, ("a9a",)).items()
    objective = LinearObjective.of(X, y, "logistic", 1 / len(y), fit_intercept=False)
    optimum = objective.value(objective.minimize(5000)[0])
    decays = {"0, the paper's": 0 * _BETAS, "2β − 1": np.maximum(2 * _BETAS - 1, 0), "β": _BETAS}
    figure, rows = Figure(figsize=(7, 3.6), layout="constrained"), []
    panel = figure.subplots()
    for label, values in decays.items():
        grid = [{"beta": b, "anchor_decay": d} for b, d in zip(_BETAS, values, strict=True)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StabilityWarning)
            runs = linear.sweep(
                X,
                y,
                grid,
                epochs=_EPOCHS,
                key=jax.random.key(0),
                seeds=3,
                learning_rate=_RATE,
                l2=1 / len(y),
            )
        ends = np.asarray(runs.params.weights)
        gaps = np.array([np.mean(list(map(objective.value, seeds))) for seeds in ends]) - optimum
        panel.semilogy(_BETAS, gaps, marker="o", ms=3, label=f"anchor_decay = {label}")
        rows.append([label, *(f"{gap:.1e}" for gap in gaps[[10, 12, 18]])])
    title = f"{name}, rate {_RATE}, {_EPOCHS} epochs, mean of 3 seeds"
    panel.set(title=title, xlabel="β", ylabel="gap to the optimum")
    panel.legend()
    figure.savefig(options.figures / "stability.png", dpi=100)
    print_table(("`anchor_decay`", *(f"β = {beta}" for beta in _BETAS[[10, 12, 18]])), rows)
