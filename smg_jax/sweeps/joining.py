"""Takes a sweep's state apart for its jobs, and joins their results in the order of the configs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import array_library
from smg_jax._base.types import PRNGKey, PyTree, Shapes, Tree
from smg_jax._driver.jobs import Outcome
from smg_jax._xla.rearranging import rearranged
from smg_jax._xla.staging import have_one_form
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.histories import joined_histories, padded, rows_apart
from smg_jax.sweeps.mesh import replicate, spread
from smg_jax.sweeps.results import Configs, SweepResult
from smg_jax.training.loss import Variables
from smg_jax.training.results import MonitoredState, RunState, State, as_result
from smg_jax.training.resuming import checked_state


class Piece(NamedTuple):
    """A job's results. Its rows belong to these configs, and any further rows are padding."""

    configs: list[int]
    outcome: Outcome
    output: Variables


def saved_rows(state: PyTree, rows: list[int], shapes: State, axes: tuple[int, int]) -> State:
    """Some configs' part of a whole sweep's `state`. `shapes` are those of one member."""
    configs, seeds = axes
    if isinstance(state, RunState | MonitoredState) or not isinstance(state, tuple | list):
        state = checked_state(state, _with_axes(shapes, axes))
        return state if rows == list(range(configs)) else take_rows(state, rows, None)
    if len(state) != configs:
        raise ValueError(f"state holds {len(state)} configs, but the grid has {configs}.")
    parts = [checked_state(state[row], _with_axes(shapes, (seeds,))) for row in rows]
    with jax.debug_nans(False):  # A state holds NaN until it has a best epoch.
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def take_rows(tree: Tree, rows: Sequence[int], mesh: Mesh | None) -> Tree:
    return rearranged(_take, tree, np.asarray(rows), mesh, like=tree)


@jax.debug_nans(False)  # A history holds NaN for epochs that did not run.
def join(
    pieces: list[Piece],
    keys: PRNGKey,
    configs: list[Config],
    mesh: Mesh | None,
    may_stay_apart: bool = False,
) -> SweepResult:
    """Of several pieces that hold a config, the last counts.

    With `may_stay_apart`, members that fail to stack, as for lack of memory, get an entry each.
    """
    rows = _Rows.of(pieces, len(configs), mesh)
    outcomes = [piece.outcome for piece in pieces]
    history, status = outcomes[0].history, outcomes[0].status
    if not rows.is_one_piece:
        history = joined_histories([outcome.history for outcome in outcomes], rows.positions)
        status = jax.tree.map(
            lambda *flags: array_library(flags).concatenate(flags)[rows.positions],
            *(outcome.status for outcome in outcomes),
        )
    history = padded(history, max(outcome.length or 0 for outcome in outcomes))
    joined = rows.stacked_or_apart if may_stay_apart else rows.stacked
    state = joined([outcome.state for outcome in outcomes])
    params = joined([piece.output.params for piece in pieces])
    model_states = [piece.output.model_state for piece in pieces]
    model_state = joined(model_states) if jax.tree.leaves(model_states) else model_states[0]
    whole = as_result(Outcome(state, history, status), params, model_state)
    return SweepResult(**vars(whole), keys=keys, configs=Configs(configs))


class _Rows(NamedTuple):
    """Each piece's number of rows, and where among all of those each config's row lies."""

    sizes: list[int]
    positions: np.ndarray
    mesh: Mesh | None

    @classmethod
    def of(cls, pieces: list[Piece], configs: int, mesh: Mesh | None) -> "_Rows":
        sizes = [len(piece.outcome.status.diverged) for piece in pieces]
        positions = np.empty(configs, np.int32)
        for piece, first in zip(pieces, np.cumsum([0, *sizes]), strict=False):
            positions[piece.configs] = first + np.arange(len(piece.configs))
        return cls(sizes, positions, mesh)

    @property
    def is_one_piece(self) -> bool:
        """Whether one job held all configs, without padding."""
        return self.sizes == [len(self.positions)]

    def stacked(self, parts: list[PyTree]) -> PyTree:
        """With a config axis, if the parts have one form."""
        if self.is_one_piece and self.mesh is None:
            return parts[0]
        if not have_one_form(parts, without_axes=1):
            return self.apart(parts)
        return rearranged(_concatenate, parts, self.positions, self.mesh, like=parts[0])

    def stacked_or_apart(self, parts: list[PyTree]) -> PyTree:
        try:
            return self.stacked(parts)
        except Exception:
            return self.apart(parts)

    def apart(self, parts: list[PyTree]) -> PyTree:
        return rows_apart(parts, self.sizes, self.positions)


def _take(tree: Tree, rows: jax.Array, mesh: Mesh | None) -> Tree:
    return spread(jax.tree.map(lambda x: x[rows], tree), mesh)


def _concatenate(parts: list[PyTree], positions: jax.Array, mesh: Mesh | None) -> PyTree:
    # XLA's partitioner fails to cut a concatenation along a sharded axis.
    parts = spread(parts, mesh, over_configs=False)
    whole = jax.tree.map(lambda *own: array_library(own).concatenate(own)[positions], *parts)
    whole = spread(spread(whole, mesh, over_configs=False), mesh)
    if isinstance(whole, RunState | MonitoredState):  # Every host of a cluster reads these.
        whole = whole._replace(epoch=replicate(whole.epoch, mesh))
    if isinstance(whole, MonitoredState):
        epoch, metrics = replicate((whole.best.epoch, whole.best.metrics), mesh)
        whole = whole._replace(best=whole.best._replace(epoch=epoch, metrics=metrics))
    return whole


def _with_axes(shapes: Shapes, axes: tuple[int, ...]) -> Shapes:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*axes, *x.shape), x.dtype), shapes)
