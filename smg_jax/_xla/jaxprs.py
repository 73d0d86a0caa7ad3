"""Reading the traces of `jax.make_jaxpr`."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
from jax.extend import core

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


@workaround("staging", lambda _, count: [True] * count)
def used_inputs(trace: Trace, count: int) -> list[bool]:
    jaxpr = opened(trace)
    live = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
    return [id(variable) in live for variable in jaxpr.invars[len(jaxpr.invars) - count :]]
