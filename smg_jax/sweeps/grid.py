"""Hyperparameter grids."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from smg_jax._checks import is_traced


def expand_grid(grid: Any, known: Collection[str] | None) -> list[dict[str, Any]]:
    """The product of the grid's lists. `known` names the allowed keys, if they are limited."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(
            "grid must be a non-empty dict of lists, such as {'learning_rate': [0.1, 0.01]}, "
            f"got {grid!r}."
        )
    if is_traced(dict(grid)):
        raise ValueError("grid holds traced values. For those, use jax.vmap over fit.")
    lists = {}
    for name, values in grid.items():
        if known is not None and name not in known:
            raise ValueError(f"Unknown grid key {name!r}; the known ones are {sorted(known)}.")
        if hasattr(values, "ndim"):
            values = np.asarray(values).tolist()
        if not isinstance(values, list | tuple | range) or not values:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of values, got {values!r}.")
        lists[name] = values
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
