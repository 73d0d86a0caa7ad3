"""One variance-reduced epoch, in O(non-zeros + rows) for each output.

Each row keeps its slope α from its last visit, and the anchor is the mean of the rows' α·x. A visit
finds the change δ of the row's slope, and moves only the row's own columns:

    w_j ← prox(w_j − r_j·δ·x_j − s_j·anchor_j, s_j),   anchor_j ← anchor_j + δ·x_j / n.

r_j is the column's rate, and s_j is r_j times n over the column's count of non-zeros, so that an
epoch hands out the anchor and the penalty n times in all. δ vanishes at the optimum, and with it
the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._xla.accesses import load, load_part, store, store_part
from smg_jax._xla.one_kernel import count_up
from smg_jax._xla.row_loops import Row, prefetch
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.rows import DeviceArray, Rows

_Pair = tuple[jax.Array, jax.Array]


class Data(NamedTuple):
    """What an epoch reads. `size` counts the rows without padding, and `weights` have mean 1."""

    rows: Rows
    weights: DeviceArray
    size: DeviceArray
    l2: DeviceArray
    l1: DeviceArray
    loss: str


class State(NamedTuple):
    """What a visit needs of a column lies side by side, so that one load fetches it.

    Attributes:
        columns: For each column: its weights and anchors, one for each output, then r and s.
        intercept: The same for the intercept.
        slopes: For each row, one for each output.
    """

    columns: DeviceArray
    intercept: DeviceArray
    slopes: DeviceArray


class Parts(NamedTuple):
    """Where in a column's line the weights, the anchors, r and s lie."""

    weights: slice
    anchors: slice
    rate: slice
    share: slice


def parts_of(columns: jax.Array) -> Parts:
    outputs = columns.shape[-1] // 2 - 1
    return Parts(slice(outputs), slice(outputs, -2), slice(-2, -1), slice(-1, None))


class _Visits(NamedTuple):
    """What changes from visit to visit. `loss` and `unrest` are sums so far."""

    columns: jax.Array
    slopes: jax.Array
    bias: jax.Array
    bias_anchor: jax.Array
    loss: jax.Array
    unrest: jax.Array
    prefetched: jax.Array


@jax.numpy_rank_promotion("allow")
def run_epoch(data: Data, state: State, order: jax.Array) -> tuple[State, jax.Array, jax.Array]:
    """Returns the state, the mean loss met, and the rows' part of the gap as each was met."""
    rows = data.rows
    size = data.size.astype(state.slopes.dtype)
    firsts, lasts, labels, weights = (
        x.at[order].get(mode="clip")
        for x in (rows.bounds, rows.bounds[1:], rows.targets, data.weights)
    )
    parts = parts_of(state.columns)
    bias_rate = state.intercept[-1]

    def visit(step: jax.Array, before: _Visits) -> _Visits:
        prefetched = prefetch(rows.entries, firsts, lasts, step, before.prefetched)
        row = Row(rows.entries, load(firsts, step), load(lasts, step))
        number = load(order, step)
        old = load(before.slopes, number)
        weight = load(weights, step)

        def add(totals: _Pair, entry: jax.Array, x: jax.Array) -> _Pair:
            w = load_part(before.columns, row.column(entry), parts.weights)
            rate = load_part(before.columns, row.column(entry), parts.rate)
            x = x.astype(w.dtype)
            return totals[0] + x * w, totals[1] + x * x * rate[0]

        # A change of the row's slope moves its own margins by `reach` times as much.
        margins, reach = row.fold(add, (before.bias, bias_rate))
        losses, slopes = LOSSES[data.loss].evaluate(jnp, margins[:, None], load(labels, step))
        new = slopes[:, 0]
        curvature = _curvature_between(data.loss, old, new)
        # Damped, so that not even a huge row overshoots its own minimum.
        stiffness = weight * reach * curvature
        change = (new - old) / jnp.maximum(1 + stiffness / 2, stiffness)
        push = weight * change
        shift = weight / size * change

        def move(columns: jax.Array, entry: jax.Array, x: jax.Array) -> jax.Array:
            column = row.column(entry)
            x = x.astype(size.dtype)
            w, anchor, rate, share = (load_part(columns, column, part) for part in parts)
            share = jnp.where(x == 0, 0, share)
            w = _soft_threshold(w - share * anchor - rate * x * push, share * data.l1)
            columns = store_part(columns, column, parts.weights, w * (1 / (1 + share * data.l2)))
            # Read again, or XLA would keep a copy of the table from before the write.
            anchor = load_part(columns, column, parts.anchors)
            return store_part(columns, column, parts.anchors, anchor + x * shift)

        return _Visits(
            columns=row.fold(move, before.columns),
            slopes=store(before.slopes, number, old + change),
            bias=before.bias - bias_rate * (push + before.bias_anchor),
            bias_anchor=before.bias_anchor + shift,
            loss=before.loss + weight * losses[0],
            unrest=before.unrest + weight * ((new - old) ** 2).sum() / (2 * curvature + 1e-300),
            prefetched=prefetched,
        )

    start = _Visits(
        columns=state.columns,
        slopes=state.slopes,
        bias=state.intercept[parts.weights],
        bias_anchor=state.intercept[parts.anchors],
        loss=0 * size,
        unrest=0 * size,
        prefetched=rows.entries.dtype.type(0),
    )
    end = count_up(data.size, visit, start)
    intercept = jnp.concatenate([end.bias, end.bias_anchor, state.intercept[-2:]])
    # The prefetched values must reach a result, or XLA would drop their loads.
    loss = end.loss / size + 0 * end.prefetched.astype(size.dtype)
    return State(end.columns, intercept, end.slopes), loss, end.unrest / size


def _soft_threshold(w: jax.Array, by: jax.Array) -> jax.Array:
    """With selects, since a minimum or maximum would also test for NaN."""
    inside = jnp.where(w < by, w, by)
    return w - jnp.where(inside > -by, inside, -by)


def _curvature_between(loss: str, old: jax.Array, new: jax.Array) -> jax.Array | float:
    """The loss's highest second derivative between two slopes."""
    if loss not in ("logistic", "softmax"):
        return LOSSES[loss].curvature
    # A slope's size is a probability p or its complement, and the curvature is p·(1 − p).
    old, new = jnp.abs(old), jnp.abs(new)
    nearest = jnp.clip(0.5, jnp.minimum(old, new), jnp.maximum(old, new))
    curvature = nearest * (1 - nearest)
    return curvature[0] if loss == "logistic" else 2 * curvature.max(axis=0)
