"""A user's function as what it traces to.

`jax.jit` knows a function by its identity, on all releases. It misses a change in a variable that
the function reads, and compiles an equal function again. So we trace at every call, which takes
milliseconds, and know a program by its operations. Arrays that it closes over become arguments.
"""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from smg_jax._base.checks import is_real, is_traced
from smg_jax._base.settings import setting
from smg_jax._xla.convolutions import with_quick_convolutions

# The rules are new closures at each trace, and show in the traced gradient anyway.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_inner: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Operations:
    """Equal if they compute the same."""

    fingerprint: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    shapes: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A function of arguments of one shape, as a pytree."""

    constants: list[Any]
    original: Callable[..., Any] | None  # Set where the trace cannot stand in for the function.
    operations: Operations = dataclasses.field(metadata={"static": True})

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of its results."""
        return self.operations.shapes

    @property
    def has_effects(self) -> bool:
        return bool(self.operations.jaxpr.effects)

    def __call__(self, *args: Any) -> Any:
        if self.original is not None:
            return self.original(*args)
        jaxpr, leaves = with_quick_convolutions(self.operations.jaxpr), jax.tree.leaves(args)
        results = jax.core.eval_jaxpr(jaxpr, [], *self.constants, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def equals(self, other: "Staged") -> bool:
        """Whether both are known to compute the same."""
        pairs = zip(self.constants, other.constants, strict=False)
        if self.operations != other.operations or is_traced((self, other)):
            return False
        return all(a is b or bool((a == b).all()) for a, b in pairs)

    def uses(self) -> list[bool]:
        """For each leaf of the arguments, whether a result depends on it."""
        jaxpr = self.operations.jaxpr
        live = set(map(id, jaxpr.outvars))
        for equation in reversed(jaxpr.eqns):
            if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
                live.update(map(id, equation.invars))
        return [id(variable) in live for variable in jaxpr.invars[len(self.constants) :]]


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Traces `function` afresh, for arguments shaped like `examples`."""
    examples = shapes_of(examples)
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    shapes = shapes_of(shapes)
    fingerprint = _of_jaxpr(traced.jaxpr), jax.tree.structure((examples, shapes))
    operations = Operations(fingerprint, _detached(traced.jaxpr), shapes)
    constants = list(map(_as_argument, traced.consts))
    # A debugger wants to see values, and under shard_map a trace is tied to its variance.
    if setting("jax_disable_jit") or jax.sharding.get_abstract_mesh().manual_axes:
        return Staged(constants, lambda *args: function(*args), operations)
    return Staged(constants, None, operations)


def stage_known(identity: Hashable | None, function: Callable[..., Any], *examples: Any) -> Staged:
    """As `stage`, but an `identity` promises that the function is the same as before."""
    if identity is None:
        return stage(function, *examples)
    leaves, structure = jax.tree.flatten(shapes_of(examples))
    # jit traces the probe again exactly when a setting or a mesh could change a trace.
    kept = _place_for(identity, structure, tuple(leaves), _probe.trace().jaxpr)
    staged = kept[0] if kept else stage(function, *examples)
    kept[:] = [staged] if staged.original is None else []
    return staged


@functools.lru_cache(256)
def _place_for(*key: Hashable) -> list[Staged]:
    return []


@jax.jit
def _probe() -> None:
    pass


def shapes_of(tree: Any, *, without_axes: int = 0) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[without_axes:], dtype)

    return jax.tree.map(shape, tree)


def _as_argument(value: Any) -> Any:
    return value if isinstance(value, jax.Array | jax.Ref) else np.array(value)


def _detached(jaxpr: Any) -> Any:
    """The same, with its constants as first arguments, and with copies of its literals.

    JAX reuses its conversion of a NumPy array for as long as that lives, even if the array changes.
    """

    def copy(atom: Any) -> Any:
        array = atom.aval
        if isinstance(atom, core.Literal) and not array.weak_type and is_real(array.dtype):
            return core.Literal(np.array(atom.val, array.dtype), array)
        return atom

    return jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        outvars=list(map(copy, jaxpr.outvars)),
        eqns=[eqn.replace(invars=list(map(copy, eqn.invars))) for eqn in jaxpr.eqns],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def _of_jaxpr(jaxpr: Any) -> tuple[Hashable, ...]:
    numbers: dict[int, int] = {}

    def define(variable: Any) -> Hashable:
        numbers[id(variable)] = len(numbers)
        return variable.aval

    def use(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[id(atom)]

    parts: list[Hashable] = [tuple(map(define, (*jaxpr.constvars, *jaxpr.invars)))]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        inputs, outputs = tuple(map(use, equation.invars)), tuple(map(define, equation.outvars))
        parts.append((equation.primitive, _of_value(params), inputs, outputs))
    return *parts, tuple(map(use, jaxpr.outvars))


def _of_inner_jaxpr(jaxpr: Any) -> Hashable:
    """A jitted function brings the same object at every trace."""
    if jaxpr not in _inner:
        _inner[jaxpr] = _Hashed(_of_jaxpr(jaxpr))
    return _inner[jaxpr]


class _Hashed(tuple[Any, ...]):
    """A tuple that walks its items for a hash only once."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


def _of_value(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        constants = tuple(_of_value(_as_argument(c)) for c in value.consts)
        return _of_inner_jaxpr(value.jaxpr), constants
    if isinstance(value, core.Jaxpr):
        return _of_inner_jaxpr(value)
    if isinstance(value, dict):
        return tuple((name, _of_value(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_of_value, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        # A JAX array never changes, and the cached trace keeps its id from being used again.
        return id(value) if isinstance(value, jax.Array) else object()
    return value
