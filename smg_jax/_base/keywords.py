"""The keywords that a user's function takes."""

import inspect
from collections.abc import Callable
from typing import NamedTuple


class Keywords(NamedTuple):
    """The names that a function takes, those that it needs, and whether it has `**keywords`."""

    named: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    takes_any: bool = False

    @classmethod
    def of(cls, function: Callable[..., object] | None, after: int = 0) -> "Keywords":
        """Leaves out so many first parameters, which are passed by position."""
        if function is None:
            return cls()
        try:
            parameters = list(inspect.signature(function).parameters.values())[after:]
        except ValueError:  # It has no signature.
            return cls()
        named = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        required = [p.name for p in parameters if p.name in named and p.default is p.empty]
        return cls(frozenset(named), frozenset(required), takes_any=len(named) < len(parameters))
