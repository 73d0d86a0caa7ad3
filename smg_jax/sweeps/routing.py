"""Where each value of a config goes: to the optimizer, the loss, the model or `fit`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import optax

from smg_jax._base.examples import check_integers_fit
from smg_jax._base.keywords import Keywords
from smg_jax._base.types import Numbers, Optimizer
from smg_jax.sweeps.grid import Config, groups_of, names_in
from smg_jax.training.options import RunSettings
from smg_jax.transforms.recipe import recipe_of

MakeOptimizer = Callable[..., Optimizer]
InitParams = Callable[..., optax.Params]

# The other options concern the sweep as a whole.
FIT_OPTIONS = frozenset(RunSettings._fields)


@dataclasses.dataclass(frozen=True)
class Router:
    """`loss_options` and `static` are the names that the caller of `sweep` listed as such."""

    configs: list[Config]
    make_optimizer: MakeOptimizer
    init_params: InitParams | None
    loss_options: set[str]
    static: set[str]

    def check(self) -> None:
        if not callable(self.make_optimizer):
            raise ValueError(
                "make_optimizer must be a function that builds an optimizer, such as smg_jax.smg "
                f"itself, got a {type(self.make_optimizer).__name__}."
            )
        self._check_names()
        signature = inspect.signature(self.make_optimizer)
        for rows in groups_of(self.configs, self.static):
            # Later the values are traced, and can no longer be checked.
            for position in _corners(self.columns(rows, self.static)):
                keywords = self.for_optimizer(self.configs[rows[position]])
                try:
                    signature.bind(**keywords)
                except TypeError as error:
                    raise ValueError(f"The grid doesn't fit make_optimizer: {error}.") from None
                recipe_of(self.make_optimizer(**keywords))

    def columns(self, rows: list[int], static: Collection[str]) -> dict[str, np.ndarray]:
        """The values that are traced, as an array for each name with an entry for each row."""
        names = [name for name in self.configs[rows[0]] if name not in static]
        return {name: _column(name, [self.configs[row][name] for row in rows]) for name in names}

    def for_optimizer(self, config: Config) -> Config:
        """A value that has another place comes here too if `make_optimizer` names it."""

        def has_another_place(name: str) -> bool:
            return name in self.loss_options or self.is_for_fit(name) or self.is_for_model(name)

        return {
            name: value
            for name, value in config.items()
            if name in self._of_optimizer.named or not has_another_place(name)
        }

    def is_for_fit(self, name: str) -> bool:
        return name in self.static and name in FIT_OPTIONS and name not in self.loss_options

    def is_for_model(self, name: str) -> bool:
        """`init_params` gets the static names that it lists, and in `**keywords` any spare one."""
        if name not in self.static:
            return False
        taken = self._of_optimizer.named | FIT_OPTIONS | self.loss_options
        is_spare = name not in taken and not self._of_optimizer.takes_any
        return name in self._of_model.named or (is_spare and self._of_model.takes_any)

    @functools.cached_property
    def _of_optimizer(self) -> Keywords:
        return Keywords.of(self.make_optimizer)

    @functools.cached_property
    def _of_model(self) -> Keywords:
        return Keywords.of(self.init_params, after=1)

    def _check_names(self) -> None:
        names = names_in(self.configs)
        if traced := sorted(self._of_model.named.intersection(names) - self.static):
            raise ValueError(
                f"init_params takes {traced[0]!r}, which reaches it only as a Python value. Pass "
                f"static={sorted({*self.static, *traced})}, or rename it in one of the two."
            )
        known, takes_any = self._of_optimizer.named, self._of_optimizer.takes_any
        for name in self.for_optimizer(dict.fromkeys(names)):
            if name not in known and not takes_any:
                raise ValueError(
                    f"Unknown grid key {name!r}; make_optimizer takes {sorted(known)}. "
                    + other_places(name)
                )


class RoutedConfig(NamedTuple):
    """A config as `trace_run` takes it. `fixed` holds Python values, and `numbers` the rest."""

    router: Router
    fixed: Config
    numbers: Numbers

    def optimizer(self, numbers: Numbers) -> optax.GradientTransformation:
        return self.router.make_optimizer(**self.router.for_optimizer({**self.fixed, **numbers}))

    def loss_keywords(self, numbers: Numbers) -> Mapping[str, Any]:
        config = {**self.fixed, **numbers}
        return {name: value for name, value in config.items() if name in self.router.loss_options}

    def fit_options(self) -> Config:
        return {name: value for name, value in self.fixed.items() if self.router.is_for_fit(name)}

    def model_keywords(self) -> Config:
        return {name: value for name, value in self.fixed.items() if self.router.is_for_model(name)}


def other_places(name: str) -> str:
    """Advice for a key of the grid that the optimizer does not use."""
    if name in FIT_OPTIONS:
        return f"To vary this option of fit, pass static=[{name!r}]."
    return (
        f"If it is a keyword of loss_fn, pass loss_options=[{name!r}]; if of init_params, static."
    )


def _corners(columns: dict[str, np.ndarray]) -> list[int]:
    """The positions of the extremes of each column, and among those of each other column.

    A value that is out of range shows in one of them, and so does a pair such as β and its decay.
    """
    scalars = [x for column in columns.values() for x in column.reshape(len(column), -1).real.T]
    keys = [sign * x.astype(float) for x in scalars for sign in (1, -1)]
    found = {0}
    for first in keys:
        ties = np.flatnonzero((first == first.max()) | np.isnan(first))
        found.update(int(ties[second[ties].argmax()]) for second in keys)
    return sorted(found)


def _column(name: str, values: list[Any]) -> np.ndarray:
    try:
        column = np.asarray(values)
    except ValueError:  # Their shapes differ.
        column = np.array(None)
    if column.dtype.kind in "OSU":
        raise ValueError(
            f"grid[{name!r}] must hold numbers, since vmap traces them, got "
            f"{values!r:.60}. To keep them as Python values, pass static=[{name!r}]."
        )
    check_integers_fit(column, f"grid[{name!r}]")
    return column
