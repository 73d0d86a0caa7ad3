"""Whether two traces compute the same. In doubt, they do not."""

import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from smg_jax._xla.fallback import workaround
from smg_jax._xla.jaxprs import evaluate, opened

# All that a record leaves out: places in the source, and the rules of derivatives. Those run only
# under a transformation, where nothing is cached.
_PLACES = {"source_info", "debug_info", "_debug_info"}
_CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}


@workaround("staging", lambda *_: None)
def lowered_text(trace: Any, constants: list[Any], inputs: list[Any]) -> Hashable | None:
    """A digest of what JAX would hand to the compiler, for `fit` and under a sweep's vmap."""

    def mapped(constants: Any, inputs: Any) -> Any:
        return jax.vmap(functools.partial(plain, constants), axis_size=1)([x[None] for x in inputs])

    plain, digest = functools.partial(evaluate, trace), hashlib.sha256()
    for function in plain, mapped:
        traced = jax.jit(function, keep_unused=True).trace(constants, inputs)
        text = traced.lower(lowering_platforms=(jax.default_backend(),)).as_text()
        # The text shows neither a callback's code, nor a constant that JAX passes in itself.
        arguments = text.partition("@main(")[2].partition("\n")[0].count("%arg")
        if "callback" in text or arguments != len(constants) + len(inputs):
            return None
        digest.update(text.encode())
    return digest.digest()


@workaround("record", lambda _: None)
def whole_record(trace: Any) -> Hashable | None:
    """Every field of every equation, known to us or not. Lowering takes ten times as long.

    None if the trace holds code, or anything else that cannot be compared.
    """
    numbers: dict[Any, int] = {}

    def record(node: Any) -> Any:
        if isinstance(node, core.Var):
            return numbers.setdefault(node, len(numbers)), node.aval
        if isinstance(node, tuple | list):
            return type(node), *map(record, node)
        if isinstance(node, dict):
            return tuple((name, record(x)) for name, x in node.items() if name not in _PLACES)
        if isinstance(node, core.JaxprEqn) and node.primitive.name in _CUSTOM_DERIVATIVES:
            node = node.replace(params={"call_jaxpr": node.params["call_jaxpr"]})
        if isinstance(node, core.JaxprEqn | core.Literal) or hasattr(node, "eqns"):
            return record(node.__getstate__())
        if isinstance(node, float | complex) or hasattr(node, "__array__"):
            array = np.asarray(node)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if callable(node) and not isinstance(node, jax.sharding.Mesh):
            raise TypeError
        return type(node), frozenset(node) if isinstance(node, set) else node

    jaxpr = opened(trace)
    try:
        hash(result := record((jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)))
    except TypeError:
        return None
    return result
