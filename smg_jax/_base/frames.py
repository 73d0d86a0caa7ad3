"""Data frames and series, of pandas, polars, pyarrow or any other library that narwhals knows."""

from collections.abc import Hashable, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

ColumnNames: TypeAlias = tuple[Hashable, ...]

_NEEDS_NUMBERS = (
    "but a model needs numbers. Drop it, or encode it, as with pandas.get_dummies or factorize."
)


def is_table(value: object) -> bool:
    """Whether it is a frame or a series."""
    return _wrapped(value) is not None


def column_names(value: Any) -> ColumnNames | None:
    """None unless it is a frame."""
    if not hasattr(table := _wrapped(value), "columns"):
        return None
    return tuple((value if hasattr(value, "iloc") else table).columns)


def in_order(frame: Any, names: Sequence[Hashable]) -> Any | None:
    """The frame with its columns in that order, or None if those are not its names."""
    own = column_names(frame) or ()
    if own == tuple(names):
        return frame
    if set(own) != set(names) or not len(set(own)) == len(own) == len(names):
        return None
    import narwhals

    places = {name: place for place, name in enumerate(own)}
    return narwhals.from_native(frame, eager_only=True)[:, [places[n] for n in names]].to_native()


def numbers_of(value: Any, where: str) -> np.ndarray:
    """In one dtype that holds all columns. A missing value becomes NaN."""
    table, names = _wrapped(value), column_names(value)
    if names is None:
        return _numbers(table, table.name, where)
    if all(map(_is_plain, table.schema.dtypes())) and (whole := table.to_numpy()).dtype != object:
        return whole
    columns = zip(table.iter_columns(), names, strict=True)
    return np.column_stack([_numbers(series, name, where) for series, name in columns])


def _is_plain(dtype: Any) -> bool:
    return dtype.is_numeric() or dtype.is_boolean()


def _numbers(series: Any, name: Hashable, where: str) -> np.ndarray:
    import narwhals

    if isinstance(series.dtype, narwhals.Categorical | narwhals.Enum):
        raise ValueError(f"{where} has the column {name!r} of dtype category, {_NEEDS_NUMBERS}")
    values = series.to_numpy()
    if values.dtype.kind in "biufc":
        return values
    # Flags with a missing value, and mixed Python numbers, arrive as objects.
    values = np.where(series.is_null().to_numpy(), np.nan, values.astype(object))
    for row, value in enumerate(values):
        if series.dtype.is_temporal() or not isinstance(value, Number | np.bool_):
            raise ValueError(
                f"In {where}, the column {name!r} holds {series[row]!r} in row {row}, "
                f"{_NEEDS_NUMBERS}"
            )
    return values.astype(float)


def _wrapped(value: Any) -> Any:
    if not hasattr(value, "to_numpy") and not hasattr(value, "schema"):
        return None  # So arrays and sparse matrices need not wait for the import.
    import narwhals

    if hasattr(value, "iloc") and value.ndim == 2:  # pandas alone allows a name to repeat.
        value = value.set_axis(range(value.shape[1]), axis=1)
    table = narwhals.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    return table if isinstance(table, narwhals.DataFrame | narwhals.Series) else None
