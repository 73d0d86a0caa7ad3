"""Where each value of a config goes: to the optimizer, loss, model or `fit`; traced or static."""

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax._base.examples import check_integers_fit
from smg_jax._base.warnings import warn
from smg_jax._xla.programs import are_equal
from smg_jax._xla.staging import Staged
from smg_jax.sweeps.grid import Config, groups_of, names_in
from smg_jax.training.options import FitOptions
from smg_jax.training.tracing import Build, Plan
from smg_jax.transforms.recipe import recipe_of
from smg_jax.transforms.states import find_states

# The other options concern the sweep as a whole.
FIT_OPTIONS = {"epochs", *FitOptions.__annotations__} - {
    *("state", "model_state", "on_epoch", "callback", "progress")
}
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
)

Planner = Callable[[Build, dict[str, Any], dict[str, Any], dict[str, Any]], tuple[Any, ...]]
"""From how to build a member, its traced numbers, and its keywords of `fit` and of `init_params`,
to the last three fields of a `Group`."""


class Group(NamedTuple):
    """Configs that share a program. `numbers` has an entry for each."""

    rows: list[int]
    numbers: dict[str, np.ndarray]
    plan: Plan
    options: dict[str, Any]
    init_params: Staged | None


@dataclasses.dataclass(frozen=True)
class Router:
    configs: list[Config]
    make_optimizer: Callable[..., Any]
    loss_options: set[str]
    static: set[str]
    init_params: Callable[..., Any] | None

    def check(self) -> None:
        if not callable(self.make_optimizer):
            raise ValueError(
                "make_optimizer must be a function that builds an optimizer, such as smg_jax.smg "
                f"itself, got a {type(self.make_optimizer).__name__}."
            )
        signature, known = inspect.signature(self.make_optimizer), self._named_arguments()
        takes_any = _takes_any(signature.parameters.values())
        self._check_model_names()
        for name in self._for_optimizer(dict.fromkeys(names_in(self.configs))):
            if name not in known and not takes_any:
                raise ValueError(
                    f"Unknown grid key {name!r}; make_optimizer takes {sorted(known)}. "
                    + _other_places(name)
                )
        for rows in groups_of(self.configs, self.static):
            self._columns(rows, self.static)
        for config in self.configs:  # Later the values are traced, and can no longer be checked.
            try:
                signature.bind(**self._for_optimizer(config))
            except TypeError as error:
                raise ValueError(f"The grid doesn't fit make_optimizer: {error}.") from None
            recipe_of(self.make_optimizer(**self._for_optimizer(config)))

    def groups(self, planner: Planner) -> list[Group]:
        groups = []
        for rows in groups_of(self.configs, self.static):
            try:
                groups.append(self._group(rows, self.static, planner))
            except Exception as error:
                if self.static.issuperset(self.configs[rows[0]]):
                    raise
                static = self._needed_as_values(rows, planner)
                self._report(error, rows, static)
                for part in groups_of([self.configs[row] for row in rows], static):
                    groups.append(self._group([rows[i] for i in part], static, planner))
        self._warn_of_unused(groups)
        return groups

    def _group(self, rows: list[int], static: Collection[str], planner: Planner) -> Group:
        fixed = {name: value for name, value in self.configs[rows[0]].items() if name in static}

        def build(numbers: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
            config = fixed | numbers
            keywords = {name: config[name] for name in config if name in self.loss_options}
            return self.make_optimizer(**self._for_optimizer(config)), keywords

        columns = self._columns(rows, static)
        options = {name: value for name, value in fixed.items() if self._is_for_fit(name)}
        model = {name: value for name, value in fixed.items() if self._is_for_model(name)}
        first = {name: column[0] for name, column in columns.items()}
        return Group(rows, columns, *planner(build, first, options, model))

    def _needed_as_values(self, rows: list[int], planner: Planner) -> set[str]:
        """The static names, and as few others as will do."""
        static = set(self.configs[rows[0]])
        try:
            self._group(rows, static, planner)
        except Exception as error:  # Then the grid is not the cause.
            raise error from None
        for name in sorted(static - self.static):
            with contextlib.suppress(Exception):
                self._group(rows, static - {name}, planner)
                static.remove(name)
        return static

    def _report(self, error: Exception, rows: list[int], static: set[str]) -> None:
        needed = sorted(static - self.static)
        if not isinstance(error, _NEEDS_A_VALUE):
            raise ValueError(
                f"The grid's {' and '.join(map(repr, needed))} is traced, but the code needs its "
                "Python value, as for a shape, a slice, a dict key or a count. Pass "
                f"static={sorted(static)}, and each value gets a program of its own."
            ) from error
        if len(groups_of([self.configs[row] for row in rows], static)) > 1:
            warn(
                f"Python code branches on {' and '.join(map(repr, needed))}, as some of optax's "
                "schedules do, so each value gets a program of its own. For a rate it is quicker "
                "to build a schedule `base` that peaks at 1, and pass "
                f"`lambda step: peak * base(step)`. static={needed} accepts the cost.",
                topic="fallback",
            )

    def _columns(self, rows: list[int], static: Collection[str]) -> dict[str, np.ndarray]:
        columns = {}
        for name in (name for name in self.configs[rows[0]] if name not in static):
            values = [self.configs[row][name] for row in rows]
            try:
                columns[name] = np.asarray(values)
            except ValueError:
                columns[name] = np.array(None)
            if columns[name].dtype.kind in "OSU":
                raise ValueError(
                    f"grid[{name!r}] must hold numbers, since vmap traces them, got "
                    f"{values!r:.60}. To keep them as Python values, pass static=[{name!r}]."
                )
            check_integers_fit(columns[name], f"grid[{name!r}]")
        return columns

    def _named_arguments(self) -> set[str]:
        parameters = inspect.signature(self.make_optimizer).parameters.values()
        return {p.name for p in parameters if p.kind is not p.VAR_KEYWORD}

    def _is_for_fit(self, name: str) -> bool:
        return name in self.static and name in FIT_OPTIONS and name not in self.loss_options

    def _model_parameters(self) -> list[inspect.Parameter]:
        """Those of `init_params` after the key."""
        with contextlib.suppress(TypeError, ValueError):  # It is None, or has no signature.
            return list(inspect.signature(self.init_params).parameters.values())[1:]  # type: ignore[arg-type]
        return []

    def _check_model_names(self) -> None:
        named = {parameter.name for parameter in self._model_parameters()}
        if traced := sorted(named.intersection(names_in(self.configs)) - self.static):
            raise ValueError(
                f"init_params takes {traced[0]!r}, which reaches it only as a Python value. Pass "
                f"static={sorted({*self.static, *traced})}."
            )

    def _is_for_model(self, name: str) -> bool:
        """A `**keywords` gets only the names that have no other place."""
        own, theirs = self._model_parameters(), inspect.signature(self.make_optimizer).parameters
        is_free = name not in {*theirs, *FIT_OPTIONS} and not _takes_any(theirs.values())
        is_named = any(p.name == name for p in own)
        is_free &= name not in self.loss_options
        return name in self.static and (is_named or (is_free and _takes_any(own)))

    def _for_optimizer(self, config: Config) -> Config:
        """A value that has another place comes here too if `make_optimizer` names it."""
        elsewhere = {n for n in config if n in self.loss_options or self._is_for_fit(n)}
        elsewhere |= set(filter(self._is_for_model, self.static))
        elsewhere -= self._named_arguments() if elsewhere else set()
        return {name: value for name, value in config.items() if name not in elsewhere}

    def _warn_of_unused(self, groups: list[Group]) -> None:
        used = {name for name in self.static if self._is_for_fit(name)}
        for group in groups:
            for function in find_states(_functions(group._replace(init_params=None)), Staged):
                # A dict's leaves come in the order of their keys, and the numbers come first.
                used.update(itertools.compress(sorted(group.numbers), function.uses()))
        by_row = {row: group for group in groups for row in group.rows}
        for name in names_in(self.configs):
            is_traced = any(name in group.numbers for group in groups)
            if name not in used and (is_traced or self._changes_nothing(name, by_row)):
                warn(
                    f"The grid key {name!r} reaches nothing, so its values all train alike. "
                    + _other_places(name)
                )

    def _changes_nothing(self, name: str, by_row: Mapping[int, Group]) -> bool:
        """Whether configs that differ in this static value alone exist, and all trace alike."""
        others = [{n: v for n, v in config.items() if n != name} for config in self.configs]
        pairs = [
            (_functions(by_row[rows[0]]), _functions(by_row[row]))
            for rows in groups_of(others, names_in(others))
            for row in rows
            if by_row[row] is not by_row[rows[0]]
        ]
        return bool(pairs) and all(are_equal(*pair) for pair in pairs)


def _functions(group: Group) -> Any:
    start, training = group.plan.start, group.plan.training
    return group.init_params, start.init, training.step, training.last_step, training.evaluate


def _takes_any(parameters: Iterable[inspect.Parameter]) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _other_places(name: str) -> str:
    if name in FIT_OPTIONS:
        return f"To vary this option of fit, pass static=[{name!r}]."
    return (
        f"If it is a keyword of loss_fn, pass loss_options=[{name!r}]; if of init_params, static."
    )
