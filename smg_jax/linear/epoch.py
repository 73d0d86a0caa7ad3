"""An SMG epoch of a linear model in O(non-zeros + rows + columns).

With rate η, anchor m, loss slopes c_j and a = 1 − η(1 − β)·l2, the weights after i steps are

    w_i = aⁱ·w_0 − ηβ·G_i·m − η(1 − β)·z_i,   G_i = Σ_(k<i) aᵏ,   z_i = Σ_(j<i) a^(i−1−j)·c_j·x_j.

Only z changes within the epoch, and apart from a common factor only where the row has non-zeros.
The same vector gives the epoch's mean gradient, so nothing is ever divided by the rate:

    n·v = z_n + l2·G_n·w_0 − β/(1 − β)·(n − G_n)·m.

Weights have the axes (column, output, member), so that a sweep's members fill SIMD lanes.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from smg_jax._base.checks import is_traced, is_zero
from smg_jax._base.types import Array, PyTree
from smg_jax._xla.accesses import load, read, store
from smg_jax._xla.one_kernel import count_up
from smg_jax._xla.row_loops import Row, prefetch, sum_shape, total
from smg_jax.linear.losses import LOSSES
from smg_jax.linear.rows import DeviceArray, Rows

Decay = Literal["none", "mild", "strong"]

# While aⁿ ≥ e⁻¹⁶, dividing by it neither overflows nor loses accuracy in float32.
_MILD_EXPONENT = 16.0


class Iterate(NamedTuple):
    weights: jax.Array
    anchor: jax.Array
    intercept: jax.Array
    intercept_anchor: jax.Array


class Hyperparameters(NamedTuple):
    """One value a member."""

    rate: DeviceArray  # None in the method, which gets each epoch's own.
    beta: jax.Array
    l2: jax.Array
    anchor_decay: jax.Array | None


class Form(NamedTuple):
    """What is fixed while tracing."""

    loss: str
    fit_intercept: bool
    decay: Decay


class _Epoch(NamedTuple):
    """What is fixed within an epoch. The step sizes have one value a member."""

    start: Iterate
    form: Form
    pull: jax.Array  # ηβ
    push: jax.Array  # η(1 − β)
    shrink: jax.Array  # 1 − a
    powers: tuple[jax.Array, jax.Array] | None

    def factors(self, i: ArrayLike) -> tuple[jax.Array | int, jax.Array]:
        """aⁱ and G_i."""
        if self.powers is None:
            return 1, jnp.asarray(i, self.pull.dtype)
        return load(self.powers[0], i)[None], load(self.powers[1], i)[None]

    def combine(self, i: ArrayLike, w: jax.Array, m: jax.Array, z: jax.Array) -> jax.Array:
        """w_i from its three parts, or x·w_i from their products with x."""
        power, geometric = self.factors(i)
        z = z if self.form.decay == "strong" else power * z
        return power * w - self.pull * geometric * m - self.push * z

    def intercept(self, i: ArrayLike, slopes: jax.Array) -> jax.Array:
        drift = self.pull * jnp.asarray(i, slopes.dtype) * self.start.intercept_anchor
        return self.start.intercept - drift - self.push * slopes


class _Sums(NamedTuple):
    """What changes within an epoch.

    `table` holds w_0, m and z side by side, so that one load fetches a column's three. Under mild
    decay it holds z_i/aⁱ. Under strong decay that would overflow, so a column holds z as of the
    step in `stamps`, and catches up when it is next read.
    """

    table: jax.Array
    stamps: jax.Array | None
    slopes: jax.Array
    kept: jax.Array  # Each step's margins, or its loss.
    norm_changes: jax.Array | None  # Each step's `norm_change` at its start.
    norm_change: jax.Array  # ‖w_i‖² − ‖w_0‖², for the penalty in the reported loss.
    overlap_change: jax.Array  # w_i·m − w_0·m, which that recurrence needs.
    prefetched: jax.Array


_Z = 2  # z's place in the table.


@jax.numpy_rank_promotion("allow")
def run_epoch(
    start: Iterate, rows: Rows, order: jax.Array, hyper: Hyperparameters, form: Form
) -> tuple[Iterate, jax.Array]:
    """Returns the next iterate and each member's mean loss."""
    size = len(order)
    rate, beta, l2, _ = hyper
    w, m = start.weights, start.anchor
    decays = form.decay != "none"
    shrink = rate * (1 - beta) * l2
    table = _powers(shrink, jnp.arange(size + 1, dtype=jnp.int32)) if decays else None
    epoch = _Epoch(
        start, form, pull=rate * beta, push=rate * (1 - beta), shrink=shrink, powers=table
    )
    norms = [total(a * b) for a, b in ((w, w), (w, m), (m, m))] if decays else []
    firsts, lasts, targets = (
        x.at[order].get(mode="clip") for x in (rows.bounds, rows.bounds[1:], rows.targets)
    )
    evaluate = functools.partial(LOSSES[form.loss].evaluate, jnp)
    # With one output it is cheaper to keep the margins and take their losses in one go.
    loss_later = w.shape[1] == 1

    def step(i: jax.Array, sums: _Sums) -> _Sums:
        prefetched = prefetch(rows.entries, firsts, lasts, i, sums.prefetched)
        row = Row(rows.entries, load(firsts, i), load(lasts, i))
        x_w0, x_m, x_z, x_x = _products(epoch, sums, row, i)
        x_w = epoch.combine(i, x_w0, x_m, x_z)
        margins = x_w
        if form.fit_intercept:
            margins += epoch.intercept(i, sums.slopes)
        loss, slope = evaluate(margins, load(targets, i))
        sums = _add_row(epoch, sums, row, i, slope)._replace(prefetched=prefetched)
        if form.fit_intercept:
            sums = sums._replace(slopes=sums.slopes + slope)
        if sums.norm_changes is not None:
            sums = sums._replace(norm_changes=store(sums.norm_changes, i, sums.norm_change))
            products = [(slope * x).sum(0) for x in (x_w, x_m, slope * x_x)]
            sums = _track_norm(epoch, sums, norms, products)
        return sums._replace(kept=store(sums.kept, i, margins if loss_later else loss))

    sums = _Sums(
        table=jnp.stack([w, m, jnp.zeros_like(w)], axis=1),
        stamps=jnp.zeros(len(w), jnp.int32) if form.decay == "strong" else None,
        slopes=jnp.zeros_like(start.intercept),
        kept=jnp.zeros((size, *w.shape[1 if loss_later else 2 :]), w.dtype),
        norm_changes=jnp.zeros((size, *rate.shape), rate.dtype) if decays else None,
        norm_change=jnp.zeros_like(rate),
        overlap_change=jnp.zeros_like(rate),
        prefetched=jnp.zeros((), rows.entries.dtype),
    )
    sums = count_up(np.int32(size), step, sums)
    loss = total(jax.vmap(evaluate)(sums.kept, targets)[0] if loss_later else sums.kept) / size
    if sums.norm_changes is not None:
        loss += l2 / 2 * (norms[0] + total(sums.norm_changes) / size)
    return _finish(epoch, sums, hyper, size), loss + 0 * sums.prefetched.astype(loss.dtype)


def _products(
    epoch: _Epoch, sums: _Sums, row: Row, i: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, PyTree]:
    """The row's products with w_0, m and z, and under decay with itself."""
    line = sums.table.shape[1:]
    shape = sum_shape(line) if sums.stamps is None else line  # With stamps, z needs its own axis.

    def add(totals: PyTree, entry: jax.Array, x: jax.Array) -> PyTree:
        column = row.column(entry)
        parts = read(sums.table, column)  # `load` would copy the line, and one such read is safe.
        if sums.stamps is not None:
            is_z = lax.broadcasted_iota(jnp.int32, parts.shape, 0) == _Z
            parts = jnp.where(is_z, _aged(epoch, parts, i - load(sums.stamps, column)), parts)
        products, square = totals
        return products + x * parts.reshape(shape), None if square is None else square + x * x

    square = None if epoch.powers is None else jnp.zeros((), sums.table.dtype)
    totals, square = row.fold(add, (jnp.zeros(shape, sums.table.dtype), square))
    x_w0, x_m, x_z = totals.reshape(line)
    return x_w0, x_m, x_z, square


def _add_row(epoch: _Epoch, sums: _Sums, row: Row, i: jax.Array, slope: jax.Array) -> _Sums:
    """z ← a·z + slope·x, touching only the row's columns."""
    stamped = sums.stamps is not None
    scaled = slope if stamped else slope / epoch.factors(i + 1)[0]

    def add(carry: PyTree, entry: jax.Array, x: jax.Array) -> PyTree:
        table, stamps, stamp = carry
        place = row.column(entry), jnp.uint32(_Z), jnp.uint32(0), jnp.uint32(0)
        z = lax.dynamic_slice(table, place, (1, 1, *slope.shape))
        if stamped:
            z = _aged(epoch, z, i + 1 - stamp)
            stamps = store(stamps, place[0], i + 1)
            # Read after the write and used in the next turn, or XLA would copy all the stamps.
            stamp = load(stamps, row.column(entry + 1))
        return lax.dynamic_update_slice(table, z + x * scaled, place), stamps, stamp

    stamp = None if sums.stamps is None else load(sums.stamps, row.column(row.first))
    table, stamps, _ = row.fold(add, (sums.table, sums.stamps, stamp), unroll=not stamped)
    return sums._replace(table=table, stamps=stamps)


def _aged(epoch: _Epoch, z: jax.Array, steps: jax.Array) -> jax.Array:
    """aᵏ·z as z − (1 − aᵏ)·z: a power near 1 would bring the same rounding error every time."""
    return z - epoch.shrink * epoch.factors(steps)[1] * z


def _track_norm(
    epoch: _Epoch, sums: _Sums, norms: list[jax.Array], products: list[jax.Array]
) -> _Sums:
    """The step is d = (1 − a)·w + ηβ·m + η(1 − β)·g, and ‖w − d‖² = ‖w‖² − 2·d·w + d·d."""

    def step_times(with_w: jax.Array, with_m: jax.Array, with_g: jax.Array) -> jax.Array:
        return epoch.shrink * with_w + epoch.pull * with_m + epoch.push * with_g

    w_w = norms[0] + sums.norm_change
    w_m = norms[1] + sums.overlap_change
    m_m = norms[2]
    g_w, g_m, g_g = products
    d_w = step_times(w_w, w_m, g_w)
    d_m = step_times(w_m, m_m, g_m)
    d_g = step_times(g_w, g_m, g_g)
    return sums._replace(
        norm_change=sums.norm_change + (step_times(d_w, d_m, d_g) - 2 * d_w),
        overlap_change=sums.overlap_change - d_m,
    )


def _finish(epoch: _Epoch, sums: _Sums, hyper: Hyperparameters, size: int) -> Iterate:
    w, m, z = sums.table[:, 0], sums.table[:, 1], sums.table[:, _Z]
    mean = z / size
    if epoch.powers is not None:
        power, geometric = epoch.powers
        if sums.stamps is not None:
            z = power[size - sums.stamps][:, None] * z
        lost = epoch.shrink * total(geometric[:size]) / size  # (n − G_n)/n, without cancellation.
        mean = (power[size] * z if sums.stamps is None else z) / size
        mean += hyper.l2 * geometric[size] / size * w - hyper.beta / (1 - hyper.beta) * lost * m
    weights = epoch.combine(size, w, m, z)
    slope, decay = sums.slopes / size, hyper.anchor_decay
    if decay is not None:
        mean = decay * m + (1 - decay) * mean
        slope = decay * epoch.start.intercept_anchor + (1 - decay) * slope
    return Iterate(weights, mean, epoch.intercept(size, sums.slopes), slope)


def classify_decay(rates: Array, beta: Array, l2: Array, steps: int) -> Decay:
    """The cheapest of the epoch's three forms that is right for all members and epochs."""
    if is_zero(l2):
        return "none"
    if is_traced((rates, beta, l2)):
        return "strong"
    shrink = float(np.max(np.asarray(rates) * (1 - np.asarray(beta)) * np.asarray(l2)))
    return "mild" if shrink < 0.5 and -steps * np.log1p(-shrink) <= _MILD_EXPONENT else "strong"


def _powers(shrink: jax.Array, exponents: jax.Array) -> tuple[jax.Array, jax.Array]:
    """aᵏ and 1 + a + … + aᵏ⁻¹, with a row for each k and a column for each member.

    `shrink` is 1 − a, and a itself is never formed where that is small: in float32, 1 − 1e-8 is 1.
    """
    odd, k = (exponents % 2 == 1)[:, None], exponents.astype(shrink.dtype)[:, None]
    shrink = shrink[None]
    log_size = jnp.where(shrink < 1, jnp.log1p(-shrink), jnp.log(jnp.abs(shrink - 1)))
    exponent = jnp.where(k == 0, 0, k * log_size)
    negative = odd & (shrink > 1)
    power = jnp.where(negative, -1, 1) * jnp.exp(exponent)
    lost = jnp.where(negative, 1 - power, -jnp.expm1(exponent))
    return power, jnp.where(shrink > 0, lost / jnp.where(shrink > 0, shrink, 1), k)
