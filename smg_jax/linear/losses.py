"""The four losses, for NumPy and for JAX, and the objective that they make.

Margins have the model's outputs on their first axis: one, or one a class for softmax.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import blas

from smg_jax._base.checks import check_choice, is_real
from smg_jax.linear.inputs import Labels

Values: TypeAlias = Any
"""An array of the library `xp`, which is NumPy or jax.numpy."""


class Loss(NamedTuple):
    """`evaluate(xp, margins, targets)` gives the values and their slopes in the margins."""

    evaluate: Callable[[ModuleType, Values, Values], tuple[Values, Values]]
    curvature: float
    """An upper bound on the second derivative."""


def _logistic(xp: ModuleType, margins: Values, signs: Values) -> tuple[Values, Values]:
    agreement = signs * margins[0]
    small = xp.exp(-xp.abs(agreement))
    slope = -signs * xp.where(agreement > 0, small, 1) / (1 + small)
    return xp.maximum(-agreement, 0) + xp.log1p(small), slope[None]


def _squared(xp: ModuleType, margins: Values, targets: Values) -> tuple[Values, Values]:
    error = margins[0] - targets
    return error * error / 2, error[None]


def _squared_hinge(xp: ModuleType, margins: Values, signs: Values) -> tuple[Values, Values]:
    shortfall = xp.maximum(1 - signs * margins[0], 0)
    return shortfall * shortfall, (-2 * signs * shortfall)[None]


def _softmax(xp: ModuleType, margins: Values, classes: Values) -> tuple[Values, Values]:
    shifted = margins - margins.max(axis=0, keepdims=True)
    exponentials = xp.exp(shifted)
    total = exponentials.sum(axis=0)
    one_hot = (xp.arange(len(margins), dtype=margins.dtype)[:, None] == classes).astype(total.dtype)
    return xp.log(total) - (one_hot * shifted).sum(axis=0), exponentials / total[None] - one_hot


LOSSES = {
    "logistic": Loss(_logistic, 0.25),
    "squared": Loss(_squared, 1.0),
    "squared_hinge": Loss(_squared_hinge, 2.0),
    "softmax": Loss(_softmax, 0.5),
}


def objective(
    losses: np.ndarray,
    weights: np.ndarray,
    l2: float,
    l1: float = 0.0,
    shares: np.ndarray | None = None,
) -> float:
    """The rows' mean loss plus the penalty, in float64. `shares` weight the rows, and sum to 1."""
    mean = losses.mean(dtype=float) if shares is None else blas.ddot(shares, losses)
    return mean + penalty(weights, l2, l1)


def penalty(weights: np.ndarray, l2: float, l1: float) -> float:
    flat = weights.ravel()
    return (l1 and l1 * np.abs(flat).sum()) + (l2 and l2 / 2 * blas.ddot(flat, flat))


class Targets(NamedTuple):
    """Labels as the loss wants them, and the user's own, in sorted order, for a classifier."""

    values: np.ndarray
    classes: tuple[Any, ...] | None
    outputs: int


def encode_labels(y: Labels, loss: str, size: int, classes: Labels | None = None) -> Targets:
    check_choice("loss", loss, LOSSES)
    labels = np.asarray(y)
    if labels.shape != (size,):
        raise ValueError(f"y must have one label a row of X, shape ({size},), got {labels.shape}.")
    labels = _without_objects(y, labels)
    if is_real(labels.dtype) and not np.isfinite(labels).all():
        row = np.isfinite(labels).argmin()
        raise ValueError(f"y[{row}] is {labels[row]}; labels must be finite. Drop that row.")
    if loss == "squared":
        if classes is not None:
            raise ValueError("The squared loss is for regression, and takes no classes.")
        if not is_real(labels.dtype) and labels.dtype != bool:
            raise ValueError(f"The squared loss needs numeric labels, got dtype {labels.dtype}.")
        return Targets(labels.astype(np.float64), None, 1)
    classes = np.unique(labels) if classes is None else _given_classes(classes, labels)
    if len(classes) == 1:
        raise ValueError(f"Every label is {classes[0]}, one class only; a classifier needs two.")
    if loss == "softmax":
        indices = np.searchsorted(classes, labels).astype(np.float64)
        return Targets(indices, tuple(classes.tolist()), len(classes))
    if len(classes) > 2:
        raise ValueError(
            f"The {loss} loss needs two classes, but there are {len(classes)}. Use the softmax "
            "loss for more classes, or the squared loss for regression."
        )
    return Targets(2.0 * (labels == classes[1]) - 1, tuple(classes.tolist()), 1)


def _without_objects(y: Labels, labels: np.ndarray) -> np.ndarray:
    """Names a missing label. Among strings, NumPy would even turn NaN into the class 'nan'."""
    if labels.dtype != object and (labels.dtype.kind not in "SU" or hasattr(y, "dtype")):
        return labels
    values = np.asarray(y, object).tolist()
    for row, value in enumerate(values):
        # pandas' NA compares to NA, and its NaT is unequal to itself, as NaN is.
        same = value == value
        if value is None or not isinstance(same, bool | np.bool_) or not same:
            raise ValueError(
                f"The label in row {row} is missing: y[{row}] is {value}. Drop that row."
            )
    if labels.dtype != object:
        return labels
    if len({isinstance(value, str) for value in values}) > 1:
        raise ValueError(
            "y mixes strings with other labels. Convert them all, as with astype(str)."
        )
    return np.asarray(values)


def _given_classes(given: Labels, labels: np.ndarray) -> np.ndarray:
    classes = np.unique(np.asarray(list(given)))
    if len(classes) < 2:
        raise ValueError(f"classes must name at least two labels, got {given!r}.")
    if (unknown := np.flatnonzero(~np.isin(labels, classes))).size:
        row = unknown[0]
        raise ValueError(f"y[{row}] is {labels[row]}, which is not in classes, {classes.tolist()}.")
    return classes
