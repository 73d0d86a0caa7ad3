"""Fingerprints of traces: equal only if they compute the same, and None in doubt.

A fingerprint outlives the call, so it must not refer to the trace, or to an array or a function
of the user.
"""

import enum
import functools
import hashlib
import weakref
from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core, random
from jax.extend.backend import backends

from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import Form
from smg_jax._xla.jaxprs import Trace, evaluate, is_trace, opened

# Their rules run only under a caller's transformation, where nothing is cached.
_CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
# Values that are compared as they are. None of them can hold anything of the user's.
_PLAIN_VALUES = (
    *(type(None), int, str, np.dtype, enum.Enum),
    *(jax.sharding.Sharding, jax.sharding.PartitionSpec),
    *(jax.sharding.Mesh, jax.sharding.AbstractMesh),
)


@workaround("staging", lambda *_: None)
def lowered_text(
    trace: Trace,
    constants: list[jax.ShapeDtypeStruct],
    inputs: list[jax.ShapeDtypeStruct],
    form: Form,
) -> Hashable | None:
    """A digest of what JAX would hand to the compiler, for `fit` and under a sweep's vmap."""
    plain = functools.partial(evaluate, trace)

    def mapped(constants: list[jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        return jax.vmap(functools.partial(plain, constants), axis_size=1)([x[None] for x in inputs])

    accelerators = [] if form == "cpu" else [name for name in backends() if name != "cpu"]
    digest = hashlib.sha256()
    for function in plain, mapped:
        traced = jax.jit(function, keep_unused=True).trace(constants, inputs)
        text = traced.lower(lowering_platforms=(next(iter(accelerators), "cpu"),)).as_text()
        # The text shows neither a callback's code, nor a constant that JAX passes in itself.
        arguments = text.partition("@main(")[2].partition("\n")[0].count("%arg")
        if "callback" in text or arguments != len(constants) + len(inputs):
            return None
        digest.update(text.encode())
    return digest.digest()


@workaround("record", lambda _: None)
def whole_record(trace: Trace) -> Hashable | None:
    """A digest of all equations with all their parameters. Lowering takes ten times as long.

    None if a parameter is code, or of any other kind that is not known to be a plain value.
    """
    reader = _Reader()
    try:
        record = reader.jaxpr(opened(trace))
    except _NotComparable:
        return None
    return hashlib.sha256(repr(record).encode()).digest(), tuple(reader.values)


class _NotComparable(Exception):
    pass


class _Reader:
    """Turns a trace into nested lists of numbers and strings.

    A `repr` can leave things out, so a value such as a dtype or a sharding enters by its position
    in `values`, and those are compared with `==`.
    """

    def __init__(self) -> None:
        self.values: dict[Hashable, int] = {}
        self._variables: dict[core.Var, int] = {}

    def jaxpr(self, jaxpr: core.Jaxpr) -> object:
        inputs = self._any([jaxpr.constvars, jaxpr.invars])
        return inputs, list(map(self._equation, jaxpr.eqns)), self._any(jaxpr.outvars)

    def _equation(self, equation: core.JaxprEqn) -> object:
        params = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        operation = self._value(weakref.ref(equation.primitive)), self._value(equation.ctx)
        return operation, self._any([equation.invars, sorted(params.items()), equation.outvars])

    def _any(self, node: object) -> object:
        if isinstance(node, core.Var):
            return self._variables.setdefault(node, len(self._variables)), self._value(node.aval)
        if isinstance(node, core.Literal):
            return _array_digest(node.val), self._value(node.aval)
        if isinstance(node, _PLAIN_VALUES) or type(node).__name__ == "UnspecifiedValue":
            return self._value(node)
        if node is random.threefry_prng_impl:  # Every evaluation makes a key.
            return "threefry"
        if isinstance(node, tuple | list):
            return list(map(self._any, node))
        if is_trace(node):
            constants = list(map(_array_digest, getattr(node, "consts", ())))
            return constants, self.jaxpr(opened(node))
        return _array_digest(node)

    def _value(self, value: Hashable) -> int:
        return self.values.setdefault((type(value), value), len(self.values))


def _array_digest(value: object) -> object:
    is_array = isinstance(value, int | float | complex) or hasattr(value, "__array__")
    if not is_array or jax.dtypes.issubdtype(getattr(value, "dtype", int), jax.dtypes.extended):
        raise _NotComparable
    array = np.asarray(value)
    return str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()
