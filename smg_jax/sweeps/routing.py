"""Where each value of a config goes: to the optimizer, the loss or `fit`; traced or static."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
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

Planner = Callable[[Build, dict[str, Any], dict[str, Any]], Plan]
"""From how to build a member, its traced numbers and its options of `fit`, to a plan."""


class Group(NamedTuple):
    """Configs that share a program. `numbers` has an entry for each."""

    rows: list[int]
    numbers: dict[str, np.ndarray]
    plan: Plan


@dataclasses.dataclass(frozen=True)
class Router:
    configs: list[Config]
    make_optimizer: Callable[..., Any]
    loss_options: set[str]
    static: set[str]

    def check(self) -> None:
        if not callable(self.make_optimizer):
            raise ValueError(
                "make_optimizer must be a function that builds an optimizer, such as smg_jax.smg "
                f"itself, got a {type(self.make_optimizer).__name__}."
            )
        signature, known = inspect.signature(self.make_optimizer), self._named_arguments()
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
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
            except _NEEDS_A_VALUE:
                static = self._needed_as_values(rows, planner)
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
        return Group(rows, columns, planner(build, {n: c[0] for n, c in columns.items()}, options))

    def _needed_as_values(self, rows: list[int], planner: Planner) -> set[str]:
        """The static names, and as few others as will do."""
        static = set(self.configs[rows[0]])
        self._group(rows, static, planner)  # If this fails too, the grid is not the cause.
        for name in sorted(static - self.static):
            try:
                self._group(rows, static - {name}, planner)
            except _NEEDS_A_VALUE:
                continue
            static.remove(name)
        needed = sorted(static - self.static)
        if len(groups_of([self.configs[row] for row in rows], static)) > 1:
            warn(
                f"Python code branches on {' and '.join(map(repr, needed))}, as some of optax's "
                "schedules do, so each value gets a program of its own. For a rate it is quicker "
                "to build a schedule `base` that peaks at 1, and pass "
                f"`lambda step: peak * base(step)`. static={needed} accepts the cost.",
                topic="fallback",
            )
        return static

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

    def _for_optimizer(self, config: Config) -> Config:
        """A value that has another place comes here too if `make_optimizer` names it."""
        elsewhere = {n for n in config if n in self.loss_options or self._is_for_fit(n)}
        elsewhere -= self._named_arguments() if elsewhere else set()
        return {name: value for name, value in config.items() if name not in elsewhere}

    def _warn_of_unused(self, groups: list[Group]) -> None:
        used = {name for name in self.static if self._is_for_fit(name)}
        for group in groups:
            for function in find_states(_functions(group.plan), Staged):
                # A dict's leaves come in the order of their keys, and the numbers come first.
                used.update(itertools.compress(sorted(group.numbers), function.uses()))
        plans = {row: group.plan for group in groups for row in group.rows}
        for name in names_in(self.configs):
            is_traced = any(name in group.numbers for group in groups)
            if name not in used and (is_traced or self._changes_nothing(name, plans)):
                warn(
                    f"The grid key {name!r} reaches nothing, so its values all train alike. "
                    + _other_places(name)
                )

    def _changes_nothing(self, name: str, plans: Mapping[int, Plan]) -> bool:
        """Whether configs that differ in this static value alone exist, and all trace alike."""
        others = [{n: v for n, v in config.items() if n != name} for config in self.configs]
        pairs = [
            (_functions(plans[rows[0]]), _functions(plans[row]))
            for rows in groups_of(others, names_in(others))
            for row in rows
            if plans[row] is not plans[rows[0]]
        ]
        return bool(pairs) and all(are_equal(*pair) for pair in pairs)


def _functions(plan: Plan) -> Any:
    return plan.start.init, plan.training.step, plan.training.last_step, plan.training.evaluate


def _other_places(name: str) -> str:
    if name in FIT_OPTIONS:
        return f"To vary this option of fit, pass static=[{name!r}]."
    return f"If it is a keyword of loss_fn, pass loss_options=[{name!r}]."
