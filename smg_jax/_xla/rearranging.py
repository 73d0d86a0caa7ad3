"""Cuts and joins arrays with NumPy if they are in the host's memory anyway.

XLA compiles a program for each shape, which on all releases slows a first search.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.meshes import ambient_mesh
from smg_jax._base.types import Shapes, Tree
from smg_jax._xla.fallback import is_on
from smg_jax._xla.forms import form_at
from smg_jax._xla.programs import call_compiled, split_arrays


def rearranged(function: Callable[..., Tree], *args: object, like: Shapes) -> Tree:
    """`call_compiled`, for a function that also works on NumPy's arrays."""
    arrays, merge = split_arrays(args)
    is_plain = is_on("rearranging") and form_at(None, arrays) == "cpu" and ambient_mesh() is None
    if not is_plain or not all(map(_is_free_to_move, jax.tree.leaves(args))):
        return call_compiled(function, *args, like=like)
    return jax.device_put(function(*merge(list(map(np.asarray, arrays)))))


def _is_free_to_move(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array):
        return not isinstance(leaf, jax.sharding.Mesh)
    return not leaf.committed and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
