"""One variance-reduced epoch, in O(non-zeros + rows) for each output.

Each row keeps its slope α from its last visit, and the anchor is the mean of the rows' α·x. A visit
finds the change δ of the row's slope, and moves only the row's own columns:

    w_j ← prox(w_j − r_j·δ·x_j − s_j·anchor_j, s_j),   anchor_j ← anchor_j + δ·x_j / n.

r_j is the column's rate, and s_j is r_j times n over the column's count of non-zeros, so that an
epoch hands out the anchor and the penalty n times in all. δ vanishes at the optimum, and with it
the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._xla.one_kernel import count_up, read, read_part, write, write_part
from smg_jax._xla.row_loops import Row, prefetch
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.rows import Rows


class Data(NamedTuple):
    """What an epoch reads. `size` counts the rows without padding, and `weights` have mean 1."""

    rows: Rows
    weights: Any
    size: Any
    l2: Any
    l1: Any
    loss: str


class State(NamedTuple):
    """What a visit needs of a column lies side by side, so that one load fetches it.

    Attributes:
        columns: For each column: its weights and anchors, one for each output, then r and s.
        intercept: The same for the intercept.
        slopes: For each row, one for each output.
    """

    columns: Any
    intercept: Any
    slopes: Any


def parts_of(line: Any) -> tuple[slice, ...]:
    """Where the weights, the anchors, r and s lie."""
    outputs = line.shape[-1] // 2 - 1
    return slice(outputs), slice(outputs, -2), slice(-2, -1), slice(-1, None)


@jax.numpy_rank_promotion("allow")
def run_epoch(data: Data, state: State, order: jax.Array) -> Any:
    """Returns the state, the mean loss met, and the rows' part of the gap as each was met."""
    rows, size = data.rows, data.size.astype(state.slopes.dtype)
    firsts, lasts, labels, weights = (
        x.at[order].get(mode="clip")
        for x in (rows.bounds, rows.bounds[1:], rows.targets, data.weights)
    )
    of_weights, of_anchors, of_rate, _ = parts = parts_of(state.columns)
    bias_rate = state.intercept[-1]

    def visit(step: jax.Array, carry: Any) -> Any:
        columns, slopes, bias, bias_anchor, mean_loss, unrest, sink = carry
        sink = prefetch(rows.entries, firsts, lasts, step, sink)
        row, number = Row(rows.entries, read(firsts, step), read(lasts, step)), read(order, step)
        old, weight = read(slopes, number), read(weights, step)

        def add(totals: Any, entry: jax.Array, x: jax.Array) -> Any:
            w, rate = (read_part(columns, row.column(entry), p) for p in (of_weights, of_rate))
            x = x.astype(w.dtype)
            return totals[0] + x * w, totals[1] + x * x * rate[0]

        # A change of the row's slope moves its own margins by `reach` times as much.
        margins, reach = row.fold(add, (bias, bias_rate))
        loss, new = LOSSES[data.loss].evaluate(jnp, margins[:, None], read(labels, step))
        loss, new = loss[0], new[:, 0]
        curvature = _curvature_between(data.loss, old, new)
        # Damped, so that not even a huge row overshoots its own minimum.
        stiffness = weight * reach * curvature
        change = (new - old) / jnp.maximum(1 + stiffness / 2, stiffness)
        unrest += weight * ((new - old) ** 2).sum() / (2 * curvature + 1e-300)
        push, shift = weight * change, weight / size * change

        def move(columns: jax.Array, entry: jax.Array, x: jax.Array) -> jax.Array:
            column, x = row.column(entry), x.astype(size.dtype)
            w, anchor, rate, share = (read_part(columns, column, part) for part in parts)
            share = jnp.where(x == 0, 0, share)
            w = _soft_threshold(w - share * anchor - rate * x * push, share * data.l1)
            columns = write_part(columns, column, of_weights, w * (1 / (1 + share * data.l2)))
            # Read again, or XLA would keep a copy of the table from before the write.
            anchor = read_part(columns, column, of_anchors)
            return write_part(columns, column, of_anchors, anchor + x * shift)

        bias -= bias_rate * (push + bias_anchor)
        slopes, sums = write(slopes, number, old + change), (mean_loss + weight * loss, unrest)
        return row.fold(move, columns), slopes, bias, bias_anchor + shift, *sums, sink

    bias = state.intercept[of_weights], state.intercept[of_anchors]
    start = state.columns, state.slopes, *bias, 0 * size, 0 * size, rows.entries.dtype.type(0)
    columns, slopes, *bias, loss, unrest, sink = count_up(data.size, visit, start)
    after = State(columns, jnp.concatenate([*bias, state.intercept[-2:]]), slopes)
    return after, loss / size + 0 * sink.astype(size.dtype), unrest / size


def _soft_threshold(w: jax.Array, by: Any) -> jax.Array:
    """With selects, since a minimum or maximum would also test for NaN."""
    inside = jnp.where(w < by, w, by)
    return w - jnp.where(inside > -by, inside, -by)


def _curvature_between(loss: str, old: jax.Array, new: jax.Array) -> Any:
    """The loss's highest second derivative between two slopes."""
    if loss not in ("logistic", "softmax"):
        return LOSSES[loss].curvature
    # A slope's size is a probability p or its complement, and the curvature is p·(1 − p).
    old, new = jnp.abs(old), jnp.abs(new)
    nearest = jnp.clip(0.5, jnp.minimum(old, new), jnp.maximum(old, new))
    curvature = nearest * (1 - nearest)
    return curvature[0] if loss == "logistic" else 2 * curvature.max(axis=0)
