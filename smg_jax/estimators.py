"""scikit-learn estimators over `linear.solve`. They need the `experiments` extra."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse
import scipy.special

from smg_jax import linear
from smg_jax._base import warnings
from smg_jax._base.checks import check_choice, check_non_negative, positive_integer, real_number
from smg_jax._base.choices import INT32_MAX, MAX_EPOCHS, TOLERANCE, LossName
from smg_jax._base.extras import require
from smg_jax.linear.inputs import (
    Labels,
    Matrix,
    MatrixLike,
    balanced,
    checked_weights,
    without_repeats,
)
from smg_jax.linear.solver.judge import Wording
from smg_jax.linear.solver.solve import Settings, solve_each

require("sklearn")

from sklearn import exceptions  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state, class_weight, metaestimators  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SMGClassifier", "SMGRegressor"]

RandomState: TypeAlias = int | np.random.RandomState | None

_INPUT = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
# From this margin on, a probability rounds to 1.
_CERTAIN_MARGIN = 40.0


class ConvergenceWarning(warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's category catches it."""


# The fields are the options. A pickle that lacks a newer one finds its default in the class.
@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class _LinearEstimator(BaseEstimator):
    alpha: float | None = None
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    tol: float = TOLERANCE
    max_iter: int = MAX_EPOCHS
    warm_start: bool = False
    random_state: RandomState = None

    @property
    def penalty(self) -> str:
        """`"l2"`, `"l1"` or `"elasticnet"`. By it, `SelectFromModel` keeps a lasso's non-zeros."""
        return "l2" if self.l1_ratio == 0 else "l1" if self.l1_ratio == 1 else "elasticnet"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(
        self,
        X: Matrix,
        tasks: np.ndarray,
        loss: LossName,
        weights: np.ndarray,
        positive: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A model for each row of labels. Returns all their weights as rows, and intercepts."""
        settings = self._settings(loss, weights.sum(), positive)
        starts = self._starts(X, tasks, loss)
        results = solve_each(without_repeats(X), tasks, weights, starts, settings)
        if any(result.diverged for result in results):
            raise ValueError("The solver overflowed. Scale X and y, as with StandardScaler.")
        self.n_iter_ = max(result.epochs_run for result in results)
        self.converged_ = all(result.converged for result in results)
        models = [result.model for result in results]
        return np.vstack([m.weights.T for m in models]), np.hstack([m.intercept for m in models])

    def _settings(self, loss: LossName, total_weight: float, positive: bool) -> Settings:
        alpha = 1 / total_weight if self.alpha is None else self.alpha
        check_non_negative("alpha", alpha)
        if not 0 <= real_number("l1_ratio", self.l1_ratio) <= 1:
            raise ValueError(f"l1_ratio must be in [0, 1], got {self.l1_ratio}.")
        seed = 0
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(INT32_MAX)
        return Settings(
            loss=loss,
            l2=alpha * (1 - self.l1_ratio),
            l1=alpha * self.l1_ratio,
            positive=positive,
            fit_intercept=self.fit_intercept,
            tol=self.tol,
            max_epochs=positive_integer("max_iter", self.max_iter),
            seed=seed,
            wording=Wording(type(self).__name__, "alpha", "max_iter", "tol", ConvergenceWarning),
        )

    def _starts(self, X: Matrix, tasks: np.ndarray, loss: LossName) -> list[linear.Model | None]:
        if not (self.warm_start and hasattr(self, "coef_")):
            return [None] * len(tasks)
        rows, intercepts = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        shape = len(np.unique(tasks[0])) if loss == "softmax" else len(tasks), X.shape[1]
        if rows.shape != shape:
            raise ValueError(
                f"warm_start needs the last fit's classes and features: coef_ has shape "
                f"{rows.shape}, and this data needs {shape}. Set warm_start=False."
            )
        pairs = [(rows.T, intercepts)] if loss == "softmax" else zip(rows, intercepts, strict=True)
        return [linear.Model(weights, intercept, loss, None) for weights, intercept in pairs]

    def _margins(self, X: MatrixLike) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


@dataclasses.dataclass(repr=False, eq=False)
class SMGRegressor(MultiOutputMixin, RegressorMixin, _LinearEstimator):
    """Ridge, lasso and elastic net: half the mean squared error plus a penalty.

    Args:
        alpha: The penalty is alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²), as in `ElasticNet`.
            None means 1 over the rows' total weight, which gives the model of `Ridge()`.
        l1_ratio: The L1 term's share.
        fit_intercept: Learns an intercept, which is not penalised.
        tol: As for `linear.solve`.
        max_iter: The most epochs.
        warm_start: Begins at the last fit's solution.
        random_state: Decides the orders. With None, they are the same in every fit.
        positive: Keeps every weight at 0 or above. The intercept stays free.

    Attributes:
        coef_: Shape `(features,)`, or `(targets, features)` if `y` has several columns.
        intercept_: A number, or shape `(targets,)`.
        n_iter_: The epochs that ran.
        converged_: Whether `tol` was reached. If not, `fit` gave a `ConvergenceWarning`.
    """

    alpha: float | None = None
    _: dataclasses.KW_ONLY
    positive: bool = False

    def fit(self, X: MatrixLike, y: Labels, sample_weight: npt.ArrayLike | None = None) -> Self:
        if not isinstance(self.positive, bool | np.bool_):
            raise ValueError(f"positive must be True or False, got {self.positive!r}.")
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=True, **_INPUT)
        y = y.toarray() if scipy.sparse.issparse(y) else y
        tasks = y.reshape(len(y), -1).T
        weights = checked_weights(sample_weight, len(y))
        rows, intercepts = self._solve(X, tasks, "squared", weights, self.positive)
        is_single = len(tasks) == 1
        self.coef_ = rows[0] if is_single else rows
        self.intercept_ = float(intercepts[0]) if is_single else intercepts
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        return self._margins(X)


@dataclasses.dataclass(repr=False, eq=False)
class SMGClassifier(ClassifierMixin, _LinearEstimator):
    """Logistic regression or a linear SVM. With its defaults, the model of `LogisticRegression()`.

    Args:
        loss: `"log_loss"`, which is softmax for over two classes; or `"squared_hinge"`, which then
            takes each class against the rest.
        class_weight: A dict from labels to weights, or `"balanced"`.

    The other arguments, `n_iter_` and `converged_` are as in `SMGRegressor`.

    Attributes:
        classes_: The sorted labels of the rows that have a weight. If those all have one label,
            it holds all labels of `y`, and the model is an intercept that predicts that one.
        coef_: Shape `(1, features)` for two classes, else `(classes, features)`.
        intercept_: Shape `(1,)` or `(classes,)`.
    """

    loss: Literal["log_loss", "squared_hinge"] = "log_loss"
    _: dataclasses.KW_ONLY
    class_weight: dict[Any, float] | Literal["balanced"] | None = None

    def fit(self, X: MatrixLike, y: Labels, sample_weight: npt.ArrayLike | None = None) -> Self:
        check_choice("loss", self.loss, ("log_loss", "squared_hinge"))
        X, y = validate_data(self, X, y, **_INPUT)
        check_classification_targets(y)
        weights = self._row_weights(y, checked_weights(sample_weight, len(y)))
        labels = np.unique(y)
        if len(labels) < 2:
            raise ValueError(f"y has one class only, {labels[0]}. Give rows of at least two.")
        if not (kept := weights > 0).all():
            X, y, weights = X[kept], y[kept], weights[kept]
        classes, numbers = np.unique(y, return_inverse=True)
        if len(classes) == 1 and self.fit_intercept:
            return self._fit_constant(labels, classes[0])
        if len(classes) == 1:
            raise ValueError(
                f"The rows with a weight have one class only, {classes[0]}. Give weight to a "
                "second, or set fit_intercept=True, which then always predicts that class."
            )
        loss: LossName = "logistic" if len(classes) == 2 else "softmax"
        tasks = numbers[None]
        if self.loss == "squared_hinge":
            loss = self.loss
            tasks = numbers == np.arange(len(classes))[:, None] if len(classes) > 2 else tasks
        self.coef_, self.intercept_ = self._solve(X, tasks, loss, weights)
        self.classes_ = classes
        return self

    def _fit_constant(self, labels: np.ndarray, only: object) -> Self:
        """All weight is on one class, as in a bag of rare positives. Its margin is the best one."""
        margin = _CERTAIN_MARGIN if self.loss == "log_loss" else 1.0
        margins = np.where(labels == only, margin, -margin)
        self.intercept_ = margins[1:] if len(labels) == 2 else margins
        self.coef_ = np.zeros((len(self.intercept_), self.n_features_in_))
        self.classes_ = labels
        self.n_iter_ = 0
        self.converged_ = True
        return self

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        margins = self._margins(X)
        return margins[:, 0] if len(self.classes_) == 2 else margins

    def predict(self, X: MatrixLike) -> np.ndarray:
        chosen = self._scores(X).argmax(axis=1)
        return self.classes_[chosen]

    @metaestimators.available_if(lambda self: self.loss == "log_loss")
    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        return scipy.special.softmax(self._scores(X), axis=1)

    @metaestimators.available_if(lambda self: self.loss == "log_loss")
    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        return scipy.special.log_softmax(self._scores(X), axis=1)

    def _scores(self, X: MatrixLike) -> np.ndarray:
        margins = self._margins(X)
        return np.hstack([np.zeros_like(margins), margins]) if len(self.classes_) == 2 else margins

    def _row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.class_weight is None:
            return weights
        classes, numbers = np.unique(y, return_inverse=True)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return balanced(numbers, weights)
        factors = class_weight.compute_class_weight(self.class_weight, classes=classes, y=y)
        for label, factor in zip(classes, factors, strict=True):
            check_non_negative(f"The class_weight of {label}", factor)
        return checked_weights(weights * factors[numbers], len(y))
