"""Reading the traces of `jax.make_jaxpr`."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from smg_jax._base.types import Array
from smg_jax._xla.fallback import workaround

Trace: TypeAlias = core.ClosedJaxpr


def opened(trace: Trace | core.Jaxpr) -> core.Jaxpr:
    """JAX 0.10 wraps a jaxpr together with its constants, and later releases do not."""
    return trace if isinstance(trace, core.Jaxpr) else trace.jaxpr


def evaluate(
    trace: Trace | core.Jaxpr, constants: Sequence[Array], inputs: Sequence[Array]
) -> list[jax.Array]:
    return jax.core.eval_jaxpr(opened(trace), constants, *inputs)


@workaround("staging", lambda _, results, count: [True] * count)
def inputs_behind(trace: Trace, results: list[bool], count: int) -> list[bool]:
    """For each of the last `count` inputs, whether one of the marked results may depend on it."""
    _, used = partial_eval.dce_jaxpr(opened(trace), results)
    return used[len(used) - count :]


@workaround("staging", lambda _: True)
def holds_arrays(trace: Trace | core.Jaxpr) -> bool:
    """Whether arrays are built into it, as those that a `jax.jit` inside it closes over are."""
    for equation in opened(trace).eqns:
        if any(isinstance(x, core.Literal) and np.ndim(x.val) for x in equation.invars):
            return True
        for inner in jax.tree.leaves(list(equation.params.values())):
            is_trace = isinstance(inner, core.Jaxpr | core.ClosedJaxpr)
            if is_trace and (len(getattr(inner, "consts", ())) or holds_arrays(inner)):
                return True
    return False
