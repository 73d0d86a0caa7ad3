"""What a data file may not exceed, and the error for one that cannot be used."""

from __future__ import annotations

import dataclasses

from smg_jax._base.checks import check_positive
from smg_jax._base.choices import INT32_MAX, MAX_BYTES, MAX_INDEX, MAX_LINE_BYTES


class DataError(ValueError):
    """A data file cannot be used. The message names the file, the cause and any line."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """Bounds that stop a damaged file before it fills the memory.

    Attributes:
        max_index: The largest feature index. A model has a weight for every index up to it.
        max_line_bytes: The longest line.
        max_bytes: The largest file, after decompression.
    """

    max_index: int = MAX_INDEX
    max_line_bytes: int = MAX_LINE_BYTES
    max_bytes: int = MAX_BYTES

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_positive(name, value)
        if self.max_index >= INT32_MAX:
            raise ValueError(f"max_index must be below 2**31 - 1, got {self.max_index}.")


DEFAULT_LIMITS = Limits()


def over_limit(limits: Limits, name: str) -> str:
    return (
        f"over the limit of {getattr(limits, name)}. If that is intended, raise Limits.{name} "
        f"(--{name.replace('_', '-')} on the command line)."
    )
