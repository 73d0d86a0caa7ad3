"""Which method runs when, and on which form of the problem."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from smg_jax._xla.forms import cpu_devices
from smg_jax.linear.solver.forms import Form, centred, row_space, row_space_cost
from smg_jax.linear.solver.hessian import FEW_PRODUCTS
from smg_jax.linear.solver.newton import newton
from smg_jax.linear.solver.problem import Proposal, SolverProblem
from smg_jax.linear.solver.shuffled import Seed, shuffled_epochs
from smg_jax.linear.solver.table import SparseTable

Method = Callable[[SolverProblem, np.ndarray], Iterator[Proposal]]
"""From a problem and a start to a proposal for each epoch, without end."""

# With fewer non-zeros, Newton's method is done in a fraction of one compilation.
_WORTH_COMPILING = 250_000
# With this many rows for each unknown, every eleventh row gives a good start.
_TALL, _STRIDE = 200, 11


def proposals(
    problem: SolverProblem, start: np.ndarray, seed: Seed, tol: float
) -> Iterator[Proposal]:
    """One for each epoch, without end."""
    form = centred(problem.table, problem.fit_intercept)
    method = functools.partial(_in_turn, seed=seed, tol=tol)
    for proposal in _in_form(form, method, problem, start):
        yield proposal._replace(point=problem.canonical(proposal.point))


def _in_form(
    form: Form, method: Method, problem: SolverProblem, start: np.ndarray
) -> Iterator[Proposal]:
    for proposal in method(problem._replace(table=form.table), form.into(start)):
        yield proposal._replace(point=form.back(proposal.point))


def _in_turn(
    problem: SolverProblem, point: np.ndarray, seed: Seed, tol: float
) -> Iterator[Proposal]:
    table = problem.table
    is_large = isinstance(table, SparseTable) and table.matrix.nnz >= _WORTH_COMPILING
    if is_large and problem.has_penalty and not problem.positive and cpu_devices():
        point = yield from shuffled_epochs(problem, point, seed, tol)
    elif problem.loss.name != "squared" and table.shape[0] >= _TALL * max(point.size, 100):
        point = min(point, _from_a_sample(problem, point), key=problem.objective)
    cost = row_space_cost(table)
    if problem.has_corners or cost is None:
        yield from newton(problem, point)
        return
    # Conjugate gradients go first, for as long as they are cheaper than the change of basis.
    patience = cost / (2 * table.product_cost(problem.loss.outputs))
    if patience > FEW_PRODUCTS:
        point = yield from newton(problem, point, patience)
    yield from _in_form(row_space(table), newton, problem, point)


def _from_a_sample(problem: SolverProblem, point: np.ndarray) -> np.ndarray:
    """Newton's first iterations need no more than some of the rows."""
    rows = slice(None, None, _STRIDE)
    shares = problem.shares[rows]
    loss = type(problem.loss)(problem.loss.labels[rows], problem.loss.outputs)
    sample = problem._replace(
        table=problem.table.rows(rows), loss=loss, shares=shares / shares.sum()
    )
    for proposal in itertools.islice(newton(sample, point), 10):
        if proposal.gap <= proposal.objective / len(shares):
            break
    return proposal.point
