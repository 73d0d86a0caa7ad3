"""Newton's equations, solved by conjugate gradients.

Their preconditioner is the Hessian's diagonal at first, so nothing is factorised. Once they have
cost as much as a Cholesky factor would, they get one, and keep it until that happens again. Where a
factor is cheap, every iteration has its own. They then only add the directions that rounding
hides from it, such as the difference of two nearly equal columns.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from smg_jax.linear.solver.factor import LARGEST_FACTOR, Factor
from smg_jax.linear.solver.problem import SolverProblem
from smg_jax.linear.solver.row_losses import Curvature
from smg_jax.linear.solver.table import CALL, FLOP, dot, product

FEW_PRODUCTS, _MOST_PRODUCTS = 10, 2000
# This share of the diagonal keeps a step finite where columns depend on each other.
_DAMPING = 1e-22


def _never(_: np.ndarray) -> bool:
    return False


class Hessian:
    """Of the smooth part of the objective.

    Attributes:
        is_slow: Whether the last equations were left unsolved for want of a factor.
        is_explicit: Whether the matrix has been formed for the present point.
        has_factorised: Whether any has been computed.
    """

    def __init__(self, problem: SolverProblem, patience: float | None = None) -> None:
        """With a `patience`, in products, it never factorises."""
        self.problem = problem
        self.is_slow = False
        self.is_explicit = False
        self.has_factorised = False
        outputs, table = problem.loss.outputs, problem.table
        unknowns = outputs * (table.shape[1] + 1)
        self._may_factorise = patience is None and unknowns <= LARGEST_FACTOR
        self._patience = patience or _MOST_PRODUCTS
        if self._may_factorise:
            class_pairs = max(outputs * (outputs - 1) // 2, 1)
            cost = class_pairs * table.gram_cost() + unknowns**3 / 3 * FLOP
            self._patience = cost / (2 * table.product_cost(outputs) + CALL)
        self._matrix: np.ndarray | None = None
        self._factor: Factor | None = None
        self._factor_free = np.zeros(0, bool)
        self._is_sound = False

    def move_to(self, slopes: np.ndarray, curvature: Curvature, ridge: np.ndarray) -> None:
        """`ridge` is each unknown's own curvature, apart from the loss."""
        self._slopes = slopes
        self._curvature = curvature
        self._ridge = ridge
        self._products = 0
        for name in ("diagonal", "_noise"):
            vars(self).pop(name, None)
        if self.problem.loss.name != "squared":
            self.is_explicit = False
            self._is_sound = False
        if self.problem.l1:  # The ridge has changed.
            self._factor = None
        if self._may_factorise and self._patience < FEW_PRODUCTS and not self.is_explicit:
            self._form()

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        if self._matrix is not None and self.is_explicit:
            own = self._matrix.diagonal().reshape(self._ridge.shape)
        else:
            weights = self.problem.shares * self._curvature.diagonal
            own = self.problem.table.transposed_times(weights, np.square)
        if not (finite := np.isfinite(own).all(axis=0)).all():
            raise OverflowError(finite.argmin())
        return own + self._ridge

    def times(self, move: np.ndarray) -> np.ndarray:
        if self._matrix is not None and self._is_sound:
            return (
                product(move.reshape(1, -1), self._matrix).reshape(move.shape) + self._ridge * move
            )
        self._products += 1
        table = self.problem.table
        bent = self.problem.shares * self._curvature.times(table.times(move))
        return table.transposed_times(bent) + self._ridge * move

    def solve(
        self,
        free: np.ndarray,
        force: np.ndarray,
        accuracy: float,
        is_too_far: Callable[[np.ndarray], bool] = _never,
    ) -> np.ndarray:
        """The move of the `free` unknowns that balances `force`, but for that share of it.

        A move that `is_too_far` will be cut short, so it need not be accurate.
        """
        free = free & (self.diagonal > 1e-300)
        force, move = self._within(free, force), np.zeros_like(force)
        if not force.any():
            return move
        if not self.is_explicit:
            products = self._patience - self._products * self._may_factorise
            move, is_solved = self._iterate(free, force, move, accuracy, products, is_too_far)
            self.is_slow = not is_solved and not self._may_factorise
            if is_solved or self.is_slow:
                return move
            self._form()
        move = self._within(free, self._preconditioner(free)(force))
        if self._is_sound or is_too_far(move):
            return move
        residual = self._within(free, force - self.times(move))
        products, first_size = 5 * FEW_PRODUCTS, dot(force, move)
        return self._iterate(free, residual, move, accuracy, products, first_size=first_size)[0]

    def _within(self, free: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The part of `move` in the free unknowns, without any shift of all classes."""
        if self.problem.loss.ignores_shifts:
            move = move - move.mean(axis=0) * free.all(axis=0)
        return move * free

    def _iterate(
        self,
        free: np.ndarray,
        residual: np.ndarray,
        move: np.ndarray,
        accuracy: float,
        products: float,
        is_too_far: Callable[[np.ndarray], bool] = _never,
        first_size: float = 0.0,
    ) -> tuple[np.ndarray, bool]:
        """Conjugate gradients from `move`. Returns too whether they got far enough."""
        precondition, damping = self._preconditioner(free), _DAMPING * self.diagonal
        direction, last_size = np.zeros_like(move), np.inf
        for turn in range(int(products)):
            if turn >= FEW_PRODUCTS and is_too_far(move):
                return move, True
            scaled = self._within(free, precondition(residual))
            size = dot(residual, scaled)
            first_size = first_size or size
            if size <= accuracy**2 * first_size or self._is_noise(residual, size):
                return move, True
            direction = scaled + size / last_size * direction
            last_size = size
            response = self._within(free, self.times(direction) + damping * direction)
            if not (bend := dot(direction, response)) > 0:
                break
            move = move + size / bend * direction
            residual = residual - size / bend * response
        return move, False

    def _is_noise(self, residual: np.ndarray, size: float) -> bool:
        """To solve for rounding errors would send dependent columns' weights far apart."""
        is_small = size < 1e-10 * dot(self.problem.shares * self._slopes, self._slopes)
        return is_small and bool((np.abs(residual) <= self._noise).all())

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        return self.problem.doubt(self._slopes) / 4

    def _form(self) -> None:
        table, shares, chances = self.problem.table, self.problem.shares, self._curvature.chances
        if chances is None:
            self._matrix = table.gram(shares * self._curvature.diagonal[0])
        else:
            blocks = np.zeros(self._ridge.shape * 2)
            for a, b in itertools.combinations(range(len(chances)), 2):
                gram = table.gram(shares * chances[a] * chances[b])
                blocks[a, :, b] = blocks[b, :, a] = -gram
                blocks[a, :, a] += gram
                blocks[b, :, b] += gram
            self._matrix = blocks.reshape(self._ridge.size, -1)
        self._factor = None
        self.is_explicit = True
        self.has_factorised = True

    def _preconditioner(self, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self._matrix is None:
            sizes = np.where(free, self.diagonal, np.inf)
            rows, columns = self.problem.table.shape
            if rows < columns:
                # Most directions then change no margin, and have one curvature as long as they are
                # not scaled. So only the few largest columns are.
                sizes = np.maximum(sizes, np.quantile(self.diagonal, 1 - rows / columns / 100))
            return functools.partial(np.multiply, 1 / sizes)
        if self._factor is None or not np.array_equal(self._factor_free, free):
            own = self._matrix.diagonal() + self._ridge.ravel()
            diagonal = np.where(own > 1e-300, own, self.diagonal.ravel())[free.ravel()]
            self._factor = Factor(self._matrix, np.flatnonzero(free), diagonal)
            self._factor_free = free
            self._is_sound = self.is_explicit and self._factor.is_sound
        solve = self._factor.solve
        return lambda force: solve(force.reshape(1, -1)).reshape(force.shape)
