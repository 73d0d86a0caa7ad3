"""Hyperparameter grids, and the groups of configs that can share a program."""

import inspect
import itertools
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from smg_jax._base.checks import is_traced

Config = dict[str, Any]
"""One value for each name of a grid. A static one may be anything."""

Grid = Mapping[str, Sequence[Any] | np.ndarray | jax.Array] | Sequence[Mapping[str, Any]]


def expand_grid(grid: Grid) -> list[Config]:
    """A dict of lists gives their product, and an empty grid one config without values."""
    if is_traced(dict(grid) if isinstance(grid, Mapping) else grid):
        raise ValueError("grid holds traced values. For those, use jax.vmap over fit.")
    if isinstance(grid, list | tuple) and all(isinstance(config, Mapping) for config in grid):
        return [{name: _plain(v) for name, v in config.items()} for config in grid] or [{}]
    if not isinstance(grid, Mapping):
        raise ValueError(
            "grid must be a dict of lists, such as {'learning_rate': [0.1, 0.01]}, or a list of "
            f"dicts, got {grid!r}."
        )
    lists = {name: _plain(values) for name, values in grid.items()}
    for name, values in lists.items():
        if not isinstance(values, list | tuple | range) or not values:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of values, got {values!r}.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def names_in(configs: list[Config]) -> list[str]:
    return list(dict.fromkeys(itertools.chain(*configs)))


def checked_names(option: str, names: str | Collection[str], configs: list[Config]) -> set[str]:
    chosen, known = {names} if isinstance(names, str) else set(names), names_in(configs)
    if unknown := sorted(chosen.difference(known)):
        raise ValueError(f"{option} names {unknown[0]!r}, but the grid has only {known}.")
    return chosen


def given_options(options: Mapping[str, Any], epochs: int | None) -> list[str]:
    """The names of the options that the caller of a sweep passed."""
    return list(options) if epochs is None else [*options, "epochs"]


def check_given_once(configs: list[Config], options: Iterable[str]) -> None:
    if twice := [name for name in options if all(name in config for config in configs)]:
        raise ValueError(f"{twice[0]} is both in the grid and an option; give it once.")


def groups_of(configs: list[Config], static: Collection[str]) -> list[list[int]]:
    """The numbers of the configs that have the same keys and the same static values."""
    groups: dict[Hashable, list[int]] = {}
    for number, config in enumerate(configs):
        values = [(name, _identity(config[name]) if name in static else None) for name in config]
        groups.setdefault(frozenset(values), []).append(number)
    return list(groups.values())


def varies(name: str, configs: list[Config]) -> bool:
    return len({by_value(config.get(name)) for config in configs}) > 1


def ends_of_ranges(configs: list[Config], number: int) -> dict[str, str]:
    """The keys in which that config is "lowest" or "highest", among those of its own kind."""
    own = configs[number]
    numeric = [name for name, value in own.items() if _is_number(value)]
    kind = {name: by_value(value) for name, value in own.items() if name not in numeric}
    alike = [c for c in configs if all(by_value(c.get(name)) == kind[name] for name in kind)]
    ends = {}
    for name in numeric:
        values = [config[name] for config in alike if _is_number(config.get(name))]
        if min(values) < max(values) and own[name] in (min(values), max(values)):
            ends[name] = "lowest" if own[name] == min(values) else "highest"
    return ends


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def places_by_value(configs: list[Config]) -> np.ndarray:
    """Each config's place in an order that depends on their values alone."""

    def sort_key(number: int) -> list[tuple[str, float, str]]:
        return [
            (name, value, "") if isinstance(value, int | float) else (name, 0, repr(value))
            for name, value in sorted(configs[number].items(), key=operator.itemgetter(0))
        ]

    return np.argsort(sorted(range(len(configs)), key=sort_key))


def by_value(value: object) -> Hashable:
    """Equal for equal values, whatever holds them: 1 and 1.0, or a list and an array."""
    value = _plain(value)
    if isinstance(value, Mapping):
        return frozenset((name, by_value(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(by_value, value))
    return value if _is_hashable(value) else repr(value)


def _identity(value: object) -> Hashable:
    """Equal only for values that trace alike. 1 and 1.0 differ, and so do two lists."""
    return (type(value), value) if _is_hashable(value) else id(value)


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "ndim") else value


def with_defaults(given: Mapping[str, Any], known: type, fit: Callable[..., Any]) -> dict[str, Any]:
    """The given options, which must be keys of `known`, and `fit`'s defaults for the others."""
    names = sorted(known.__annotations__)
    if unknown := [name for name in given if name not in names]:
        raise TypeError(f"sweep got the unknown option {unknown[0]!r}; it passes on {names}.")
    return {**(inspect.unwrap(fit).__kwdefaults__ or {}), **given}
