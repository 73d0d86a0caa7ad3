"""Between a cross-validation's result and its flat form, in which each fold is a config.

The flat form has the axes (config and fold, seed), so that jobs, joining and resuming need not know
of folds. The result has the axes (config, seed, fold).
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_transformed
from smg_jax._base.types import Array, PyTree
from smg_jax._xla.rearranging import rearranged
from smg_jax._xla.staging import shapes_of
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.results import ByConfig, Configs, SweepResult
from smg_jax.training.data import Fold
from smg_jax.training.results import Result, is_state

_BY_MEMBER = [field.name for field in dataclasses.fields(Result)] + ["earlier", "blew_up"]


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
    forms = [jax.tree.flatten(shapes_of(fold)) for fold in folds]
    if any(form != forms[0] for form in forms):
        return ByConfig(folds)
    return jax.tree.map(lambda *arrays: jnp.stack(arrays, axis=1), *folds)
