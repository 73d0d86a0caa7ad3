"""A user's function as what it traces to.

`jax.jit` knows a function by its identity, on all releases. It misses a change in a variable that
the function reads, and compiles an equal function again. So we trace at every call, and know a
function by its trace. Arrays that it closes over become arguments.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax._base.settings import setting
from smg_jax._xla.convolutions import with_quick_convolutions
from smg_jax._xla.fallback import is_on
from smg_jax._xla.identity import lowered_text, whole_record
from smg_jax._xla.jaxprs import evaluate, used_inputs


@dataclasses.dataclass(eq=False)
class Operations:
    """One trace of `function`."""

    function: Callable[..., Any]
    trace: Any
    examples: Any
    shapes: Any
    mesh: jax.sharding.AbstractMesh

    @functools.cached_property
    def stands_in(self) -> bool:
        """A debugger wants to see values, and under shard_map a trace is tied to its variance."""
        wanted = is_on("staging") and not setting("jax_disable_jit") and not self.mesh.manual_axes
        return wanted and hasattr(jax.core, "eval_jaxpr")

    @functools.cached_property
    def identity(self) -> Hashable | None:
        """Equal only for the same computation. None if that cannot be shown."""
        if not self.stands_in or self.trace.effects:
            return None
        leaves, form = jax.tree.flatten((self.examples, self.shapes))
        inputs = shapes_of(list(self.trace.consts)), jax.tree.leaves(self.examples)
        with jax.sharding.use_abstract_mesh(self.mesh):
            found = whole_record(self.trace) or lowered_text(self.trace, *inputs)
        return found and (found, form, *leaves)


class Staged(NamedTuple):
    """A function of arguments of one shape, as a pytree."""

    constants: list[Any]
    operations: Operations

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of its results."""
        return self.operations.shapes

    def __call__(self, *args: Any) -> Any:
        if not self.operations.stands_in:
            return self.operations.function(*args)
        trace = with_quick_convolutions(self.operations.trace)
        results = evaluate(trace, self.constants, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def uses(self) -> list[bool]:
        """For each leaf of the arguments, whether a result may depend on it."""
        return used_inputs(self.operations.trace, len(jax.tree.leaves(self.operations.examples)))


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Traces `function` afresh, for arguments shaped like `examples`."""
    examples, mesh = shapes_of(examples), jax.sharding.get_abstract_mesh()
    trace, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    # Copies, since JAX reuses its conversion of a NumPy array even if the array has changed.
    constants = [x if isinstance(x, jax.Array | jax.Ref) else np.array(x) for x in trace.consts]
    return Staged(constants, Operations(function, trace, examples, shapes_of(shapes), mesh))


def shapes_of(tree: Any, *, without_axes: int = 0) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape[without_axes:], dtype)

    return jax.tree.map(shape, tree)
