"""Finds the whole numbers of a grid that would wrap around, once they are traced as int32."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from smg_jax._xla.jaxprs import is_trace, opened
from smg_jax._xla.staging import Staged

# From the largest sizes of an operation's inputs to that of its result. The others do not grow.
_GROWTH: dict[str, Callable[..., float]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a + b,
    "mul": lambda a, b: a * b,
    "square": lambda a: a * a,
    "shift_left": lambda a, b: a * np.exp2(b),
}


class _Bound(NamedTuple):
    """The largest size of an integer that is made of constants and of these names of the grid."""

    size: float
    names: frozenset[str] = frozenset()


def may_wrap_around(functions: Iterable[Staged], columns: dict[str, np.ndarray]) -> set[str]:
    """Each function takes a config's numbers first."""
    bounds = [
        _Bound(np.abs(column, dtype=float).max(initial=0), frozenset([name]))
        if column.dtype.kind in "iu"
        else None
        for name, column in sorted(columns.items())
    ]
    if not any(bounds):
        return set()
    traces = [opened(function.operations.trace) for function in functions]
    with np.errstate(over="ignore", invalid="ignore"):
        known = (dict(zip(trace.invars, bounds, strict=False)) for trace in traces)
        return {name for names in map(_too_large, traces, known) for name in names}


def _too_large(trace: core.Jaxpr, known: dict[core.Var, _Bound | None]) -> Iterable[str]:
    limit = np.iinfo(jnp.result_type(int)).max

    def bound_of(value: core.Var | core.Literal) -> _Bound | None:
        if isinstance(value, core.Literal):
            return _Bound(np.abs(value.val, dtype=float).max()) if _is_integer(value) else None
        return known.get(value)

    for equation in trace.eqns:
        given = list(map(bound_of, equation.invars))
        for inner in map(opened, filter(is_trace, jax.tree.leaves(list(equation.params.values())))):
            # An index or constants may come first, so the operands are paired from the end.
            yield from _too_large(inner, dict(zip(inner.invars[::-1], given[::-1], strict=False)))
        integers = [
            bound for x, bound in zip(equation.invars, given, strict=True) if _is_integer(x)
        ]
        if not integers or not all(integers):
            continue
        result = _result(equation, list(filter(None, integers)))
        for output in filter(_is_integer, equation.outvars):
            known[output] = result
            if result.size > limit:
                yield from result.names


def _result(equation: core.JaxprEqn, inputs: list[_Bound]) -> _Bound:
    sizes, name = [np.float64(bound.size) for bound in inputs], equation.primitive.name
    names = frozenset().union(*(bound.names for bound in inputs))
    if name == "integer_pow":
        return _Bound(sizes[0] ** equation.params["y"], names)
    return _Bound(_GROWTH[name](*sizes) if name in _GROWTH else max(sizes), names)


def _is_integer(value: core.Var | core.Literal) -> bool:
    """Booleans count, since JAX raises to a power by selects on the exponent's bits."""
    dtype = getattr(value.aval, "dtype", float)
    return jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_
