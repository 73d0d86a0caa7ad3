"""Convolutions in the one layout for which XLA's CPU backend has a quick kernel.

On all releases XLA transposes them into that layout by itself, but not inside a loop. There, those
of each layer's gradient run as naive scalar code, and a small CNN's step takes seven times as long.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from smg_jax._xla.fallback import workaround
from smg_jax._xla.jaxprs import Trace, operands, rewritten

# Inside any other, such as shard_map, a convolution may mean more than we know.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "scan", "while"}


@workaround("convolutions", lambda trace: trace)
def with_quick_convolutions(trace: Trace) -> Trace:
    return rewritten(trace, _quick_convolution, _CALLS.__contains__)


def _quick_convolution(equation: core.JaxprEqn) -> core.JaxprEqn:
    params = equation.params
    if (
        equation.primitive is not lax.conv_general_dilated_p
        or params.get("out_sharding") is not None
    ):
        return equation
    function = jax.jit(lambda inputs, kernel: _channels_last(inputs, kernel, params))
    (call,) = jax.make_jaxpr(function)(*operands(equation)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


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
