"""A cross-validation's folds, and the flat form of its result, in which each fold is a config.

The flat form has the axes (config and fold, seed), so that jobs, joining and resuming need not know
of folds. The result has the axes (config, seed, fold).
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import array_library, is_traced, is_transformed
from smg_jax._base.types import Array, PRNGKey, PyTree
from smg_jax._xla.rearranging import rearranged
from smg_jax._xla.staging import have_one_form
from smg_jax.shuffling.keys import Stream, as_key, stream_key
from smg_jax.shuffling.orders import epoch_order
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.results import ByConfig, Configs, SweepResult
from smg_jax.training.data import Fold
from smg_jax.training.results import Result, is_state

Rows: TypeAlias = ArrayLike | Iterable[int]
Splits: TypeAlias = int | Iterable[tuple[Rows, Rows]]
_BY_MEMBER = [field.name for field in dataclasses.fields(Result)] + ["earlier", "blew_up"]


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


def _shuffled_folds(count: int, size: int, key: PRNGKey) -> tuple[Fold, ...]:
    """The first ones hold out a row more, if they must. Rows keep the data's order."""
    if not 2 <= count <= size:
        raise ValueError(
            f"cv must be from 2 to the data's {size} rows, so that no fold is empty, got {count}."
        )
    order = epoch_order(stream_key(key, Stream.FOLDS), 0, size, "fisher_yates")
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
    return Fold(
        _checked_rows(training, f"The training rows of fold {number} of cv", size),
        _checked_rows(held_out, f"The held-out rows of fold {number} of cv", size),
    )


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


class Folding(NamedTuple):
    """Without `folds`, both forms are the same."""

    folds: tuple[Fold, ...] | None

    @property
    def each(self) -> int:
        """The flat rows of a config."""
        return 1 if self.folds is None else len(self.folds)

    def flat_configs(self, configs: list[Config]) -> list[Config]:
        return [config for config in configs for _ in range(self.each)]

    def flat_rows(self, configs: Iterable[int]) -> tuple[int, ...]:
        return tuple(config * self.each + fold for config in configs for fold in range(self.each))

    def folded(self, flat: SweepResult) -> SweepResult:
        if self.folds is None:
            return flat
        return dataclasses.replace(
            flat,
            **self.fold({name: getattr(flat, name) for name in _BY_MEMBER}),
            configs=Configs(flat.configs[:: self.each]),
            dropped=tuple(row // self.each for row in flat.dropped[:: self.each]),
            folds=self.folds,
        )

    def flat(self, given: PyTree) -> PyTree:
        """Of a `state` option: an earlier result, its bare state, or None."""
        if isinstance(given, SweepResult):
            self._check_same_folds(given)
        if self.folds is None or given is None:
            return given
        if not isinstance(given, SweepResult):
            is_apart = isinstance(given, tuple | list) and not is_state(given)
            return self._unfold(ByConfig(given) if is_apart else given)
        return dataclasses.replace(
            given,
            **self._unfold({name: getattr(given, name) for name in _BY_MEMBER}),
            configs=Configs(self.flat_configs(given.configs)),
            dropped=self.flat_rows(given.dropped),
            folds=None,
        )

    @jax.debug_nans(False)  # A history holds NaN for epochs that did not run.
    def fold(self, tree: PyTree) -> PyTree:
        def fold(part: ByConfig | Array) -> PyTree:
            if not isinstance(part, ByConfig):
                return rearranged(_with_fold_axis, part, self.each, like=0)
            firsts = range(0, len(part), self.each)
            return ByConfig(_stacked(part[first : first + self.each]) for first in firsts)

        return tree if self.folds is None else jax.tree.map(fold, tree, is_leaf=_is_apart)

    @jax.debug_nans(False)
    def _unfold(self, tree: PyTree) -> PyTree:
        def unfold(part: ByConfig | Array) -> PyTree:
            if isinstance(part, ByConfig):
                return ByConfig(own for entry in part for own in self._unstacked(entry))
            self._check_axis(part, 2)
            return part.swapaxes(1, 2).reshape(
                len(part) * self.each, part.shape[1], *part.shape[3:]
            )

        return jax.tree.map(unfold, tree, is_leaf=_is_apart)

    def _unstacked(self, entry: PyTree) -> Iterable[PyTree]:
        if isinstance(entry, ByConfig):
            return entry
        self._check_axis(jax.tree.leaves(entry)[0], 1)
        return [jax.tree.map(lambda x, at=fold: x[:, at], entry) for fold in range(self.each)]

    def _check_axis(self, array: Array, axis: int) -> None:
        if np.shape(array)[axis : axis + 1] != (self.each,):
            raise ValueError(
                f"state is not from a sweep with {self.each} folds. Resume with the cv that made "
                "it, or omit state."
            )

    def _check_same_folds(self, earlier: SweepResult) -> None:
        then, now = jax.tree.leaves(earlier.folds), jax.tree.leaves(self.folds)
        if is_transformed(earlier):  # That is refused later.
            return
        if len(then) != len(now) or not all(map(np.array_equal, then, now)):
            raise ValueError(
                "state is from a sweep with other folds, so its members may have trained on rows "
                "that are now held out. Pass cv=result.folds, and the same key."
            )


def _with_fold_axis(flat: Array, folds: int) -> Array:
    return flat.reshape(len(flat) // folds, folds, *flat.shape[1:]).swapaxes(1, 2)


def _is_apart(node: object) -> bool:
    return isinstance(node, ByConfig)


def _stacked(folds: tuple[PyTree, ...]) -> PyTree:
    """One config's entries get a fold axis, unless they differ in form, as balanced orders can."""
    if not have_one_form(folds):
        return ByConfig(folds)
    return jax.tree.map(lambda *arrays: jnp.stack(arrays, axis=1), *folds)
