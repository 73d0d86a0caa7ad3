"""The order in which an epoch visits the examples."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._base.checks import (
    INT32_MAX,
    check_choice,
    is_traced,
    is_transformed,
    positive_integer,
)
from smg_jax._base.choices import BALANCED, ORDERS, OrderName, is_balanced
from smg_jax._base.meshes import (
    ambient_mesh,
    in_place_of_ambient,
    mesh_shardings,
    with_automatic_axes,
)
from smg_jax._base.types import Array, PRNGKey, PyTree
from smg_jax._xla.accesses import read, write
from smg_jax._xla.control import map_in_turn
from smg_jax._xla.forms import by_form
from smg_jax._xla.one_kernel import scan
from smg_jax._xla.radix_sort import plain_permutation, sort_by_random_bits
from smg_jax._xla.random_bits import scale_fraction, threefry
from smg_jax.shuffling.keys import as_key, on_default_device

Order = str | jax.Array | np.ndarray


def epoch_order(
    key: PRNGKey, epoch: ArrayLike, num_examples: int, order: OrderName = "reshuffle"
) -> jax.Array:
    """The permutation that `fit` uses in one epoch, for loaders that want to reproduce it.

    Args:
        key: The key given to `fit`.
        epoch: The number of epochs finished before this one, so 0 for the first.
        num_examples: The length of the data.
        order: One of `fit`'s named orders, but not `"balanced"`.

    Returns:
        The examples' indices. Batches are consecutive slices of them.

    Examples:
        >>> key = jax.random.key(0)
        >>> expected = jax.random.permutation(jax.random.fold_in(key, 3), 100)
        >>> bool((epoch_order(key, 3, 100) == expected).all())
        True
    """
    if is_balanced(order):
        raise ValueError("A balanced order comes from gradients. Use balanced_order(opt_state).")
    check_choice("order", order, ORDERS)
    if not is_traced(epoch):
        number = np.asarray(epoch)
        if number.shape != () or number.dtype.kind not in "iu" or not 0 <= number <= INT32_MAX:
            raise ValueError(f"epoch must be an integer from 0 to 2**31 - 1, got {epoch!r}.")
    return _named_order(as_key(key), epoch, positive_integer("num_examples", num_examples), order)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _named_order(key: PRNGKey, epoch: ArrayLike, size: int, order: str) -> jax.Array:
    if order == "incremental":
        return jnp.arange(size, dtype=jnp.int32)
    key = jax.random.fold_in(key, 0 if order == "shuffle_once" else epoch)
    permutation = _fisher_yates if order == "fisher_yates" else _random_permutation
    mesh = next((sharding.mesh for sharding in mesh_shardings(key)), ambient_mesh())
    return with_automatic_axes(mesh, functools.partial(permutation, size=size), key)


def checked_order(order: PyTree, epochs: int, size: int) -> Order:
    if isinstance(order, str):
        check_choice("order", order, (*ORDERS, BALANCED))
        return order
    array = jnp.asarray(order) if is_traced(order) else np.asarray(order)
    if array.dtype.kind not in "iu" or array.shape not in ((size,), (epochs, size)):
        raise ValueError(
            f"order must be a name or an integer permutation of shape ({size},) or "
            f"({epochs}, {size}), got {array.dtype} of shape {array.shape}."
        )
    if isinstance(array, np.ndarray):
        for number, row in enumerate(np.atleast_2d(array)):
            seen = np.zeros(size, bool)
            seen[row[(row >= 0) & (row < size)]] = True
            if not seen.all():
                where = f"order[{number}]" if array.ndim == 2 else "order"
                raise ValueError(
                    f"{where} is not a permutation of 0 to {size - 1}: it lacks {seen.argmin()}. "
                    "Every example must occur exactly once."
                )
    return array.astype(np.int32)


class Shuffle(NamedTuple):
    """What decides a run's orders. Configs that share it share their gathered rows."""

    key: PRNGKey
    first_epoch: Array
    fixed: jax.Array | None  # The order, if it is the same in every epoch.

    @classmethod
    def of(cls, order: Order, key: PRNGKey, first_epoch: Array, size: int) -> Shuffle:
        """`key` may have an axis of seeds, which the fixed order then has too."""
        if isinstance(order, str):
            fixed = _shuffled_once(key, size) if order == "shuffle_once" else None
        else:
            fixed = jnp.broadcast_to(order, (*key.shape, size)) if order.ndim == 1 else None
        return cls(key, first_epoch, fixed)

    def order(self, name: str | None, row: Array | None, index: jax.Array, size: int) -> jax.Array:
        """The permutation for epoch `index` of this call. `row` is its row of a table of orders."""
        if self.fixed is not None:
            return self.fixed
        if name is None:
            return jnp.asarray(row)
        return _named_order(self.key, epoch_number(self.first_epoch, index), size, name)


def name_and_table(order: Order) -> tuple[str | None, Array | None]:
    """The order's name if it has one, and its rows if it has one for each epoch."""
    return (order, None) if isinstance(order, str) else (None, order if order.ndim == 2 else None)


@functools.partial(jax.jit, static_argnums=1)
def _shuffled_once(key: PRNGKey, size: int) -> jax.Array:
    if key.ndim:
        return map_in_turn(functools.partial(_shuffled_once, size=size), key)
    return _named_order(key, 0, size, "shuffle_once")


def epoch_number(first_epoch: ArrayLike, index: ArrayLike) -> jax.Array:
    """The sum of the two, which saturates instead of wrapping."""
    return jnp.minimum(index, INT32_MAX - first_epoch) + first_epoch


def _random_permutation(key: jax.Array, size: int) -> jax.Array:
    """The very permutation that `jax.random.permutation(key, size)` gives."""
    in_turn = jax.custom_batching.sequential_vmap(lambda key: sort_by_random_bits(key, size))
    return by_form(lambda: in_turn(key), lambda: plain_permutation(key, size))


def _fisher_yates(key: jax.Array, size: int) -> jax.Array:
    """A uniform permutation by the inside-out Fisher–Yates shuffle."""
    return jax.custom_batching.sequential_vmap(_insert_each)(_swap_targets(key, size))


def fisher_yates_on_host(key: PRNGKey, size: int) -> Array:
    """The `"fisher_yates"` order of the first epoch. On an accelerator each swap is a kernel."""
    if is_transformed(key):
        return epoch_order(key, 0, size, "fisher_yates")
    with in_place_of_ambient(None):
        targets = _first_swap_targets(on_default_device(key), size)
    order = [0] * size
    for position, target in enumerate(np.asarray(targets).tolist()):
        order[position], order[target] = order[target], position
    return np.array(order, np.int32)


def _swap_targets(key: jax.Array, size: int) -> jax.Array:
    words, positions = jax.random.bits(key, (2,), jnp.uint32), jnp.arange(size, dtype=jnp.uint32)
    return scale_fraction(*threefry(words, positions), positions + 1).astype(jnp.int32)


@functools.partial(jax.jit, static_argnums=1)
def _first_swap_targets(key: jax.Array, size: int) -> jax.Array:
    return _swap_targets(jax.random.fold_in(key, 0), size)


def _insert_each(targets: jax.Array) -> jax.Array:
    def insert(order: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        position, target = item
        return write(write(order, position, read(order, target)), target, position), None

    positions = jnp.arange(len(targets), dtype=jnp.int32)
    return scan(insert, jnp.zeros_like(targets), (positions, targets))[0]
