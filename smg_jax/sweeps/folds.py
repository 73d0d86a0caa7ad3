"""A cross-validation's folds."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import array_library, is_traced
from smg_jax._base.types import PRNGKey
from smg_jax.shuffling.keys import Stream, as_key, stream_key
from smg_jax.shuffling.orders import fisher_yates_on_host
from smg_jax.training.data import Fold

Rows: TypeAlias = ArrayLike | Iterable[int]
Splits: TypeAlias = int | Iterable[tuple[Rows, Rows]]


def folds_of(cv: Splits, size: int, key: PRNGKey) -> tuple[Fold, ...]:
    """`size` is the number of rows in the data."""
    if isinstance(cv, int | np.integer):
        return _shuffled_folds(int(cv), size, as_key(key))
    if not isinstance(cv, Iterable):
        raise ValueError(
            "cv must be a number of folds, or pairs of training and held-out rows, got "
            f"{cv!r:.60}. For a splitter of scikit-learn, pass splitter.split(X, y)."
        )
    folds = tuple(_checked_fold(pair, number, size) for number, pair in enumerate(cv))
    if not folds:
        raise ValueError("cv has no folds. If it is a generator that was used before, make a list.")
    return folds


def stacked_folds(folds: Iterable[Fold]) -> Fold:
    """Folds of one size, along a leading axis."""
    return Fold(*(array_library(rows).stack(rows) for rows in zip(*folds, strict=True)))


def _shuffled_folds(count: int, size: int, key: PRNGKey) -> tuple[Fold, ...]:
    """The first ones hold out a row more, if they must. Rows keep the data's order."""
    if not 2 <= count <= size:
        raise ValueError(
            f"cv must be from 2 to the data's {size} rows, so that no fold is empty, got {count}."
        )
    order = fisher_yates_on_host(stream_key(key, Stream.FOLDS), size)
    library = array_library(order)
    parts = library.array_split(library.asarray(order), count)
    return tuple(
        Fold(library.sort(library.concatenate(parts[:i] + parts[i + 1 :])), library.sort(part))
        for i, part in enumerate(parts)
    )


def _checked_fold(pair: Iterable[Rows], number: int, size: int) -> Fold:
    parts = list(pair) if isinstance(pair, Iterable) else []
    if len(parts) != 2:
        raise ValueError(
            f"Fold {number} of cv must be a pair of training and held-out rows, got {pair!r:.60}."
        )
    training, held_out = parts
    fold = Fold(
        _checked_rows(training, f"The training rows of fold {number} of cv", size),
        _checked_rows(held_out, f"The held-out rows of fold {number} of cv", size),
    )
    if len(both := np.intersect1d(*fold)):
        raise ValueError(
            f"Fold {number} of cv trains on {len(both)} of its held-out rows, such as {both[0]}, "
            "so its score would flatter. Hold out only rows that the fold does not train on."
        )
    return fold


def _checked_rows(given: Rows, name: str, size: int) -> np.ndarray:
    if is_traced(given):
        raise ValueError(f"{name} are traced, and so cannot be checked. Pass NumPy arrays.")
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (size,):
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise ValueError(f"{name} are empty. Leave that fold out, or use fewer.")
    if rows.dtype.kind not in "iu" or rows.ndim != 1:
        raise ValueError(
            f"{name} must be a list of row numbers, got {rows.dtype} of shape {rows.shape}."
        )
    if outside := rows[(rows < 0) | (rows >= size)].tolist():
        raise ValueError(
            f"{name} are out of range: they include {outside[0]}, but the data has rows 0 to "
            f"{size - 1}. Give positions, and not the labels of a frame's index."
        )
    return rows.astype(np.int32)
