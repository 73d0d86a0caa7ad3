"""A user's function as what it traces to.

`jax.jit` knows a function by its identity, on all releases. It misses a change in a variable that
the function reads, and compiles an equal function again. So we trace at every call, and know a
function by its trace. Arrays that it closes over become arguments.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from smg_jax._base.checks import setting
from smg_jax._base.types import Array, PyTree, Shapes
from smg_jax._xla.convolutions import with_quick_convolutions
from smg_jax._xla.digits import with_exact_vector_products
from smg_jax._xla.fallback import is_on
from smg_jax._xla.forms import Form, known_form
from smg_jax._xla.identity import lowered_text, whole_record
from smg_jax._xla.jaxprs import (
    Trace,
    count_numbers,
    equations,
    evaluate,
    holds_arrays,
    inputs_behind,
)
from smg_jax._xla.snapshots import snapshot

Results = TypeVar("Results")


@dataclasses.dataclass(eq=False)
class Operations:
    """One trace of `function`, with the shapes of its arguments and results."""

    function: Callable[..., PyTree]
    trace: Trace
    arguments: Shapes
    results: Shapes
    mesh: AbstractMesh
    debug_nans: bool
    form: Form

    @functools.cached_property
    def stands_in(self) -> bool:
        """Whether to run the trace in place of the function.

        A debugger wants to see values, and under shard_map a trace is tied to its variance.
        """
        wanted = is_on("staging") and not setting("jax_disable_jit") and not self.mesh.manual_axes
        return wanted and hasattr(jax.core, "eval_jaxpr")

    @functools.cached_property
    def fingerprint(self) -> Hashable | None:
        """Equal only for the same computation. None if that cannot be shown.

        Also None if a compiled program would hold an array of the user's, and so must not be kept.
        """
        if not self.stands_in or self.trace.effects or holds_arrays(self.trace):
            return None
        constants = _with_shardings(list(self.trace.consts), self.mesh)
        inputs = jax.tree.leaves(self.arguments)
        with jax.sharding.use_abstract_mesh(self.mesh):
            found = whole_record(self.trace) or lowered_text(
                self.trace, constants, inputs, self.form
            )
        return found and (found, repr(jax.tree.structure((self.arguments, self.results))))


class Staged(NamedTuple, Generic[Results]):
    """A function of arguments of one shape, as a pytree. `constants` are what it closes over."""

    constants: list[PyTree]
    operations: Operations

    @property
    def shapes(self) -> Results:
        """Its results, with a shape and dtype in place of each array."""
        return self.operations.results

    @property
    def has_effects(self) -> bool:
        """Whether a call does more than return, as with `jax.debug.print`."""
        return bool(self.operations.trace.effects)

    @property
    def numbers(self) -> int:
        """A bound on those that a call holds."""
        return count_numbers(self.operations.trace)

    @property
    def wraps_keys(self) -> bool:
        """Whether it takes plain words for a key, as from `jax.random.PRNGKey`."""
        return any(x.primitive.name == "random_wrap" for x in equations(self.operations.trace))

    @property
    def calls_back(self) -> bool:
        """Whether it runs Python on the host, with an effect or without."""
        names = (x.primitive.name for x in equations(self.operations.trace))
        return self.has_effects or any("callback" in name for name in names)

    def resolution(self, size: int | None = None) -> float:
        """That of the coarsest floats that it computes, or of those in arrays of one `size`."""
        arrays: list[Shapes] = [
            x.aval for step in equations(self.operations.trace) for x in step.outvars
        ]
        dtypes = {x.dtype for x in arrays if hasattr(x, "dtype") and size in (None, x.size)}
        floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    def __call__(self, *args: PyTree) -> Results:
        operations, mesh = self.operations, self.operations.mesh
        if not _is_explicit(mesh) or mesh == jax.sharding.get_abstract_mesh():
            return self._evaluate(self.constants, args)
        # Our programs run with automatic axes, and this function was traced with explicit ones.
        inputs = _with_shardings(list(operations.trace.consts), mesh), operations.arguments
        specs = jax.tree.map(lambda shape: shape.sharding.spec, inputs)
        explicit = jax.sharding.explicit_axes(
            self._evaluate, axes=mesh.explicit_axes, in_sharding=specs
        )
        return explicit(self.constants, args)

    def _evaluate(self, constants: list[PyTree], args: tuple[PyTree, ...]) -> Results:
        operations = self.operations
        is_for_cpu = known_form() == "cpu"
        rewrite = with_quick_convolutions if is_for_cpu else with_exact_vector_products
        if operations.stands_in:
            results = evaluate(rewrite(operations.trace), constants, jax.tree.leaves(args))
        else:
            # Our programs turn this check off, but the user's own code must have it.
            with jax.debug_nans(operations.debug_nans):
                if is_for_cpu or setting("jax_disable_jit"):
                    return operations.function(*args)
                trace = jax.make_jaxpr(lambda: operations.function(*args))()
            results = core.jaxpr_as_fun(rewrite(trace))()
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def uses_for(self, part: Callable[[Results], PyTree]) -> PyTree:
        """The arguments, with a flag for each leaf: whether `part(results)` may depend on it."""
        results, result_structure = jax.tree.flatten(self.shapes)
        arguments, argument_structure = jax.tree.flatten(self.operations.arguments)
        numbers = range(len(results))
        wanted = set(jax.tree.leaves(part(jax.tree.unflatten(result_structure, numbers))))
        marks = [number in wanted for number in numbers]
        used = inputs_behind(self.operations.trace, marks, len(arguments))
        return jax.tree.unflatten(argument_structure, used)


def stage(function: Callable[..., Results], *examples: PyTree) -> Staged[Results]:
    """Traces `function` afresh, for arguments shaped like `examples`."""
    mesh = jax.sharding.get_abstract_mesh()
    arguments = _with_shardings(examples, mesh)
    # A new lambda, since JAX would reuse its trace of a function that it has seen.
    trace, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*arguments)
    constants = [x if isinstance(x, jax.Array | jax.Ref) else snapshot(x) for x in trace.consts]
    operations = Operations(
        function,
        trace,
        arguments,
        shapes_of(results),
        mesh,
        setting("jax_debug_nans"),
        known_form(),
    )
    return Staged(constants, operations)


def shapes_of(tree: PyTree, *, without_axes: int = 0) -> Shapes:
    def shape(leaf: Array) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[without_axes:], dtype)

    return jax.tree.map(shape, tree)


def have_one_form(trees: Sequence[PyTree], *, without_axes: int = 0) -> bool:
    first, *others = (jax.tree.flatten(shapes_of(t, without_axes=without_axes)) for t in trees)
    return all(form == first for form in others)


def _with_shardings(tree: PyTree, mesh: AbstractMesh) -> Shapes:
    """The tree's shapes. With explicit axes, an array's sharding is a part of its type."""
    if not _is_explicit(mesh):
        return shapes_of(tree)

    def typed(leaf: Array, shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        sharding = jax.typeof(leaf).sharding
        spec = sharding.spec if sharding.mesh == mesh else PartitionSpec()
        return shape.update(sharding=NamedSharding(mesh, spec))

    return jax.tree.map(typed, tree, shapes_of(tree))


def _is_explicit(mesh: AbstractMesh) -> bool:
    return bool(mesh.explicit_axes) and not mesh.manual_axes
