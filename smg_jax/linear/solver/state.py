"""The solver's state, and where its fields lie."""

from typing import Any, NamedTuple


class SolverState(NamedTuple):
    """What a visit needs of a column lies side by side, so that one load fetches it.

    Attributes:
        columns: For each column: its weights and anchors, one for each output, then r and s.
        intercept: The same for the intercept.
        slopes: For each row, one for each output.
        earlier: The weights at the last epoch's end.
        move: Their change in that epoch.
        factor: The multiplier of all rates.
    """

    columns: Any
    intercept: Any
    slopes: Any
    earlier: Any
    move: Any
    factor: Any


def column_parts(line: Any) -> tuple[slice, ...]:
    outputs = line.shape[-1] // 2 - 1
    return slice(outputs), slice(outputs, -2), slice(-2, -1), slice(-1, None)


def fields(line: Any) -> list[Any]:
    """Weights, anchors, r and s of one column or all."""
    return [line[..., part] for part in column_parts(line)]
