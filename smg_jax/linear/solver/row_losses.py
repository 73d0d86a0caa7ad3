"""Each row's loss in float64, with what Newton's method and the certificate need of it.

A row's *dual* is a guess at its slope at the optimum. The loss's conjugate is finite there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smg_jax.linear.losses import LOSSES

_TINY = np.finfo(float).tiny


class Curvature(NamedTuple):
    """The rows' second derivatives.

    Attributes:
        times: Their product with a change of the margins.
        diagonal: That of each margin with itself.
        chances: For softmax, the classes' probabilities. Two margins have minus their product.
    """

    times: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    chances: np.ndarray | None = None


class RowLoss:
    """Half the squared error, and the base of the other losses."""

    name = "squared"
    fades = False
    """Whether it falls for ever as a margin grows."""
    ignores_shifts = False
    """Whether it stays the same when all of a row's margins change by one amount."""

    def __init__(self, labels: np.ndarray, outputs: int) -> None:
        self.labels, self.outputs = labels, outputs

    def evaluate(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return LOSSES[self.name].evaluate(np, margins, self.labels)

    def slopes(self, margins: np.ndarray) -> np.ndarray:
        return self.evaluate(margins)[1]

    def curvature(self, slopes: np.ndarray, least: float) -> Curvature:
        """A row far on the wrong side has a slope but none. It gets `least` times its slope."""
        diagonal = self._second_derivatives(slopes, least)
        return Curvature(lambda change: diagonal * change, diagonal)

    def best_constant(self, shares: np.ndarray) -> np.ndarray:
        return np.array([(shares * self.labels).sum()])

    def in_domain(self, duals: np.ndarray) -> np.ndarray:
        return duals

    def balanced(self, duals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Nearby duals in the domain, whose mean is zero."""
        return duals - (shares * duals).sum()

    def gaps(self, margins: np.ndarray, losses: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """loss(z) + conjugate(α) − α·z, which is zero where α is the slope and else above."""
        return (margins[0] - self.labels - duals[0]) ** 2 / 2

    def _second_derivatives(self, slopes: np.ndarray, least: float) -> np.ndarray:
        return np.ones_like(slopes)


class _SquaredHinge(RowLoss):
    name = "squared_hinge"

    def in_domain(self, duals: np.ndarray) -> np.ndarray:
        return self.labels * np.minimum(self.labels * duals, 0)

    def balanced(self, duals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Scales down the class that pulls harder."""
        is_second = self.labels > 0
        pulls = np.abs([(shares * duals * rows).sum() for rows in (~is_second, is_second)])
        return duals * (pulls.min() / np.maximum(pulls, _TINY))[is_second.astype(int)]

    def gaps(self, margins: np.ndarray, losses: np.ndarray, duals: np.ndarray) -> np.ndarray:
        shortfall, size = 1 - self.labels * margins[0], np.abs(duals[0])
        return (np.maximum(shortfall, 0) - size / 2) ** 2 + size * np.maximum(-shortfall, 0)

    def _second_derivatives(self, slopes: np.ndarray, least: float) -> np.ndarray:
        return 2.0 * (slopes != 0)


class _Logistic(_SquaredHinge):
    name = "logistic"
    fades = True

    def slopes(self, margins: np.ndarray) -> np.ndarray:
        """Without the losses, whose logarithms would slow a line search."""
        return self.labels / (-1 - np.exp(self.labels * margins))

    def best_constant(self, shares: np.ndarray) -> np.ndarray:
        return np.diff(np.log(np.bincount(self.labels > 0, shares)))

    def in_domain(self, duals: np.ndarray) -> np.ndarray:
        return self.labels * np.clip(self.labels * duals, -1, 0)

    def gaps(self, margins: np.ndarray, losses: np.ndarray, duals: np.ndarray) -> np.ndarray:
        return losses + _negative_entropy(np.abs(duals[0]), np.abs(duals)) - duals[0] * margins[0]

    def _second_derivatives(self, slopes: np.ndarray, least: float) -> np.ndarray:
        wrong = np.abs(slopes)
        return wrong * np.maximum(1 - wrong, least)


class _Softmax(RowLoss):
    """A chance near 1 is only ever held as the sum of the others, which keeps its digits.

    The softmax of `losses.py` loses them. A form for JAX too would slow a solve by about 5%.
    """

    name = "softmax"
    fades = True
    ignores_shifts = True

    def __init__(self, labels: np.ndarray, outputs: int) -> None:
        super().__init__(labels, outputs)
        self._classes = self.labels.astype(int)
        self._own = self._places(self._classes)

    def evaluate(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted = margins - margins.max(axis=0)
        slopes = np.exp(shifted)
        own = slopes.take(self._own)
        slopes.put(self._own, 0)
        others = slopes.sum(axis=0)
        slopes.put(self._own, -others)
        return np.log1p(others + (own - 1)) - shifted.take(self._own), slopes / (own + others)

    def curvature(self, slopes: np.ndarray, least: float) -> Curvature:
        chances = slopes.copy()
        chances.put(self._own, np.maximum(1 + slopes.take(self._own), least))
        top = self._places(chances.argmax(axis=0))

        def times(change: np.ndarray) -> np.ndarray:
            change = change - change.take(top)
            return chances * (change - (chances * change).sum(axis=0))

        others = chances.copy()
        others.put(top, 0)
        rest = 1 - chances
        rest.put(top, others.sum(axis=0))
        return Curvature(times, chances * rest, chances)

    def best_constant(self, shares: np.ndarray) -> np.ndarray:
        logs = np.log(np.bincount(self._classes, shares))
        return logs - logs.mean()

    def in_domain(self, duals: np.ndarray) -> np.ndarray:
        duals = np.maximum(duals, 0)
        duals.put(self._own, 0)
        wrong = duals.sum(axis=0)
        duals.put(self._own, -wrong)
        return duals / np.maximum(wrong, 1)

    def balanced(self, duals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Scales each class's rows, so that as much chance flows into a class as out of it."""
        flows = np.array([np.bincount(self._classes, row) for row in shares * duals])
        flows = flows / np.maximum(np.abs(flows).sum(axis=1, keepdims=True), _TINY)
        factors = np.maximum(1 - np.linalg.lstsq(flows, flows.sum(axis=1), 1e-12)[0], 0)
        return duals * (factors / max(factors.max(), _TINY))[self._classes]

    def gaps(self, margins: np.ndarray, losses: np.ndarray, duals: np.ndarray) -> np.ndarray:
        conjugates = _negative_entropy(-duals.take(self._own), np.maximum(duals, 0))
        return losses + conjugates - (duals * (margins - margins.take(self._own))).sum(axis=0)

    def _places(self, classes: np.ndarray) -> np.ndarray:
        return classes * len(classes) + np.arange(len(classes))


def _negative_entropy(wrong: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of the chance 1 − `wrong` for the label, and these for the other classes."""
    own = (1 - wrong) * np.log1p(-np.minimum(wrong, 1 - 2**-53))
    return own + (others * np.log(np.maximum(others, _TINY))).sum(axis=0)


ROW_LOSSES = {kind.name: kind for kind in (RowLoss, _SquaredHinge, _Logistic, _Softmax)}
