"""A trained linear model."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from smg_jax._base.frames import ColumnNames
from smg_jax.linear.inputs import MatrixLike, checked_matrix, in_training_order
from smg_jax.training.results import Result


class Coefficients(NamedTuple):
    """The arrays of a `Model`, as checkpoints hold them."""

    weights: jax.Array
    intercept: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """The `params` of a linear result, a pytree.

    In a sweep's result the arrays have leading axes `(config, seed)`; `member` picks one model.

    Attributes:
        weights: Shape `(features,)`, or `(features, classes)` for softmax.
        intercept: Shape `()`, or `(classes,)` for softmax. Zero unless it was fitted.
        loss: The loss that it was trained with.
        classes: The labels in sorted order, or None for regression.
        feature_names: The training frame's columns, by which a later frame is read; or None.
    """

    weights: jax.Array | np.ndarray
    intercept: jax.Array | np.ndarray
    loss: str = dataclasses.field(metadata={"static": True})
    classes: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})
    feature_names: ColumnNames | None = dataclasses.field(default=None, metadata={"static": True})

    def member(self, config: int, seed: int = 0) -> Model:
        """One model of a sweep."""
        return jax.tree.map(lambda x: np.asarray(x)[config, seed], self)

    def margins(self, X: MatrixLike) -> np.ndarray:
        """`X @ weights + intercept`. With two classes, a positive margin means the second."""
        matrix = checked_matrix(in_training_order(X, self.feature_names))
        weights = np.asarray(self.weights, np.float64)
        if weights.ndim != 1 + (self.loss == "softmax"):
            raise ValueError("This holds a whole sweep. Pick one model with member(config, seed).")
        if matrix.shape[1] != len(weights):
            raise ValueError(
                f"X has {matrix.shape[1]} features, but the model has {len(weights)}. For a "
                f"LIBSVM file, load it with num_features={len(weights)}."
            )
        return matrix @ weights + np.asarray(self.intercept, np.float64)

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Labels as in training, or values for regression. A margin of 0 gives the first class."""
        margins = self.margins(X)
        if self.classes is None:
            return margins
        chosen = margins.argmax(axis=1) if self.loss == "softmax" else (margins > 0).astype(int)
        return np.asarray(self.classes)[chosen]

    def probabilities(self, X: MatrixLike) -> np.ndarray:
        """One column for each of `classes`. Only the logistic and softmax losses have them."""
        if self.loss not in ("logistic", "softmax"):
            raise ValueError(
                f"The {self.loss} loss gives no probabilities. Use margins, or train with the "
                "logistic or softmax loss."
            )
        margins = self.margins(X)
        if self.loss == "softmax":
            return scipy.special.softmax(margins, axis=1)
        return scipy.special.expit(np.stack([-margins, margins], axis=1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SolveResult(Result):
    """The outcome of `linear.solve`. It has no `state`: pass `start=result.params` to go on.

    The history has an entry for each epoch that ran. `"loss"` is the objective and `"gap"` the
    duality gap as a share of it; both are estimates, except in the last epoch.

    Attributes:
        converged: Whether the gap reached `tol`.
        method: What did the work: `"shuffled epochs"`, `"Newton"`, `"Newton-CG"`, which factorises
            nothing, or several in turn, as in `"shuffled epochs, then Newton"`.
    """

    converged: bool
    # A pickle without this field comes from a solver that had only one method.
    method: str = dataclasses.field(default="shuffled epochs", metadata={"static": True})

    def _ending(self) -> str:
        return "converged" if self.converged else "did not converge"
