"""Reading the traces of `jax.make_jaxpr`."""

from typing import Any

import jax
from jax.extend import core

from smg_jax._xla.fallback import workaround


def opened(trace: Any) -> Any:
    """JAX 0.10 wraps a jaxpr together with its constants, and later releases do not."""
    return trace if isinstance(trace, core.Jaxpr) else trace.jaxpr


def evaluate(trace: Any, constants: list[Any], inputs: list[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(opened(trace), constants, *inputs)


@workaround("staging", lambda _, count: [True] * count)
def used_inputs(trace: Any, count: int) -> list[bool]:
    jaxpr = opened(trace)
    live = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
    return [id(variable) in live for variable in jaxpr.invars[len(jaxpr.invars) - count :]]
