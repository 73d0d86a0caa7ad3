"""`linear.solve` on over a thousand untidy tables, against independent optima."""

import collections
import warnings

from benchmarks.measure import Options, print_table
from benchmarks.problems.untidy_tables import (
    Case,
    objective,
    reference_optimum,
    timestamp_case,
    untidy_case,
)
from smg_jax import linear

# The solver was shaped on seeds below 2,400, and on the three that are tests.
_KINDS = {
    "untidy tables": (untidy_case, range(10_000, 11_024)),
    "softmax with times in nanoseconds": (timestamp_case, range(10_000, 10_240)),
}


def _verdict(case: Case) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = linear.solve(case.X, case.y, **case.options)
    if caught and "separable" in str(caught[0].message):
        return "separable, and says so"
    best = reference_optimum(case)
    found = objective(case, result.params.weights, result.params.intercept)
    is_right = found <= best * (1 + 1e-6) + 1e-20  # The second term is for an optimum of 0.
    if not (is_right and result.converged):
        print(f"{case.name}: {found / best - 1:.1e} above, converged={result.converged}")
    return (
        f"{'converged' if result.converged else 'warned'}, {'' if is_right else 'not '}within 1e-6"
    )


def run(options: Options) -> None:
    for kind, (make_case, seeds) in _KINDS.items():
        cases = map(make_case, seeds[: 4 if options.quick else None])
        print_table((kind, "count"), sorted(collections.Counter(map(_verdict, cases)).items()))
