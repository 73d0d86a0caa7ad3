"""The gap to the optimum against wall time, with every method tuned for every budget."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

from benchmarks.problems.sparse_sets import real_sets
from benchmarks.loop import logistic
from benchmarks.measure import Options, milliseconds, print_table, race
from benchmarks.solver import scikit_logistic
from benchmarks.sparse import sklearn_sgd
from smg_jax import fit, linear, schedules, sweep
from smg_jax.linear.objective import LinearObjective

_L2 = 1e-4
_RATES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_DECAYS = (1.0, 0.1, 0.01, 0.001)
_GAPS = (1e-3, 1e-5, 1e-7)

Run = Callable[[], Any]


def _penalised(weights: jax.Array, batch: Any) -> jax.Array:
    return logistic(weights, batch) + _L2 / 2 * weights @ weights


class _Tuner:
    """Each method returns the run, ready to time, that ends lowest within a budget."""

    def __init__(self, X: Any, y: np.ndarray) -> None:
        self.X, self.y = X, y
        self.dense = jnp.asarray(X.toarray(), jnp.float32), jnp.asarray(y, jnp.float32)
        self.objective = LinearObjective.of(X, y, "logistic", _L2, fit_intercept=False)
        self.common: dict[str, Any] = {"key": jax.random.key(0), "order": "fisher_yates"}

    def lazy(self, beta: float, epochs: int) -> Run:
        decay = np.arange(1, epochs + 1) / epochs
        rates = [rate * rho**decay for rate, rho in itertools.product(_RATES, _DECAYS)]
        options: dict[str, Any] = self.common | {"epochs": epochs, "beta": beta, "l2": _L2}
        found = linear.sweep(self.X, self.y, {"learning_rate": rates}, **options)
        best = rates[self._lowest(found.params.weights)]
        return lambda: linear.fit(self.X, self.y, learning_rate=best, **options).params.weights

    def general(self, factory: Callable[..., Any], scale: float, epochs: int) -> Run:
        def make(rate: Any, rho: Any) -> Any:
            return factory(schedules.exponential(scale * rate, len(self.y), epochs, rho))

        problem = _penalised, jnp.zeros(self.X.shape[1]), self.dense
        found = sweep(
            *problem, make, {"rate": _RATES, "rho": _DECAYS}, epochs=epochs, **self.common
        )
        optimizer = make(**found.configs[self._lowest(found.params)])
        return lambda: fit(*problem, optimizer, epochs=epochs, **self.common).params

    def scikit_sgd(self, epochs: int) -> Run:
        settings: list[dict[str, Any]] = [{"learning_rate": "optimal"}]
        settings += [{"eta0": rate} for rate in _RATES[2:]]
        settings += [{"learning_rate": "invscaling", "eta0": rate} for rate in (10, 3, 1)]
        settings += [{"eta0": rate, "average": len(self.y)} for rate in _RATES[1:4]]
        common = functools.partial(sklearn_sgd, self.X, self.y, epochs, penalty="l2", alpha=_L2)
        runs = [functools.partial(common, **setting) for setting in settings]
        return runs[self._lowest([run() for run in runs])]

    def solver(self, name: str, iterations_a_unit: int, budget: int) -> Run:
        iterations = iterations_a_unit * budget
        model = scikit_logistic(_L2 * len(self.y), solver=name, max_iter=iterations, tol=1e-14)
        return lambda: model.fit(self.X, self.y).coef_[0]

    def untuned(self, epochs: int) -> Run:
        return lambda: linear.solve(self.X, self.y, l2=_L2, tol=0, max_epochs=epochs).params.weights

    def _lowest(self, candidates: Any) -> int:
        return int(
            np.nanargmin([self.objective.value(weights) for weights in np.asarray(candidates)])
        )


def _curves(X: Any, y: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    """For each method, a row (seconds, gap) for each budget."""
    tuner, momentum = _Tuner(X, y), functools.partial(optax.sgd, momentum=0.9)
    optimum = tuner.objective.value(tuner.objective.minimize(5000)[0])
    methods: dict[str, Callable[[int], Run]] = {
        "`linear.solve`": tuner.untuned,
        "SMG (`linear.fit`)": functools.partial(tuner.lazy, 0.5),
        "SGD (`linear.fit`, β = 0)": functools.partial(tuner.lazy, 0.0),
        "SGD-M (`fit`)": functools.partial(tuner.general, momentum, 0.1),
        "Adam (`fit`)": functools.partial(tuner.general, optax.adam, 0.1),
        "scikit-learn SGD": tuner.scikit_sgd,
        "scikit-learn SAGA": functools.partial(tuner.solver, "saga", 1),
        "scikit-learn L-BFGS": functools.partial(tuner.solver, "lbfgs", 3),
        "scikit-learn liblinear": functools.partial(tuner.solver, "liblinear", 1),
    }
    points: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
    for budget in (2,) if options.quick else (2, 4, 8, 16, 32, 64):
        runs = {name: tune(budget) for name, tune in methods.items()}
        for name, timing in race(runs, options.repeats(3)).items():
            gap = tuner.objective.value(runs[name]()) - optimum
            points[name].append((timing.median, max(gap, 1e-12)))
    return {name: np.array(rows) for name, rows in points.items()}


def _first_below(curve: np.ndarray, gap: float) -> str:
    times = curve[curve[:, 1] <= gap, 0]
    return milliseconds(times.min()) if times.size else "–"


def run(options: Options) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The budgets cut them short on purpose.
        results = {name: _curves(*part, options) for name, part in real_sets(options.quick).items()}
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for panel, (name, curves) in zip(panels, results.items(), strict=True):
        for method, curve in curves.items():
            width = 2.5 if method.startswith(("SMG", "`")) else 1.2
            panel.loglog(*curve.T, marker="o", ms=3, lw=width, label=method.replace("`", ""))
        panel.set(title=f"{name}, l2 = {_L2}", xlabel="seconds", ylabel="gap to the optimum")
        panel.grid(alpha=0.25)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(options.figures / "time-to-accuracy.png", dpi=100)
    columns = list(itertools.product(results, _GAPS))
    print_table(
        ["method", *(f"{name}, {gap:.0e}" for name, gap in columns)],
        [[m, *(_first_below(results[name][m], gap) for name, gap in columns)] for m in curves],
    )
