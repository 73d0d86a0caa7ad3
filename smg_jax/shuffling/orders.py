"""The order in which an epoch visits the examples."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._checks import INT32_MAX, check_choice, is_traced, positive_integer
from smg_jax.shuffling.keys import as_key
from smg_jax.shuffling.permutations import fisher_yates, random_permutation

ORDERS = ("reshuffle", "shuffle_once", "incremental", "fisher_yates")

Order = str | jax.Array


def epoch_order(
    key: jax.Array, epoch: ArrayLike, num_examples: int, order: str = "reshuffle"
) -> jax.Array:
    """The permutation that `fit` uses in one epoch, for loaders that want to reproduce it.

    Args:
        key: The key given to `fit`.
        epoch: The number of epochs finished before this one, so 0 for the first.
        num_examples: The length of the data.
        order: One of `fit`'s named orders.

    Returns:
        The examples' indices. Batches are consecutive slices of them.

    Examples:
        >>> key = jax.random.key(0)
        >>> expected = jax.random.permutation(jax.random.fold_in(key, 3), 100)
        >>> bool((epoch_order(key, 3, 100) == expected).all())
        True
    """
    check_choice("order", order, ORDERS)
    if not is_traced(epoch):
        number = np.asarray(epoch)
        if number.shape != () or number.dtype.kind not in "iu" or not 0 <= number <= INT32_MAX:
            raise ValueError(f"epoch must be an integer from 0 to 2**31 - 1, got {epoch!r}.")
    return _named_order(as_key(key), epoch, positive_integer("num_examples", num_examples), order)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _named_order(key: jax.Array, epoch: ArrayLike, size: int, order: str) -> jax.Array:
    if order == "incremental":
        return jnp.arange(size, dtype=jnp.int32)
    key = jax.random.fold_in(key, 0 if order == "shuffle_once" else epoch)
    return (fisher_yates if order == "fisher_yates" else random_permutation)(key, size)


def checked_order(order: Any, epochs: int, size: int) -> Order:
    if isinstance(order, str):
        check_choice("order", order, ORDERS)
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
    return jnp.asarray(array, jnp.int32)


def hoist_order(order: Order, key: jax.Array, size: int) -> jax.Array | None:
    """Draws the order before the loop if it is random but the same in every epoch."""
    once = isinstance(order, str) and order == "shuffle_once"
    return _named_order(key, 0, size, order) if once else None


def order_at(
    order: Order,
    hoisted: jax.Array | None,
    key: jax.Array,
    first_epoch: jax.Array,
    index: jax.Array,
    size: int,
) -> jax.Array:
    """The permutation for epoch `index` of a call that starts at `first_epoch`."""
    if hoisted is not None:
        return hoisted
    if isinstance(order, str):
        return _named_order(key, epoch_number(first_epoch, index), size, order)
    return order[index] if order.ndim == 2 else order


def epoch_number(first_epoch: jax.Array, index: jax.Array) -> jax.Array:
    """The sum of the two, which saturates instead of wrapping."""
    return first_epoch + jnp.minimum(index, INT32_MAX - first_epoch)
