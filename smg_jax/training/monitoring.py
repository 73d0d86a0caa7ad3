"""Watching a run: progress, callbacks and stopping on the anchor."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smg_jax._checks import check_non_negative
from smg_jax._dtypes import cast_like, tree_norm
from smg_jax.training.objective import Metrics
from smg_jax.training.results import RunState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states

Callback = Callable[[int, dict[str, np.ndarray]], Any]
StoppingRule = Callable[[Metrics, RunState], Any]

_BAR_WIDTH = 30


def stop_on_anchor_norm(tolerance: ArrayLike) -> StoppingRule:
    """A stopping rule that fires once SMG's anchor has a norm of at most `tolerance`.

    The anchor is the mean of the gradients met during the epoch, so it estimates the full gradient
    at no cost. The estimate is exact at rate 0. At a large rate it measures how far the epoch
    moved, which can be little while the iterates still scatter around the optimum.
    """
    check_non_negative("tolerance", tolerance)
    return jax.tree_util.Partial(_anchor_is_small, jnp.asarray(tolerance, float))


def _anchor_is_small(tolerance: jax.Array, _: Metrics, state: RunState) -> jax.Array:
    found = find_states(state.opt_state, SMGState)
    if not found:
        raise ValueError("stop_on_anchor_norm needs an optimizer that contains smg.")
    norm = tree_norm([smg_state.anchor for smg_state in found])
    # A wrapper may have swallowed the epoch's end, and the initial zero says nothing.
    has_anchor = jnp.all(jnp.stack([smg_state.epoch > 0 for smg_state in found]))
    return has_anchor & (norm <= cast_like(tolerance, norm))


def report(
    callback: Callback | None,
    progress: bool,
    epochs: int,
    index: jax.Array,
    epoch: jax.Array,
    record: Metrics,
    ran: jax.Array,
    goes_on: jax.Array,
) -> None:
    """Hands an epoch's record to the host, unless every member had already ended."""
    if callback is None and not progress:
        return

    def on_host(index: Any, epoch: Any, record: Any, ran: Any, goes_on: Any) -> None:
        if not np.any(ran):
            return
        if progress:
            _draw_bar(int(index) + 1, epochs, np.asarray(record["loss"]), bool(np.any(goes_on)))
        if callback is not None:
            callback(int(np.max(epoch)), jax.tree.map(np.asarray, record))

    jax.debug.callback(on_host, index, epoch, record, ran, goes_on)


def _draw_bar(done: int, epochs: int, losses: np.ndarray, goes_on: bool) -> None:
    filled = _BAR_WIDTH * done // epochs
    lowest = np.fmin.reduce(losses, axis=None)
    line = f"[{'#' * filled:<{_BAR_WIDTH}}] epoch {done}/{epochs}, loss {lowest:<12.6g}"
    finished = done == epochs or not goes_on
    if sys.stderr.isatty():
        print(f"\r{line}", end="\n" if finished else "", file=sys.stderr, flush=True)
    elif finished or 10 * done // epochs > 10 * (done - 1) // epochs:
        print(line.rstrip(), file=sys.stderr, flush=True)
