"""Least squares for several targets at once. They share the Hessian, and so one factor."""

from typing import NamedTuple

import numpy as np

from smg_jax.linear.solver.certificate import certify_targets
from smg_jax.linear.solver.factor import LARGEST_FACTOR, Factor
from smg_jax.linear.solver.forms import centred, row_space, row_space_cost, unchanged
from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.table import FLOP, Table

# Each round after the first solves for what rounding has left.
_ROUNDS = 3
# About what a target costs alone, in products with the table.
_PRODUCTS_A_TARGET = 50


class Solutions(NamedTuple):
    """A point for each target, whether its gap is within the tolerance, and the rounds taken."""

    points: np.ndarray
    is_certified: np.ndarray
    rounds: int


def solve_together(problem: SolverProblem, tol: float, max_rounds: int) -> Solutions | None:
    """`problem` has a row of labels for each target. None if they are better solved one by one."""
    if problem.has_corners or not _factor_pays(problem.table, problem.loss.outputs):
        return None
    outer = centred(problem.table, problem.fit_intercept)
    inner = (unchanged if row_space_cost(outer.table) is None else row_space)(outer.table)
    table, labels, shares = inner.table, problem.loss.labels, problem.shares

    ridge = np.append(np.full(table.shape[1], problem.l2), 0.0)
    matrix = table.gram(shares)
    diagonal = matrix.diagonal() + ridge
    is_free = diagonal > 1e-300
    is_free[-1] = problem.fit_intercept
    if not is_free.any() or not np.isfinite(diagonal).all():
        return None
    factor = Factor(matrix, np.flatnonzero(is_free), diagonal[is_free])

    points = np.zeros((len(labels), len(ridge)))
    for rounds in range(1, min(_ROUNDS, max_rounds) + 1):
        errors = labels if rounds == 1 else labels - table.times(points)
        points = points + factor.solve(table.transposed_times(shares * errors) - ridge * points)
        found = outer.back(inner.back(points))
        is_certified = certify_targets(problem, found, tol)
        if is_certified.all():
            break
    return Solutions(found, is_certified, rounds)


def _factor_pays(table: Table, targets: int) -> bool:
    cost, unknowns = row_space_cost(table), table.shape[1] + 1
    if cost is None and unknowns > LARGEST_FACTOR:
        return False
    cost = cost or table.gram_cost() + unknowns**3 / 3 * FLOP
    return cost < targets * _PRODUCTS_A_TARGET * table.product_cost(1)
