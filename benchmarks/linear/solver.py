"""`linear.solve` beside scikit-learn's solvers, each at its loosest sufficient tolerance."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean
from sklearn.linear_model import LogisticRegression

from benchmarks.measure import (
    Options,
    Timing,
    alone,
    milliseconds,
    print_table,
    race,
    seconds,
    timed,
)
from benchmarks.problems.sparse_sets import real_sets
from smg_jax import linear
from smg_jax.linear.inputs import Matrix

_GAP = 1e-6
_TOLERANCES = 10 ** np.arange(1, -10, -1 / 3)
_SETS = "w8a", "ijcnn1", "a9a", "news20"
# A solver that needs longer than this is far from the quickest, and is given up.
_PATIENCE_SECONDS = 3.0
_PEERS: dict[str, dict[str, Any]] = {
    "L-BFGS": {"solver": "lbfgs"},
    "Newton-CG": {"solver": "newton-cg"},
    "SAGA": {"solver": "saga"},
    "liblinear": {"solver": "liblinear"},
    "liblinear, dual": {"solver": "liblinear", "dual": True},
}
OURS = "`linear.solve`"

Solver = Callable[[float], np.ndarray]


def scikit_logistic(strength: float, **options: Any) -> LogisticRegression:
    """scikit-learn 1.10 replaces C with its inverse, alpha."""
    model = LogisticRegression(fit_intercept=False, random_state=0, **options)
    return model.set_params(
        **{"alpha": strength} if hasattr(model, "alpha") else {"C": 1 / strength}
    )


def _peer(X: Matrix, y: np.ndarray, penalty: str, name: str, strength: float) -> Solver:
    share = float(penalty == "l1")
    model = scikit_logistic(strength, l1_ratio=share, max_iter=10_000, **_PEERS[name])
    if name == "SAGA":
        epoch = seconds(lambda: model.set_params(max_iter=1).fit(X, y).coef_)
        model.set_params(max_iter=int(2 * _PATIENCE_SECONDS / epoch) + 1)
    return lambda tol: model.set_params(tol=tol).fit(X, y).coef_[0]


def _ours(X: Matrix, y: np.ndarray, penalty: str, strength: float) -> Solver:
    l2, l1 = (0.0, strength / len(y)) if penalty == "l1" else (strength / len(y), 0.0)
    return lambda tol: np.asarray(linear.solve(X, y, l2=l2, l1=l1, tol=tol).params.weights)


def _loosest(solver: Solver, gap: Callable[[np.ndarray], float]) -> float | None:
    for tol in _TOLERANCES:
        duration, weights = timed(functools.partial(solver, tol))
        if duration > _PATIENCE_SECONDS:
            break
        if gap(weights) <= _GAP:
            return float(tol)
    return None


def times_to_the_optimum(
    X: Matrix,
    y: np.ndarray,
    penalty: str,
    peers: Iterable[str],
    options: Options,
    strength: float = 1.0,
) -> dict[str, Timing]:
    """Of each solver that got there. `strength` is the inverse of scikit-learn's C."""

    def objective(w: np.ndarray) -> float:
        size = np.abs(w).sum() if penalty == "l1" else w @ w / 2
        return float((np.logaddexp(0, -y * (X @ w)).sum() + strength * size) / len(y))

    solvers = {OURS: _ours(X, y, penalty, strength)}
    solvers |= {name: _peer(X, y, penalty, name, strength) for name in peers}
    optimum = min(objective(solvers[OURS](1e-10)), objective(solvers["liblinear"](1e-6)))
    found = {name: _loosest(run, lambda w: objective(w) - optimum) for name, run in solvers.items()}
    runs = {name: functools.partial(solvers[name], tol) for name, tol in found.items() if tol}
    return race(runs, options.repeats(7))


def _peers_for(penalty: str) -> list[str]:
    return ["SAGA", "liblinear"] if penalty == "l1" else list(_PEERS)


def _table(penalty: str, results: dict[str, dict[str, Timing]]) -> None:
    def against(names: list[str]) -> list[str]:
        ratios = []
        for times in results.values():
            # If all were given up, the ratio is at most this.
            given_up = Timing(np.nan, np.array([_PATIENCE_SECONDS]))
            peer = min((times.get(n, given_up) for n in names), key=lambda timing: timing.median)
            ratios.append(np.median(times[OURS].warm / peer.warm))
        return [f"{ratio:.2f}" for ratio in (*ratios, gmean(ratios))]

    def cells(name: str) -> list[str]:
        slow = f"over {_PATIENCE_SECONDS:.0f} s"
        return [milliseconds(t[name].median) if name in t else slow for t in results.values()]

    names = _peers_for(penalty)
    rows = [[name, *cells(name), ""] for name in (OURS, *names)]
    rows += [["ratio to L-BFGS", *against(["L-BFGS"])]] if penalty == "l2" else []
    rows.append(["ratio to the quickest", *against(names)])
    print_table((f"{penalty} = 1/n", *results, "geometric mean"), rows)


def _draw(results: dict[str, dict[str, Timing]], options: Options) -> None:
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False, sharey=True)[0]
    names = OURS, *_PEERS
    for panel, (data_set, times) in zip(panels, results.items(), strict=True):
        values = [1000 * times[name].median if name in times else 0 for name in names]
        labels = [name.replace("`", "") for name in names]
        bars = panel.barh(labels, values, color=["C0"] + ["0.7"] * len(_PEERS))
        given_up = f"over {1000 * _PATIENCE_SECONDS:.0f}"
        panel.bar_label(
            bars, [f"{value:.0f}" if value else given_up for value in values], padding=2
        )
        panel.set(title=data_set, xticks=[], xmargin=0.25)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel(
        "milliseconds to within 1e-6 of the optimum of logistic regression, after compiling"
    )
    figure.savefig(options.figures / "solver.png", dpi=100)


def _first_call(X: Matrix, y: np.ndarray) -> list[str]:
    timing = race({"": lambda: linear.solve(X, y, l2=1 / len(y))}, 3)[""]
    return [f"{timing.first:.2f} s", milliseconds(timing.median)]


def run(options: Options) -> None:
    sets = real_sets(options.quick, _SETS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Loose tolerances, and liblinear's deprecation.
        for penalty in ("l2", "l1"):
            results = {
                name: times_to_the_optimum(X, y, penalty, _peers_for(penalty), options)
                for name, (X, y) in sets.items()
            }
            _table(penalty, results)
            if penalty == "l2":
                _draw(results, options)
    rows = ([name, *alone(_first_call, *part)] for name, part in sets.items())
    print_table(("default tolerance", "first call", "later calls"), rows)
