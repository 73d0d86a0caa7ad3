"""One epoch of the solver, in O(non-zeros + rows + columns) for each output.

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
from jax import lax

from smg_jax._xla.one_kernel import count_up, read, read_each, read_part, write, write_part
from smg_jax._xla.row_loops import Row, StridedRows
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.solver.gap import column_gap, conjugate, curvature_between, soft_threshold
from smg_jax.linear.solver.rates import next_factor, next_rate
from smg_jax.linear.solver.state import SolverState, column_parts, fields
from smg_jax.training.jobs import Attempt

# A row's change of slope is divided by 1 + _DAMPING·rate·‖x‖²·curvature.
_DAMPING = 0.5
# About this share of the gap that the rows had when they were visited is left at the epoch's end.
_UNREST_LEFT = 0.1
_LEAST_SCALE = 1e-4


class Solver(NamedTuple):
    """The method. Its arrays are padded to sizes that many data sets share.

    Attributes:
        matrix: The rows' entries.
        width: The number of columns.
        examples: For each row: its label, and its weight, whose mean is 1.
        limits: For each column: the least and the highest r, its longest move, and s over r.
        springs: For each column and then the intercept, the curvature of the tie in `gap.py`.
        l2: The penalty's weight.
        l1: Likewise.
        tolerance: Of the gap, as a share of the objective.
        first_loss: The loss of the best constant model, or of zero without an intercept.
        loss: The loss's name.
    """

    matrix: StridedRows
    width: Any
    examples: Any
    limits: Any
    springs: Any
    l2: Any
    l1: Any
    tolerance: Any
    first_loss: Any
    loss: str

    @jax.numpy_rank_promotion("allow")
    def epoch(self, state: SolverState, order: jax.Array, number: jax.Array) -> Attempt:
        after, loss, unrest = self._visit_all(state, order)
        # The curvature of these two losses fades with them. The others can reach 0.
        fades = self.loss in ("logistic", "softmax")
        tension = jnp.minimum(loss / self.first_loss, 1) if fades else 1
        after, penalty, of_columns = self._review_columns(after, tension)
        scale = jnp.maximum(loss + penalty, 0 if fades else _LEAST_SCALE * self.first_loss)
        # What the visits met gives a guess at no cost. Only a promising one is checked.
        guess = loss, _UNREST_LEFT * unrest
        is_promising = guess[1] + of_columns <= self.tolerance * scale
        loss, of_rows = lax.cond(is_promising, lambda: self._row_terms(after), lambda: guess)
        record = {"loss": loss + penalty, "gap": (of_rows + of_columns) / scale}
        done = is_promising & (record["gap"] <= self.tolerance)
        return Attempt(after, record, jnp.isfinite(loss + penalty), done)

    def _visit_all(self, state: SolverState, order: jax.Array) -> tuple[SolverState, Any, Any]:
        """Returns too the mean loss met, and the rows' share of the gap as each was met."""
        size = self.matrix.size.astype(state.factor.dtype)

        of_weights, of_anchors, _, _ = parts = column_parts(state.columns)
        _, _, bias_rate, _ = fields(state.intercept)

        def visit(carry: Any, number: jax.Array, row: Row) -> Any:
            columns, slopes, bias, bias_anchor, mean_loss, unrest = carry
            old, (label, weight) = read(slopes, number), read_each(self.examples, number)
            margins, reach = _products(columns, bias, bias_rate, row)
            loss, new = _evaluate(self.loss, margins, label)
            curvature = curvature_between(self.loss, old, new)
            change = (new - old) / (1 + _DAMPING * state.factor * weight * reach * curvature)
            unrest += weight * ((new - old) ** 2).sum() / (2 * curvature + 1e-300)
            step, shift = state.factor * weight * change, weight / size * change

            def move(columns: jax.Array, entry: jax.Array, x: jax.Array) -> jax.Array:
                column, x = row.column(entry), x.astype(size.dtype)
                w, anchor, rate, share = (read_part(columns, column, part) for part in parts)
                share *= jnp.where(x == 0, 0, state.factor)
                w = soft_threshold(w - share * anchor - rate * x * step, share * self.l1)
                columns = write_part(columns, column, of_weights, w * (1 / (1 + share * self.l2)))
                # Read again, or XLA would keep a copy of the table from before the write.
                anchor = read_part(columns, column, of_anchors)
                return write_part(columns, column, of_anchors, anchor + x * shift)

            bias -= bias_rate * (step + state.factor * bias_anchor)
            slopes = write(slopes, number, old + change)
            sums = mean_loss + weight * loss, unrest
            return row.fold(move, columns), slopes, bias, bias_anchor + shift, *sums

        start = state.columns, state.slopes, *fields(state.intercept)[:2], 0 * size, 0 * size
        (columns, slopes, *bias, loss, unrest), zero = self.matrix.visit(
            visit, start, order, self.examples
        )
        intercept = jnp.concatenate([*bias, state.intercept[-2:]])
        after = state._replace(columns=columns, intercept=intercept, slopes=slopes)
        return after, loss / size + zero, unrest / size

    def _row_terms(self, state: SolverState) -> tuple[jax.Array, jax.Array]:
        """The mean loss, and the mean of loss(z) + conjugate(α) − α·z."""
        bias, _, bias_rate, _ = fields(state.intercept)

        def add(sums: jax.Array, number: jax.Array, row: Row) -> jax.Array:
            slopes, (label, weight) = read(state.slopes, number), read_each(self.examples, number)
            margins, _ = _products(state.columns, bias, bias_rate, row)
            loss = _evaluate(self.loss, margins, label)[0]
            gap = loss + conjugate(self.loss, slopes, label) - (slopes * margins).sum()
            return sums + weight * jnp.stack([loss, gap])

        sums = self.matrix.visit_in_order(add, jnp.zeros(2, state.factor.dtype))
        return sums[0] / self.matrix.size.astype(sums.dtype), sums[1] / self.matrix.size.astype(
            sums.dtype
        )

    def _review_columns(self, state: SolverState, tension: Any) -> tuple[SolverState, Any, Any]:
        """Adapts the rates. Returns too the penalty, and the columns' share of the gap."""
        parts = column_parts(state.columns)

        def add(column: jax.Array, carry: Any) -> Any:
            rates, earlier, moves, sums = carry
            w, anchor, rate = (read_part(state.columns, column, part) for part in parts[:3])
            spring = tension * read(self.springs, column)
            old, new = read(moves, column), w - read(earlier, column)
            terms = (
                jnp.abs(w) * (self.l2 / 2 * jnp.abs(w) + self.l1),
                column_gap(w, anchor, spring, self.l2, self.l1),
                *(a * b * (1 / rate) for a, b in ((old, old), (old, new), (new, new))),
            )
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
            rate = next_rate(rate, read_each(self.limits, column)[:3], old, new)
            return (
                write(rates, column, rate),
                write(earlier, column, w),
                write(moves, column, new),
                sums,
            )

        bias, anchor, rate, _ = fields(state.intercept)
        start = (
            jnp.zeros_like(self.limits[:, :1]),
            state.earlier,
            state.move,
            [jnp.zeros_like(bias)] * 5,
        )
        rates, earlier, move, sums = count_up(self.width, add, start)

        def put(column: jax.Array, columns: jax.Array) -> jax.Array:
            rate, spread = read(rates, column), read_each(self.limits, column)[3]
            columns = write_part(columns, column, parts[2], rate)
            return write_part(columns, column, parts[3], rate * spread)

        # In a loop of its own, or XLA would copy the table for each column.
        columns = count_up(self.width, put, state.columns)
        penalty, gap, *products = (total.sum() for total in sums)
        anchor = jnp.where(rate > 0, anchor, 0)
        gap += column_gap(bias, anchor, tension * self.springs[-1], 0, 0).sum()
        factor = next_factor(state.factor, *products)
        return (
            state._replace(columns=columns, earlier=earlier, move=move, factor=factor),
            penalty,
            gap,
        )


def _evaluate(name: str, margins: jax.Array, label: jax.Array) -> tuple[jax.Array, jax.Array]:
    loss, slopes = LOSSES[name].evaluate(jnp, margins[:, None], label)
    return loss[0], slopes[:, 0]


def _products(columns: jax.Array, bias: jax.Array, bias_rate: jax.Array, row: Row) -> Any:
    """The row's margins, and Σ r_j·x_j², by which a change of its slope moves them."""
    of_weights, _, of_rate, _ = column_parts(columns)

    def add(totals: Any, entry: jax.Array, x: jax.Array) -> Any:
        w, rate = (read_part(columns, row.column(entry), part) for part in (of_weights, of_rate))
        x = x.astype(w.dtype)
        return totals[0] + x * w, totals[1] + x * x * rate[0]

    return row.fold(add, (bias, bias_rate[0]))
