"""Checks a pytree of examples."""

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.frames import ColumnNames, column_names, in_order, is_table, numbers_of
from smg_jax._base.types import Dataset, PyTree

# A column is judged on about so many of its rows, but all columns on no more entries than these.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 512, 1 << 17
# Rounding may move a column's values by this share of their spread.
_MOST_ROUNDING = 0.01
# Values that are closer than this share differ only by float64's own rounding.
_NOISE = 1e-13


def checked_examples(data: Dataset, name: str = "data") -> Dataset:
    """`data` with an array in place of each data frame or series."""
    data = with_arrays(data, name)
    count_examples(data, name)
    return data


def with_arrays(data: PyTree, name: str, *, keep_text: bool = False) -> PyTree:
    """Converts frames and series by position. With `keep_text`, one that is not numeric stays."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> object:
        where = name + jax.tree_util.keystr(path)
        try:
            array = numbers_of(leaf, where) if is_table(leaf) else leaf
        except ValueError:
            if keep_text:
                return leaf
            raise
        _check_digits(array, where, column_names(leaf))
        return array

    return jax.tree.map_with_path(convert, data, is_leaf=_is_whole)


def with_columns_of(data: Dataset, eval_data: PyTree) -> PyTree:
    """`eval_data`, with the columns of each frame in the order that they have in `data`."""
    leaves = jax.tree.leaves_with_path(data, is_leaf=_is_whole)
    trained = {path: list(names) for path, leaf in leaves if (names := column_names(leaf))}

    def matched(path: jax.tree_util.KeyPath, leaf: Any) -> object:
        if (own := column_names(leaf)) is None:
            return leaf
        for names in filter(None, [trained.get(path), *trained.values()]):
            if (ordered := in_order(leaf, names)) is not None:
                return ordered
        columns = trained.get(path, [])
        if any(name in columns and columns[at : at + 1] != [name] for at, name in enumerate(own)):
            raise ValueError(
                f"eval_data{jax.tree_util.keystr(path)} has the columns {reprlib.repr(list(own))}, "
                f"but data has {reprlib.repr(columns)}. Select the same columns in both."
            )
        return leaf

    return jax.tree.map_with_path(matched, eval_data, is_leaf=_is_whole) if trained else eval_data


def _check_digits(array: object, where: str, names: ColumnNames | None) -> None:
    """In 32-bit mode, JAX rounds float64 without a word. A column far from 0 may not survive it."""
    if not isinstance(array, np.ndarray) or array.dtype != np.float64 or not array.ndim:
        return
    if not array.size or jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return
    rows = np.clip(_SAMPLE_ENTRIES * len(array) // array.size, 4, _SAMPLE_ROWS)
    sample = (
        array if len(array) <= rows else array[np.random.default_rng(0).choice(len(array), rows)]
    )
    for column in np.flatnonzero(_is_lost(np.reshape(sample, (len(sample), -1)))):
        place = np.unravel_index(column, array.shape[1:])
        values = np.asarray(array).reshape(len(array), -1)[:, column]
        if _is_lost(values[:, None]):
            label = names[column] if names else ", ".join(map(str, place))
            raise ValueError(
                f"{where}{f' in its column {label!r}' if place else ''} has values such as "
                f"{np.nanmedian(values):.12g} that differ in digits which float32 lacks, so "
                f"{len(np.unique(values)):,} distinct ones would become "
                f"{len(np.unique(values.astype(np.float32))):,}. Subtract an offset first, or turn "
                "on jax_enable_x64. If those digits do not matter, cast it to float32 yourself."
            )


@np.errstate(all="ignore")
def _is_lost(columns: np.ndarray) -> np.ndarray:
    """The spread is that of the middle half, so that a few far values hide nothing."""
    ordered, count = np.sort(columns, axis=0), np.count_nonzero(~np.isnan(columns), axis=0)
    quarters = np.rint(np.linspace(0, 1, 5)[:, None] * (count - 1)).astype(int)
    low, lower, _, upper, high = np.take_along_axis(ordered, quarters, axis=0)
    lower, upper = np.where(upper > lower, [lower, upper], [low, high])
    is_middle = (lower <= ordered) & (ordered <= upper)
    moved = np.abs(ordered - ordered.astype(np.float32)).max(axis=0, where=is_middle, initial=0)
    spread, size = upper - lower, np.minimum(np.abs(lower), np.abs(upper))
    is_in_range = (size >= np.finfo(np.float32).tiny) & np.isfinite(moved)
    return is_in_range & (spread > _NOISE * size) & (moved > _MOST_ROUNDING * spread)


def count_examples(data: Dataset, name: str = "data") -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data, is_leaf=_is_whole):
        where = name + jax.tree_util.keystr(path)
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
            of_shape = f" of shape {leaf.shape}" if hasattr(leaf, "shape") else ""
            raise ValueError(
                f"{where} must be an array with a leading axis of examples, got a "
                f"{type(leaf).__name__}{of_shape}. {_conversion(leaf)}"
            )
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
            raise ValueError(
                f"{where} has dtype {leaf.dtype}, but JAX needs numbers. Convert it with "
                ".astype('float32'), or encode labels with numpy.unique(..., return_inverse=True)."
            )
        lengths[where] = leaf.shape[0]
    sizes = set(lengths.values())
    if len(sizes) > 1:
        found = ", ".join(f"{where} has {length}" for where, length in lengths.items())
        raise ValueError(f"All leaves of {name} must have the same length, but {found}.")
    if not any(sizes):
        raise ValueError(f"{name} is empty (length 0): it needs at least one example.")
    check_integers_fit(data, name)
    return sizes.pop()


def check_integers_fit(tree: PyTree, name: str) -> None:
    """In 32-bit mode, JAX wraps a larger integer around without a word."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not isinstance(leaf, np.ndarray | np.integer) or leaf.dtype.kind not in "iu":
            continue
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        for value in (leaf.min(), leaf.max()) if dtype != leaf.dtype and leaf.size else ():
            if not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} holds {value}, which does not fit JAX's "
                    f"{dtype}. Shift or rescale it, cast it to float, or turn on jax_enable_x64."
                )


def first_non_finite(data: Dataset, name: str) -> str | None:
    """Names an entry that is not finite in the dtype that JAX gives it."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and getattr(leaf, "is_fully_addressable", True):
            values = np.asarray(leaf)
            with np.errstate(over="ignore"):
                finite = np.isfinite(values.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
            if not finite.all():
                at = np.unravel_index(finite.argmin(), finite.shape)
                value = "NaN" if np.isnan(values[at]) else values[at]
                return f"{name}{jax.tree_util.keystr(path)} holds {value} in row {at[0]}"
    return None


def _is_whole(node: object) -> bool:
    """JAX would take a sparse array apart, and warn of a generator."""
    return _is_sparse(node) or isinstance(node, Iterator)


def _is_sparse(node: object) -> bool:
    return hasattr(node, "todense")


def _conversion(leaf: object) -> str:
    if _is_sparse(leaf):
        method = "toarray" if hasattr(leaf, "toarray") else "todense"
        return f"Convert it with .{method}(), or keep it sparse and use smg_jax.linear."
    if hasattr(leaf, "to_numpy"):
        return "Convert it with .to_numpy()."
    if _is_loader(leaf):
        return (
            "All data must be in memory, so join its batches with numpy.concatenate. If they are "
            "too many, call the optimizer in a loop of your own, as in the manual's section "
            "'Data larger than memory'."
        )
    return "Convert it with numpy.asarray."


def _is_loader(leaf: object) -> bool:
    is_iterable = isinstance(leaf, Iterable) or hasattr(leaf, "__getitem__")
    return is_iterable and not hasattr(leaf, "__array__") and not isinstance(leaf, Sequence)
