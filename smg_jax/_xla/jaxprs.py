"""Reading the traces of `jax.make_jaxpr`."""

from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import jax
import numpy as np
from jax.extend import core

from smg_jax._base.types import Array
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
