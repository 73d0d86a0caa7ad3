"""Reading and rewriting the traces of `jax.make_jaxpr`."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeGuard

import jax
import numpy as np
from jax.extend import core

from smg_jax._base.types import Array, Shapes
from smg_jax._xla.fallback import workaround

Trace: TypeAlias = "core.ClosedJaxpr"
AnyTrace: TypeAlias = "core.ClosedJaxpr | core.Jaxpr"


def is_trace(node: object) -> TypeGuard[AnyTrace]:
    return hasattr(node, "eqns")


def opened(trace: AnyTrace) -> core.Jaxpr:
    """JAX 0.10 wraps a jaxpr together with its constants, and later releases do not."""
    return trace if isinstance(trace, core.Jaxpr) else trace.jaxpr


def evaluate(
    trace: AnyTrace, constants: Sequence[Array], inputs: Sequence[Array]
) -> list[jax.Array]:
    return jax.core.eval_jaxpr(opened(trace), constants, *inputs)


def equations(trace: AnyTrace) -> Iterator[core.JaxprEqn]:
    """All of them, also those inside calls, loops and branches."""
    for equation in opened(trace).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def count_numbers(trace: AnyTrace) -> int:
    """Those that it takes and computes. A loop's count once."""
    arrays = itertools.chain(opened(trace).invars, *(x.outvars for x in equations(trace)))
    return sum(getattr(array.aval, "size", 0) for array in arrays)


def rewritten(
    trace: Trace, change: Callable[[core.JaxprEqn], core.JaxprEqn], enters: Callable[[str], bool]
) -> Trace:
    """Applies `change` to each equation, and inside each operation whose name it `enters`."""

    def of_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        if enters(equation.primitive.name):
            params = {name: of_node(value) for name, value in equation.params.items()}
            if any(params[name] is not value for name, value in equation.params.items()):
                equation = equation.replace(params=params)
        return change(equation)

    def of_node(node: Any) -> Any:
        """Returns the same object if it can, since JAX's caches know a trace by its identity."""
        if isinstance(node, core.Jaxpr):
            new = list(map(of_equation, node.eqns))
            return node if all(map(operator.is_, new, node.eqns)) else node.replace(eqns=new)
        if is_trace(node):
            inner = of_node(opened(node))
            return node if inner is opened(node) else node.replace(jaxpr=inner)
        if isinstance(node, tuple) and any(map(is_trace, node)):
            parts = tuple(map(of_node, node))
            return (
                node
                if all(map(operator.is_, parts, node))
                else getattr(node, "_make", tuple)(parts)
            )
        return node

    return of_node(trace)


def operands(equation: core.JaxprEqn) -> list[Shapes]:
    return [atom.aval for atom in equation.invars]


def has_vector_operand(product: core.JaxprEqn) -> bool:
    """Whether a `dot_general` is an inner, outer or matrix-vector product, or a batch of such."""
    left, right = operands(product)
    (summed_axes, _), (batch_axes, _) = product.params["dimension_numbers"]
    summed = math.prod(left.shape[axis] for axis in summed_axes)
    shared = summed * math.prod(left.shape[axis] for axis in batch_axes)
    return summed == 1 or shared in (left.size, right.size)


@workaround("staging", lambda _, results, count: [True] * count)
def inputs_behind(trace: Trace, results: list[bool], count: int) -> list[bool]:
    """For each of the last `count` inputs, whether one of the marked results may depend on it."""
    from jax.interpreters import partial_eval  # Here, so that a JAX without it costs only this.

    _, used = partial_eval.dce_jaxpr(opened(trace), results)
    return used[len(used) - count :]


@workaround("staging", lambda _: True)
def holds_arrays(trace: AnyTrace) -> bool:
    """Whether arrays are built into it, as those that a `jax.jit` inside it closes over are."""
    for equation in opened(trace).eqns:
        if any(isinstance(x, core.Literal) and np.ndim(x.val) for x in equation.invars):
            return True
        for inner in jax.tree.leaves(list(equation.params.values())):
            if is_trace(inner) and (len(getattr(inner, "consts", ())) or holds_arrays(inner)):
                return True
    return False
