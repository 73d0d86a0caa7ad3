"""Compiles a loop of small operations into one CPU kernel on JAX 0.10.

XLA's CPU runtime launches each operation of a loop's body apart, at some tens of nanoseconds
each, which is most of the cost of a step on one example. JAX 0.12 compiles such loops whole. JAX
0.10 does so only if they touch under a kilobyte, by putting an attribute on a call. We set that
attribute ourselves, on that release alone.

It is undocumented, and the emitter behind it rejects scatters, sorts, collectives and library
calls. So only programs made of operations known to work get it. The rest run as ordinary loops,
with the same results to rounding.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from smg_jax._base.types import PyTree, Shapes, Tree
from smg_jax._xla import variance
from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import by_form, cpu_devices
from smg_jax._xla.jaxprs import evaluate, has_vector_operand, opened

# From this size on, XLA gives a reduction to a library.
_REDUCTION_LIMIT = 4096
# Beyond this size launches no longer matter, and XLA's threads start to pay.
_ARITHMETIC_LIMIT = 16384

_DTYPES = {"bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64"}
_CALLS = {"scan", "while", "cond", "jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}
_SLICING = {"dynamic_slice", "dynamic_update_slice"}
_REDUCTIONS = {"reduce", "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_ARITHMETIC = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "sqrt", "rsqrt"),
    *("pow", "integer_pow", "square", "floor", "ceil", "is_finite", "select_n", "stop_gradient"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "convert_element_type"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "pad", "concatenate"),
    *("iota", "split", "stack", "unstack", "copy", "bitcast_convert_type"),
    "reduce_precision",
}


@workaround("one_kernel", lambda function, *args: function(*args))
def one_kernel(function: Callable[..., Tree], *args: PyTree) -> Tree:
    """Returns `function(*args)`, computed by one kernel where that is safe and quicker."""
    if not _enabled():
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _run(opened(traced), list(traced.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def scan(
    body: Callable[[Tree, PyTree], tuple[Tree, PyTree]], carry: Tree, items: PyTree
) -> tuple[Tree, PyTree]:
    """`jax.lax.scan`, as one kernel where possible."""
    return one_kernel(functools.partial(variance.scan, body), carry, items)


def count_up(
    stop: jax.Array | np.int32, body: Callable[[jax.Array, Tree], Tree], carry: Tree
) -> Tree:
    """`jax.lax.fori_loop` from 0, as one kernel where possible."""

    def turn(i: jax.Array, carry: Tree) -> Tree:
        return body(jnp.asarray(i, stop.dtype), carry)  # JAX drops the dtype of a known `stop`.

    return one_kernel(functools.partial(jax.lax.fori_loop, stop.dtype.type(0), stop, turn), carry)


def _enabled() -> bool:
    # With several devices the partitioner might put collectives into the loop.
    return jax.__version_info__[:2] == (0, 10) and len(cpu_devices()) == 1


def _run(jaxpr: core.Jaxpr, constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
    def plain(constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
        return evaluate(jaxpr, constants, leaves)

    inputs = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    if jaxpr.effects or not all(map(_is_supported_array, inputs)) or not _is_supported(jaxpr):
        return plain(constants, leaves)

    @jax.custom_batching.custom_vmap
    def marked(*operands: list[jax.Array]) -> list[jax.Array]:
        return by_form(lambda: _marked_call(plain)(*operands), lambda: plain(*operands))

    # vmap and differentiation rewrite the operations, so the verdict above no longer holds.
    @marked.def_vmap
    def batch(
        size: int, batched: list[list[bool]], *operands: list[jax.Array]
    ) -> tuple[list[jax.Array], list[bool]]:
        axes = tuple([0 if flag else None for flag in flags] for flags in batched)
        results = one_kernel(jax.vmap(plain, axes, axis_size=size), *operands)
        return results, [True] * len(results)

    differentiable = jax.custom_jvp(lambda *operands: marked(*operands))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return differentiable(constants, leaves)


def _marked_call(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The emitter aborts the process on an argument that optimisation has left unused.

    So each argument is read once more for a spare result. One barrier hides which arguments are
    constant, and the other keeps the spares from being dropped.
    """
    # JAX 0.10 defines it here, and no other release comes this way.
    from jax.experimental.scheduling_groups import xla_metadata_call

    def with_spares(*operands: list[jax.Array]) -> tuple[Tree, list[jax.Array]]:
        return function(*operands), [x.ravel()[0] for x in jax.tree.leaves(operands)]

    call = xla_metadata_call(with_spares, xla_cpu_small_call="true", inlineable="false")
    barrier = jax.lax.optimization_barrier
    return lambda *operands: barrier(call(*barrier(operands)))[0]


def _is_supported(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_supported_operation, jaxpr.eqns))


def _is_supported_array(array: Shapes) -> bool:
    return str(getattr(array, "dtype", None)) in _DTYPES and array.size > 0


def _is_supported_operation(equation: core.JaxprEqn) -> bool:
    arrays: list[Shapes] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(map(_is_supported_array, arrays)):
        return False
    name, size = equation.primitive.name, max((array.size for array in arrays), default=0)
    if not all(map(_is_supported, core.jaxprs_in_params(equation.params))):
        return False
    if name in _CALLS:
        return True
    if name in _REDUCTIONS:
        return size < _REDUCTION_LIMIT
    if name == "dot_general":
        is_simple = arrays[0].dtype == arrays[1].dtype and has_vector_operand(equation)
        return size < _REDUCTION_LIMIT and is_simple  # XLA gives the others to a library.
    return name in _SLICING or (name in _ARITHMETIC and size <= _ARITHMETIC_LIMIT)
