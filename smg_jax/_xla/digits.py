"""Keeps a float32 product with a vector exact, however it is mapped.

A GPU computes such a product in float32. `vmap` turns it into a product of matrices, which by
default gets only the three digits of TF32, and on a TPU those of bfloat16.
"""

from jax import lax
from jax.extend import core

from smg_jax._xla.jaxprs import Trace, has_vector_operand, operands, rewritten

_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def with_exact_vector_products(trace: Trace) -> Trace:
    """Products of two matrices stay as they are, and so does a precision that the user chose."""
    return rewritten(trace, _exact, lambda name: name != "pallas_call")


def _exact(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive is not lax.dot_general_p or equation.params["precision"] is not None:
        return equation
    is_single = any(x.dtype in ("float32", "complex64") for x in operands(equation))
    if not is_single or not has_vector_operand(equation):
        return equation
    return equation.replace(params=equation.params | {"precision": _HIGHEST})
