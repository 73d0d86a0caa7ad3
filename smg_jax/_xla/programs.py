"""`jax.jit` for arguments that mix arrays and options, with a cache that cannot go stale.

Between calls the cache holds executables and fingerprints, and nothing else. A jitted function
would keep its trace, and with that the user's arrays. Worse, while a trace is alive JAX reuses its
conversion of each float64 NumPy array in it, even after the array has changed.

The cache is also small, since each executable holds memory mappings, of which a process has only
so many.
"""

import collections
import contextlib
import functools
import hashlib
import threading
import traceback
import types
from collections.abc import Callable, Hashable
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np

from smg_jax._base.checks import is_transformed, setting
from smg_jax._base.types import Array, PyTree, Shapes, Tree
from smg_jax._xla.fallback import workaround
from smg_jax._xla.forms import Form, known_form
from smg_jax._xla.staging import Operations

Results = TypeVar("Results")

_CAPACITY = 64
_PLACES = jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.Device
_VALUES = str, int, float, complex, np.dtype, *_PLACES
_executables: collections.OrderedDict[Hashable, jax.stages.Compiled] = collections.OrderedDict()
_lock = threading.Lock()
Arguments = ParamSpec("Arguments")


class Program(Generic[Results]):
    """`function(*fixed, *others)` under jit, for use within one call of the library.

    The arrays in `fixed` are traced, and its other leaves are static. Call the program with
    `arrays`, placed as you like, and then the `others`, which hold arrays alone. The first of
    those is donated.

    `like` is any tree with the structure of the results. An executable cannot remember that, since
    a tree's structure may hold a user's functions. `form` decides the compiler's options.
    """

    def __init__(
        self, function: Callable[..., Results], *fixed: object, like: Shapes, form: Form = None
    ) -> None:
        self.arrays, self._merge = split_arrays(fixed)
        self._function = function
        self._form = form
        self._structure = jax.tree.structure(like)
        is_plain_call = not is_transformed(self.arrays) and not setting("jax_disable_jit")
        self._fingerprint = _fingerprint((function, fixed)) if is_plain_call else None
        self._jitted: jax.stages.Wrapped | None = None

    @property
    def is_cached(self) -> bool:
        return self._fingerprint is not None

    def __call__(self, arrays: list[Array], *others: PyTree) -> Results:
        return self.bound(arrays, *others)()

    def bound(self, arrays: list[Array], *others: PyTree) -> Callable[[], Results]:
        """The call with these arguments, to be made later. A cached program is compiled now."""
        run = self.compile(arrays, *others) if self.is_cached else self._jit(others)

        # Results hold NaN for epochs that did not run. The driver looks for real ones.
        @jax.debug_nans(False)
        def call() -> Results:
            return jax.tree.unflatten(self._structure, run(arrays, *map(jax.tree.leaves, others)))

        return call

    @jax.debug_nans(False)
    def compile(self, arrays: list[Array], *others: PyTree) -> jax.stages.Compiled:
        def build() -> jax.stages.Compiled:
            return self._jit(others).lower(arrays, *map(jax.tree.leaves, others)).compile()

        if not self.is_cached:
            return build()
        return _cached((self._fingerprint, _signature((arrays, others)), _settings()), build)

    def _jit(self, others: tuple[PyTree, ...]) -> jax.stages.Wrapped:
        if self._jitted is None:
            options = _fewer_copies() if self._form == "cpu" else {}
            structure = jax.tree.structure(others)
            self._jitted = _flat_jit(self._function, self._merge, structure, options)
        return self._jitted


def call_compiled(function: Callable[..., Results], *args: object, like: Shapes) -> Results:
    """Calls `function(*args)` as a `Program`."""
    program = Program(function, *args, like=like)
    return program(program.arrays)


def split_arrays(tree: Tree) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """The tree's arrays, and a function that rebuilds it around others."""
    leaves, structure = jax.tree.flatten(tree)
    statics = [None if _is_array(leaf) else leaf for leaf in leaves]

    def merge(arrays: list[Array]) -> Tree:
        remaining = iter(arrays)
        return jax.tree.unflatten(structure, [next(remaining) if x is None else x for x in statics])

    return list(filter(_is_array, leaves)), merge


def are_equal(first: object, second: object) -> bool:
    """Whether two trees of arrays, options and staged functions are known to be the same."""
    if is_transformed((first, second)):
        return False
    if (fingerprint := _fingerprint(first)) is None or fingerprint != _fingerprint(second):
        return False
    pairs = zip(split_arrays(first)[0], split_arrays(second)[0], strict=True)
    return all(a is b or bool((a == b).all()) for a, b in pairs)


def _flat_jit(
    function: Callable[..., PyTree],
    merge: Callable[[list[Array]], tuple[object, ...]],
    others: jax.tree_util.PyTreeDef,
    options: dict[str, bool],
) -> jax.stages.Wrapped:
    """Takes and returns lists of arrays."""

    def program(arrays: list[Array], *leaves: list[Array]) -> list[jax.Array]:
        rebuilt = jax.tree.unflatten(others, jax.tree.leaves(leaves))
        return jax.tree.leaves(function(*merge(arrays), *rebuilt))

    program.__name__ = function.__name__
    return jax.jit(program, donate_argnums=1 if others.children() else (), compiler_options=options)


@workaround("fewer_copies", dict)
@functools.cache
def _fewer_copies() -> dict[str, bool]:
    """Else XLA's CPU backend copies the solver's weights at each entry. It may refuse this."""
    options = {"xla_cpu_copy_insertion_use_region_analysis": True}
    with jax.default_device("cpu"):
        jax.jit(lambda: None).lower().compile(dict(options))
    return options


def _cached(key: Hashable, build: Callable[[], jax.stages.Compiled]) -> jax.stages.Compiled:
    """The least recently used executable makes room."""
    executable = _executables.get(key) or build()
    with _lock:
        _executables[key] = executable
        _executables.move_to_end(key)
        if len(_executables) > _CAPACITY:
            _executables.popitem(last=False)
    return executable


def _fingerprint(tree: object) -> Hashable | None:
    """All about the tree that can change a trace, except its arrays. None if that is unknown."""
    leaves, structure = jax.tree.flatten(tree)
    parts = tuple(map(_leaf_fingerprint, leaves))
    return None if None in parts else (_digest(structure), parts)


def _leaf_fingerprint(leaf: object) -> Hashable | None:
    if isinstance(leaf, Operations):
        return leaf.fingerprint
    if isinstance(leaf, types.FunctionType):  # Only our own plain ones always trace alike.
        is_ours = leaf.__module__.startswith("smg_jax.") and "<" not in leaf.__qualname__
        return leaf if is_ours else None
    if _is_array(leaf):
        return ()
    return (type(leaf).__name__, leaf) if isinstance(leaf, _VALUES) else None


def _signature(tree: PyTree) -> Hashable:
    """The arrays' types, and the place of those that are tied to one."""

    def of_array(array: jax.Array) -> Hashable:
        is_tied = getattr(array, "committed", False)
        return jax.typeof(array), getattr(array, "format", None) if is_tied else None

    leaves, structure = jax.tree.flatten(tree)
    return _digest(structure), tuple(map(of_array, leaves))


def _settings() -> Hashable:
    """Any of JAX's settings may change a program."""
    mesh: Hashable = jax.sharding.get_abstract_mesh()
    with contextlib.suppress(ValueError):  # Under a transformation there is only the abstract one.
        mesh = mesh, jax.sharding.get_mesh()
    return _digest(jax.config.values), mesh, known_form()


def _digest(value: object) -> bytes:
    return hashlib.sha256(repr(value).encode()).digest()


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def releases_traces(function: Callable[Arguments, Results]) -> Callable[Arguments, Results]:
    """Clears the variables of our own frames in the traceback of an exception.

    A notebook keeps the last traceback, as after Ctrl-C. The traces in its frames would make JAX
    read stale values in the next call.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Results:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if frame.f_globals.get("__name__", "").startswith("smg_jax."):
                    with contextlib.suppress(RuntimeError):  # This frame is still running.
                        frame.clear()
            raise

    return call
