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
from scipy.linalg import lapack

from smg_jax.linear.solver.problem import Problem
from smg_jax.linear.solver.row_losses import Curvature
from smg_jax.linear.solver.table import CALL, FLOP, dot, product

LARGEST_FACTOR = 5000  # Unknowns. The matrix and its factor then take 400 MB.
FEW_PRODUCTS, _MOST_PRODUCTS = 10, 2000
# As shares of the diagonal: the curvature that keeps a step finite where columns depend on each
# other, in the factor and in the equations; and the pivot above which the factor is enough.
_FACTOR_DAMPING, _DAMPING, _SOUND_PIVOT = 1e-13, 1e-22, 1e-7


class Hessian:
    """Of the smooth part of the objective.

    Attributes:
        is_slow: Whether the last equations were left unsolved for want of a factor.
        has_factorised: Whether any has been computed.
    """

    def __init__(self, problem: Problem, patience: float | None = None) -> None:
        """With a `patience`, in products, it never factorises."""
        self.problem, self.is_slow, self.has_factorised = problem, False, False
        outputs, table = problem.loss.outputs, problem.table
        unknowns, pairs = outputs * (table.shape[1] + 1), max(outputs * (outputs - 1) // 2, 1)
        self._may_factorise = patience is None and unknowns <= LARGEST_FACTOR
        self._patience = patience or _MOST_PRODUCTS
        if self._may_factorise:
            cost = pairs * table.gram_cost() + unknowns**3 / 3 * FLOP
            self._patience = cost / (2 * table.product_cost(outputs) + CALL)
        self._matrix: np.ndarray | None = None
        self._factor: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] | None = None
        self.is_explicit = self._is_sound = False

    def move_to(self, slopes: np.ndarray, curvature: Curvature, ridge: np.ndarray) -> None:
        """`ridge` is each unknown's own curvature, apart from the loss."""
        self._slopes, self._curvature, self._ridge, self._products = slopes, curvature, ridge, 0
        for name in ("diagonal", "_noise"):
            vars(self).pop(name, None)
        if self.problem.loss.name != "squared":
            self.is_explicit = self._is_sound = False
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
        table, self._products = self.problem.table, self._products + 1
        bent = self.problem.shares * self._curvature.times(table.times(move))
        return table.transposed_times(bent) + self._ridge * move

    def solve(
        self,
        free: np.ndarray,
        force: np.ndarray,
        accuracy: float,
        is_too_far: Callable[[np.ndarray], bool] = lambda _: False,
    ) -> np.ndarray:
        """The move of the `free` unknowns that balances `force`, but for that share of it."""
        free = free & (self.diagonal > 1e-300)
        force, move = force * free, np.zeros_like(force)
        if not force.any():
            return move
        if not self.is_explicit:
            products = self._patience - self._products * self._may_factorise
            move, is_solved = self._iterate(free, force, move, accuracy, products)
            self.is_slow = not is_solved and not self._may_factorise
            if is_solved or self.is_slow:
                return move
            self._form()
        move = self._preconditioner(free)(force)
        if self._is_sound or is_too_far(move):
            return move
        residual = (force - self.times(move)) * free
        return self._iterate(free, residual, move, accuracy, 5 * FEW_PRODUCTS, dot(force, move))[0]

    def _iterate(
        self,
        free: np.ndarray,
        residual: np.ndarray,
        move: np.ndarray,
        accuracy: float,
        products: float,
        first_size: float = 0.0,
    ) -> tuple[np.ndarray, bool]:
        precondition, damping = self._preconditioner(free), _DAMPING * self.diagonal
        direction, last_size = np.zeros_like(move), np.inf
        for _ in range(int(products)):
            scaled = precondition(residual)
            size = dot(residual, scaled)
            first_size = first_size or size
            if size <= accuracy**2 * first_size or self._is_noise(residual, size):
                return move, True
            direction, last_size = scaled + size / last_size * direction, size
            response = (self.times(direction) + damping * direction) * free
            if not (bend := dot(direction, response)) > 0:
                break
            move, residual = move + size / bend * direction, residual - size / bend * response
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
        self._factor, self.is_explicit, self.has_factorised = None, True, True

    def _preconditioner(self, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self._matrix is None:
            sizes, (rows, columns) = np.where(free, self.diagonal, np.inf), self.problem.table.shape
            if rows < columns:
                # Most directions then change no margin, and have one curvature as long as they are
                # not scaled. So only the few largest columns are.
                sizes = np.maximum(sizes, np.quantile(self.diagonal, 1 - rows / columns / 100))
            return functools.partial(np.multiply, 1 / sizes)
        if self._factor is None or not np.array_equal(self._factor[0], free):
            self._factor = free, self._factorised(self._matrix, np.flatnonzero(free))
        return self._factor[1]

    def _factorised(
        self, matrix: np.ndarray, free: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Scaled to a unit diagonal, so that the columns' units don't matter."""
        own = matrix.diagonal()[free] + self._ridge.ravel()[free]
        scales = 1 / np.sqrt(np.where(own > 1e-300, own, self.diagonal.ravel()[free]))
        scaled = (matrix if len(free) == len(matrix) else matrix[free][:, free]) * scales
        scaled *= scales[:, None]
        for damping in _FACTOR_DAMPING * 100.0 ** np.arange(9):
            np.fill_diagonal(scaled, 1 + damping)
            factor, failed = lapack.dpotrf(scaled.T, lower=True, clean=False)
            if not failed:
                break
        self._is_sound = self.is_explicit and factor.diagonal().min() ** 2 > _SOUND_PIVOT + damping

        def solve(force: np.ndarray) -> np.ndarray:
            move = np.zeros(force.shape)
            move.put(free, scales * lapack.dpotrs(factor, scales * force.take(free), lower=True)[0])
            return move

        return solve
