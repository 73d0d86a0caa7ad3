"""Convolutions in the one layout for which XLA's CPU backend has a quick kernel.

On all releases XLA transposes them into that layout by itself, but not inside a loop. There, those
of each layer's gradient run as naive scalar code, and a small CNN's step takes seven times as long.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from smg_jax._xla.fallback import workaround
from smg_jax._xla.jaxprs import Trace, is_trace, opened

# Inside any other, such as shard_map, a convolution may mean more than we know.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "scan", "while"}


@workaround("convolutions", lambda trace: trace)
def with_quick_convolutions(trace: Trace) -> Trace:
    return _rewritten(trace)


def _rewritten(node: Any) -> Any:
    """Takes a program or any parameter of an operation. Returns the same object if it can."""
    if isinstance(node, core.Jaxpr):
        equations = list(map(_rewritten_equation, node.eqns))
        return node if _are_same(equations, node.eqns) else node.replace(eqns=equations)
    if is_trace(node):
        inner = _rewritten(opened(node))
        return node if inner is opened(node) else node.replace(jaxpr=inner)
    return node


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    params = equation.params
    if equation.primitive is lax.conv_general_dilated_p and params.get("out_sharding") is None:
        function = jax.jit(lambda inputs, kernel: _channels_last(inputs, kernel, params))
        (call,) = jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if equation.primitive.name not in _CALLS:
        return equation
    changed = {name: _rewritten(value) for name, value in params.items()}
    is_same = _are_same(changed.values(), params.values())
    return equation if is_same else equation.replace(params=changed)


def _are_same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _channels_last(inputs: jax.Array, kernel: jax.Array, params: dict[str, Any]) -> jax.Array:
    """The same convolution, computed in the layouts NHWC and HWIO."""
    of_inputs, of_kernel, of_outputs = params["dimension_numbers"]
    last = inputs.ndim - 1
    image = 0, last, *range(1, last)
    layouts = lax.ConvDimensionNumbers(image, (last, last - 1, *range(last - 1)), image)
    outputs = lax.conv_general_dilated_p.bind(
        _moved(inputs, of_inputs, image),
        _moved(kernel, of_kernel, layouts.rhs_spec),
        **params | {"dimension_numbers": layouts},
    )
    return _moved(outputs, image, of_outputs)


def _moved(array: jax.Array, sources: Sequence[int], targets: Sequence[int]) -> jax.Array:
    return lax.transpose(array, [sources[i] for i in np.argsort(targets)])
