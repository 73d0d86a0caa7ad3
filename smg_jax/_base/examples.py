"""Checks a pytree of examples."""

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.types import Dataset, PyTree


def checked_examples(data: Dataset, name: str = "data") -> Dataset:
    """`data` with an array in place of each data frame or series."""
    data = with_arrays(data, name)
    count_examples(data, name)
    return data


def with_arrays(data: PyTree, name: str, *, keep_text: bool = False) -> PyTree:
    """Converts frames and series by position. With `keep_text`, one that is not numeric stays."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> object:
        if not hasattr(leaf, "iloc"):
            return leaf
        dtypes = leaf.dtypes.items() if leaf.ndim == 2 else [(leaf.name, leaf.dtype)]
        others = [(column, dtype) for column, dtype in dtypes if dtype.kind not in "biufc"]
        if not others:
            return _numbers_of(leaf)
        if keep_text:
            return leaf
        column, dtype = others[0]
        raise ValueError(
            f"{name}{jax.tree_util.keystr(path)} has the column {column!r} of dtype {dtype}, but "
            "JAX needs numbers. Drop it, or encode it, as with pandas.get_dummies or factorize."
        )

    has_frames = any(hasattr(leaf, "iloc") for leaf in jax.tree.leaves(data, _is_whole))
    return jax.tree.map_with_path(convert, data, is_leaf=_is_whole) if has_frames else data


def with_columns_of(data: Dataset, eval_data: PyTree) -> PyTree:
    """`eval_data`, with the columns of each frame in the order that they have in `data`."""
    trained = {
        path: list(leaf.columns)
        for path, leaf in jax.tree.leaves_with_path(data, is_leaf=_is_whole)
        if _is_frame(leaf)
    }

    def matched(path: jax.tree_util.KeyPath, leaf: Any) -> object:
        own = list(leaf.columns) if _is_frame(leaf) else None
        if own is None or own == trained.get(path):
            return leaf
        for columns in filter(None, [trained.get(path), *trained.values()]):
            if len(own) == len(set(own)) == len(columns) and set(own) == set(columns):
                return leaf[columns]
        columns = trained.get(path, [])
        if any(name in columns and columns[at : at + 1] != [name] for at, name in enumerate(own)):
            raise ValueError(
                f"eval_data{jax.tree_util.keystr(path)} has the columns {reprlib.repr(own)}, but "
                f"data has {reprlib.repr(columns)}. Select the same columns in both."
            )
        return leaf

    return jax.tree.map_with_path(matched, eval_data, is_leaf=_is_whole) if trained else eval_data


def _is_frame(leaf: object) -> bool:
    return hasattr(leaf, "iloc") and hasattr(leaf, "columns")


def _numbers_of(frame: Any) -> np.ndarray:
    """A missing value becomes NaN. Left alone, pandas makes objects of bools beside floats."""
    dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    dtype = np.result_type(bool, *(_numpy_dtype(dtype) for dtype in dtypes))
    if frame.isna().to_numpy().any():
        return frame.to_numpy(np.result_type(dtype, np.float32), na_value=np.nan)
    return frame.to_numpy(dtype)


def _numpy_dtype(dtype: Any) -> np.dtype:
    """pandas wraps it for a nullable or a sparse column."""
    return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))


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
