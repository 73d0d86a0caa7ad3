"""Ordinary cases in which a general solver can do far more work than a special one."""

import warnings

from sklearn.datasets import make_regression
from sklearn.linear_model import LinearRegression, Ridge

from benchmarks.linear.solver import OURS, times_to_the_optimum
from benchmarks.linear.tables import race_of_fits
from benchmarks.measure import RATIO_HEADERS, Options, added_memory, print_table, ratio_row
from benchmarks.problems.generated import one_hot
from benchmarks.problems.sparse_sets import real_sets
from smg_jax.estimators import SMGClassifier, SMGRegressor


def run(options: Options) -> None:
    share, repeats = (100, 1) if options.quick else (1, 11)
    X, Y = make_regression(10_000 // share, 300 // share, n_targets=100, noise=1, random_state=0)
    targets = race_of_fits(SMGRegressor(), Ridge(), X, Y, repeats)
    X, y = make_regression(20_000 // share, 50, random_state=0)
    exact = race_of_fits(SMGRegressor(0.0), LinearRegression(), X, y, repeats)
    ((X, y),) = real_sets(options.quick, ("news20",)).values()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Loose tolerances, and liblinear's deprecation.
        weak = times_to_the_optimum(X[::5], y[::5], "l1", ["liblinear"], options, strength=0.01)
    rows = [
        ratio_row("100 targets on 10,000 × 300, against `Ridge`", *targets),
        ratio_row("an exact fit of 20,000 × 50, against `LinearRegression`", *exact),
        ratio_row(
            "L1 with C = 100 on a fifth of news20, against liblinear", weak[OURS], weak["liblinear"]
        ),
    ]
    print_table(RATIO_HEADERS, rows)
    X, y = one_hot(600_000 // share, columns=4, levels=730 // share)
    added = added_memory(lambda: SMGClassifier(alpha=0.0).fit(X, y))
    print(f"Four one-hot columns of 730 levels on 600,000 rows add {added / 1e9:.2f} GB.\n")
