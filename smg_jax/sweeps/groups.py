"""Traces the groups of configs that share a program, and finds keys that are misplaced."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from smg_jax._base.checks import check_inexact
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.trees import find_states
from smg_jax._base.types import Numbers, PyTree
from smg_jax._base.warnings import warn
from smg_jax._driver.axis_types import stage_on
from smg_jax._driver.devices import DataLayout
from smg_jax._xla.programs import are_equal
from smg_jax._xla.staging import Staged
from smg_jax.sweeps.folds import stacked_folds
from smg_jax.sweeps.grid import groups_of, names_in
from smg_jax.sweeps.integers import may_wrap_around
from smg_jax.sweeps.mesh import member_tracing
from smg_jax.sweeps.parts import Place
from smg_jax.sweeps.routing import RoutedConfig, Router, other_places
from smg_jax.training.data import Fold
from smg_jax.training.options import RunSettings, TrainingProblem
from smg_jax.training.tracing import TracedRun, trace_run

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
)


class Group(NamedTuple):
    """Members that share a program.

    Attributes:
        place: Their configs and folds.
        columns: The traced values, with an entry for each config.
        run: What they share.
        settings: The sweep's own, with any that their static values replace.
        init_params: Draws a seed's parameters, if the sweep does that.
    """

    place: Place
    columns: dict[str, np.ndarray]
    run: TracedRun
    settings: RunSettings
    init_params: Staged[optax.Params] | None

    def numbers(self, positions: int | list[int]) -> Numbers:
        """The traced values at these positions in the group."""
        return {name: column[positions] for name, column in self.columns.items()}


class GroupTracer(NamedTuple):
    """`mesh` is the one over which members are spread, and `layout` the place of each member."""

    router: Router
    problem: TrainingProblem
    settings: RunSettings
    mesh: Mesh | None
    layout: DataLayout
    fold: Fold | None = None

    def all_groups(self, folds: tuple[Fold, ...] | None, stacks_folds: bool) -> list[Group]:
        """Folds of one size share their traces, and if it `stacks_folds` their groups too."""
        by_size: dict[tuple[int, ...], list[int]] = {}
        for number, fold in enumerate(folds or []):
            by_size.setdefault(tuple(map(len, fold)), []).append(number)
        first = self._replace(fold=folds[0] if folds else None)._groups_of_one_fold()
        _warn_of_unused(self.router, first)
        if folds is None:
            return first
        groups = []
        for numbers in by_size.values():
            traced = (
                self._replace(fold=folds[numbers[0]])._groups_of_one_fold() if numbers[0] else first
            )
            for own in [numbers] if stacks_folds else [[number] for number in numbers]:
                stack = stacked_folds(folds[number] for number in own)
                for group in traced:
                    run = group.run._replace(epoch=group.run.epoch.on(stack))
                    groups.append(
                        group._replace(place=group.place._replace(folds=tuple(own)), run=run)
                    )
        return sorted(groups, key=lambda group: group.place.folds or ())

    def _groups_of_one_fold(self) -> list[Group]:
        alike = groups_of(self.router.configs, self.router.static)
        return [group for rows in alike for group in self._as_few_as_possible(rows)]

    def _as_few_as_possible(self, rows: list[int]) -> list[Group]:
        """One group, unless Python code branches on a value that is not static."""
        configs = [self.router.configs[row] for row in rows]
        try:
            return [self._trace(rows, self.router.static)]
        except Exception as error:
            if isinstance(error, Warning) or self.router.static.issuperset(configs[0]):
                raise
            static = self._needed_as_values(rows)
            parts = groups_of(configs, static)
            _report(error, sorted(static - self.router.static), static, len(parts))
            return [self._trace([rows[i] for i in part], static) for part in parts]

    def _needed_as_values(self, rows: list[int]) -> set[str]:
        """The static names, and as few others as will do."""
        static = set(self.router.configs[rows[0]])
        try:
            self._trace(rows, static)
        except Exception as error:  # Then the grid is not the cause.
            raise error from None
        for name in sorted(static - self.router.static):
            with contextlib.suppress(Exception):
                self._trace(rows, static - {name})
                static.remove(name)
        return static

    def _trace(self, rows: list[int], static: Collection[str]) -> Group:
        """A whole number becomes a float where a Python integer would outgrow JAX's."""
        columns = self.router.columns(rows, static)
        group = self._trace_columns(rows, static, columns)
        wide = may_wrap_around(find_states(_functions_of_numbers(group), Staged), columns)
        floats = {name: columns[name].astype(float) for name in wide}
        return self._trace_columns(rows, static, columns | floats) if wide else group

    def _trace_columns(
        self, rows: list[int], static: Collection[str], columns: dict[str, np.ndarray]
    ) -> Group:
        first = self.router.configs[rows[0]]
        config = RoutedConfig(
            self.router,
            fixed={name: value for name, value in first.items() if name in static},
            numbers={name: column[0] for name, column in columns.items()},
        )
        settings = self.settings._replace(**config.fit_options())
        if self.fold is not None and settings.eval_data is not None:
            raise ValueError(
                "cv and eval_data are both given, but each fold's held-out rows are its eval_data. "
                "Leave one out. To score a test set, refit the winner with fit."
            )
        problem, draw = self.problem, self._stage_init_params(config)
        if draw is not None:
            problem = problem._replace(variables=problem.variables._replace(params=draw.shapes))
        with member_tracing(self.mesh):
            run = trace_run(problem, config, settings, self.layout, self.fold)
        return Group(Place(rows), columns, run, settings, draw)

    def _stage_init_params(self, config: RoutedConfig) -> Staged[optax.Params] | None:
        if (init_params := self.router.init_params) is None:
            return None
        keywords = config.model_keywords()
        draw = stage_on(
            self.layout, lambda key: strongly_typed(init_params(key, **keywords)), self.problem.key
        )
        check_inexact(draw.shapes)
        return draw


def _report(error: Exception, needed: list[str], static: set[str], programs: int) -> None:
    """`error` came of tracing the values whose names are `needed`."""
    names = " and ".join(map(repr, needed))
    if not isinstance(error, _NEEDS_A_VALUE):
        raise ValueError(
            f"The grid's {names} is traced, but the code needs its Python value, as for a shape, a "
            f"slice, a dict key or a count. Pass static={sorted(static)}, and each value gets a "
            "program of its own."
        ) from error
    if programs > 1:
        warn(
            f"Python code branches on {names}, as some of optax's schedules do, so each value gets "
            "a program of its own. For a rate it is quicker to build a schedule `base` that peaks "
            f"at 1, and pass `lambda step: peak * base(step)`. static={needed} accepts the cost.",
            topic="fallback",
        )


def _warn_of_unused(router: Router, groups: list[Group]) -> None:
    used = set(filter(router.is_for_fit, router.static))
    for group in groups:
        for function in find_states(_functions_of_numbers(group), Staged):
            numbers, *_ = function.uses_for(lambda results: results)
            used.update(name for name, is_used in numbers.items() if is_used)
    for name in names_in(router.configs):
        is_traced = any(name in group.columns for group in groups)
        if name not in used and (is_traced or _changes_nothing(name, router, groups)):
            warn(
                f"The grid key {name!r} reaches nothing, so its values all train alike. "
                + other_places(name)
            )


def _changes_nothing(name: str, router: Router, groups: list[Group]) -> bool:
    """Whether configs that differ in this static value alone exist, and all trace alike."""
    group_of = {row: group for group in groups for row in group.place.configs}
    others = [{n: v for n, v in config.items() if n != name} for config in router.configs]
    pairs = [
        (group_of[rows[0]], group_of[row])
        for rows in groups_of(others, names_in(others))
        for row in rows
        if group_of[row] is not group_of[rows[0]]
    ]
    return bool(pairs) and all(are_equal(_functions(a), _functions(b)) for a, b in pairs)


def _functions_of_numbers(group: Group) -> PyTree:
    epoch = group.run.epoch
    return group.run.first_state.init, epoch.step, epoch.last_step, epoch.evaluate


def _functions(group: Group) -> PyTree:
    return group.init_params, _functions_of_numbers(group)
