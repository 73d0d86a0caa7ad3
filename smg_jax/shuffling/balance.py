"""Balanced orders: each epoch builds the next one's permutation from its own gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_inexact, positive_integer
from smg_jax._base.dtypes import at_least_float32, cast_like, wide_zeros
from smg_jax._base.trees import find_states
from smg_jax._base.types import PRNGKey, PyTree
from smg_jax._xla import variance
from smg_jax._xla.control import choose
from smg_jax._xla.shards import ModelSums
from smg_jax.shuffling.keys import as_key
from smg_jax.shuffling.orders import epoch_order
from smg_jax.shuffling.signs import Pairs, signed
from smg_jax.transforms.epochs import as_flag

_WRAPPERS = optax.ApplyIfFiniteState, optax.MultiStepsState
_WRAP_THE_REST = (
    "A wrapper such as apply_if_finite or MultiSteps goes after it, as in "
    "optax.chain(balance_examples(n, key), optax.apply_if_finite(optimizer, 5))."
)


class Balance(NamedTuple):
    """What decides an epoch's next pair.

    Attributes:
        imbalance: s, the signed sum of the differences of the pairs so far.
        waiting: After an odd number of examples, the gradient of the last one.
    """

    imbalance: optax.Updates
    waiting: optax.Updates


class BalanceState(NamedTuple):
    """State of `balance_examples`. Its fields are a checkpoint format: keep them.

    Attributes:
        orders: Two permutations, end to end. This epoch visits one and fills the other.
        half: Which of the two this epoch visits, 0 or 1.
        position: The number of examples in this epoch so far.
        balance: What the epoch's gradients so far add up to.
    """

    orders: jax.Array
    half: jax.Array
    position: jax.Array
    balance: Balance


def balance_examples(n: int, key: PRNGKey) -> optax.GradientTransformationExtraArgs:
    """Builds each epoch's order from the last one's gradients, so that their noise cancels.

    It comes first in a chain. Its `update` takes the gradients of single examples along a leading
    axis, and passes on their mean. An epoch visits `balanced_order(opt_state)`, in batches of
    any sizes. If it leaves rows out, as a short last batch, its last update must be given
    `end_of_epoch=True`. This is the paired form of GraB, and goes beyond the paper.

    Args:
        n: The number of examples.
        key: Decides the first epoch's order, which is `epoch_order(key, 0, n)`.

    Returns:
        A transformation whose state is a `BalanceState`.

    Examples:
        >>> import smg_jax
        >>> optimizer = optax.chain(balance_examples(4, jax.random.key(0)), smg_jax.smg(0.1, 1))
        >>> state, gradients = optimizer.init(0.0), jnp.array([-2.0, -1.0, 1.0, 4.0])
        >>> update, state = optimizer.update(gradients[balanced_order(state)], state)
        >>> print(f"{update:.3f}", sorted(balanced_order(state).tolist()))
        -0.025 [0, 1, 2, 3]
    """
    n, key = positive_integer("n", n), as_key(key)

    def init(params: optax.Params) -> BalanceState:
        check_inexact(params)
        orders = jnp.tile(epoch_order(key, 0, n), 2)
        balance = Balance(imbalance=wide_zeros(params), waiting=wide_zeros(params))
        return BalanceState(orders, jnp.int32(0), jnp.int32(0), balance)

    def update(
        updates: optax.Updates,
        state: BalanceState,
        params: optax.Params | None = None,
        *,
        end_of_epoch: ArrayLike | None = None,
        **other_extra_args: Any,
    ) -> tuple[optax.Updates, BalanceState]:
        del params, other_extra_args
        _check_singles(updates, state.balance.waiting)
        balance, keeps = judged(
            state.balance, updates, state.position % 2, variance.varying_axes(state.orders)
        )
        mean = jax.tree.map(lambda singles: singles.mean(axis=0), updates)
        state = placed(state._replace(balance=balance), keeps)
        if (is_last := as_flag(end_of_epoch)) is not False:
            state = _cut_short(state, is_last & (state.position > 0))
        return mean, state

    return optax.GradientTransformationExtraArgs(init, update)


def balanced_order(opt_state: optax.OptState) -> jax.Array:
    """The permutation that the present epoch must visit, or at an epoch's end the next one.

    Args:
        opt_state: The state of an optimizer that begins with `balance_examples`, or of a run with
            `order="balanced"`. It may have the leading axes of a sweep.

    Returns:
        The examples' indices. Batches are consecutive slices of them.
    """
    found = find_states(opt_state, BalanceState)
    if len(found) != 1:
        raise ValueError(
            f"opt_state must hold the state of one balance_examples, but it has {len(found)}. "
            "Build the optimizer as optax.chain(balance_examples(n, key), ...)."
        )
    if find_states(find_states(opt_state, _WRAPPERS), BalanceState):
        raise ValueError(f"balance_examples cannot be inside that wrapper. {_WRAP_THE_REST}")
    first, second = jnp.split(found[0].orders, 2, axis=-1)
    return jnp.where(jnp.expand_dims(found[0].half, -1) == 0, first, second)


def judged(
    balance: Balance,
    singles: optax.Updates,
    waits: int | jax.Array,
    separate: frozenset[str],
    scan: Callable[..., PyTree] = variance.scan,
) -> tuple[Balance, jax.Array]:
    """Decides the pairs that a batch completes. `waits` is 1 if its first example ends one.

    Returns a flag for each example. For the second of a pair, it says that the first goes first.
    Along the mesh axes in `separate`, each device of a `shard_map` has an order of its own.
    """
    singles = jax.tree.map(cast_like, singles, balance.waiting)
    count = len(jax.tree.leaves(singles)[0])
    dtype = jnp.finfo(at_least_float32(*jax.tree.leaves(singles))).dtype
    sums = ModelSums(dtype, separate)

    def differences(waiting: jax.Array, singles: jax.Array) -> jax.Array:
        """δ = g₁ − g₂."""
        if count == 1:
            return waiting[None] - singles
        rows = jnp.concatenate([waiting[None], singles, waiting[None]])
        rows = jax.lax.dynamic_slice_in_dim(rows, 1 - waits, count + count % 2)
        return rows[::2] - rows[1::2]

    are_whole = jnp.arange(1, count + 1, 2, dtype=jnp.int32) - waits < count
    pairs = Pairs(jax.tree.map(differences, balance.waiting, singles), are_whole)
    imbalance, keeps = signed(pairs, balance.imbalance, sums, scan)
    waiting = jax.tree.map(lambda singles: singles[-1], singles)
    return Balance(imbalance, waiting), jnp.repeat(keeps, 2)[:count]


def placed(state: BalanceState, keeps: jax.Array) -> BalanceState:
    """Puts the examples that were judged into the next order, which fills from both its ends."""
    n = len(state.orders) // 2
    visited, filled = n * state.half, n * (1 - state.half)
    positions = state.position + jnp.arange(len(keeps), dtype=jnp.int32)
    pairs = positions // 2
    # An odd last example is its own partner, and takes the middle.
    first, second = state.orders.at[visited + jnp.stack([2 * pairs, positions])].get(mode="clip")
    examples = jnp.where(keeps, jnp.stack([first, second]), jnp.stack([second, first]))
    ends_a_pair = (positions < n) & ((positions % 2 == 1) | (positions == n - 1))
    places = jnp.where(ends_a_pair, filled + jnp.stack([pairs, n - 1 - pairs]), 2 * n)
    orders = state.orders.at[places].set(examples, mode="drop")
    state = state._replace(orders=orders, position=positions[-1] + 1)
    return _next_epoch(state, state.position >= n)


def _cut_short(state: BalanceState, ends: jax.Array) -> BalanceState:
    """Rows that were not visited take the middle of the next order, and so get their turn."""
    n = len(state.orders) // 2
    pairs, waits = jnp.divmod(state.position, 2)
    left = n - 2 * pairs

    def move(number: jax.Array, orders: jax.Array) -> jax.Array:
        # One that was visited, but has no partner, goes last.
        example = orders[n * state.half + 2 * pairs + (number + waits) % left]
        return orders.at[n * (1 - state.half) + pairs + number].set(example)

    # A loop of no turns costs nothing, where a branch would copy the orders at every step.
    orders = jax.lax.fori_loop(jnp.zeros_like(left), jnp.where(ends, left, 0), move, state.orders)
    return _next_epoch(state._replace(orders=orders), ends)


def _next_epoch(state: BalanceState, begins: jax.Array) -> BalanceState:
    return BalanceState(
        state.orders,
        jnp.where(begins, 1 - state.half, state.half),
        jnp.where(begins, 0, state.position),
        choose(begins, optax.tree.zeros_like(state.balance), state.balance),
    )


def _check_singles(singles: optax.Updates, like: optax.Updates) -> None:
    counts = set()
    pairs = zip(jax.tree.leaves_with_path(singles), jax.tree.leaves(like), strict=True)
    for (path, single), leaf in pairs:
        counts.add(shape[0] if (shape := jnp.shape(single)) else 0)
        if shape[1:] != leaf.shape or len(counts) > 1 or 0 in counts:
            raise ValueError(
                "balance_examples needs a gradient for each example along a leading axis, but "
                f"updates{jax.tree_util.keystr(path)} has shape {shape} for a parameter of shape "
                f"{leaf.shape}. Put it first in the chain, and use jax.vmap(jax.grad(loss), "
                f"(None, 0)). {_WRAP_THE_REST} With fit or sweep, leave it out and pass "
                "order='balanced'."
            )
