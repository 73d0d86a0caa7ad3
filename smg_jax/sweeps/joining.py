"""Takes a sweep's state apart for its jobs, and joins their results in the order of the configs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._driver.jobs import Outcome
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.staging import shapes_of
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.histories import array_library, joined_histories, rows_apart
from smg_jax.sweeps.mesh import replicate, spread
from smg_jax.sweeps.results import ByConfig, Configs, SweepResult
from smg_jax.training.results import MonitoredState, RunState, as_result
from smg_jax.training.resuming import checked_state


class Piece(NamedTuple):
    """A job's results. Its rows belong to these configs, and any further rows are padding."""

    configs: list[int]
    outcome: Outcome
    params: Any


def saved_rows(state: Any, rows: list[int], shapes: Any, axes: tuple[int, int]) -> Any:
    """Some configs' part of a whole sweep's `state`. `shapes` are those of one member."""
    if isinstance(state, RunState | MonitoredState) or not isinstance(state, tuple | list):
        state = checked_state(state, with_member_axes(shapes, axes))
        return state if rows == list(range(axes[0])) else take_rows(state, rows, None)
    if len(state) != axes[0]:
        raise ValueError(f"state holds {len(state)} configs, but the grid has {axes[0]}.")
    parts = [checked_state(state[row], with_member_axes(shapes, axes[1:])) for row in rows]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def take_rows(tree: Any, rows: Sequence[int], mesh: Mesh | None) -> Any:
    return call_compiled(_take, tree, np.asarray(rows), mesh, like=tree)


@jax.debug_nans(False)
def join(
    pieces: list[Piece], keys: jax.Array, configs: list[Config], mesh: Mesh | None
) -> SweepResult:
    """Of several pieces that hold a config, the last counts."""
    sizes = [len(piece.outcome.diverged) for piece in pieces]
    positions = np.empty(len(configs), np.int32)
    for piece, first in zip(pieces, np.cumsum([0, *sizes]), strict=False):
        positions[piece.configs] = first + np.arange(len(piece.configs))

    def stacked(parts: list[Any]) -> Any:
        if sizes == [len(configs)] and mesh is None:
            return parts[0]
        forms = [jax.tree.flatten(shapes_of(part, without_axes=1)) for part in parts]
        if all(form == forms[0] for form in forms):
            return call_compiled(_concatenate, parts, positions, mesh, like=parts[0])
        return apart(parts)

    def apart(parts: list[Any]) -> ByConfig:
        return rows_apart(parts, sizes, positions)

    def result(join_large: Any) -> SweepResult:
        state = join_large([piece.outcome.state for piece in pieces])
        whole = as_result(outcome, join_large([piece.params for piece in pieces]), state)
        return SweepResult(**vars(whole), keys=keys, configs=Configs(configs))

    flags = [piece.outcome._replace(state=None, history=None) for piece in pieces]
    outcome = jax.tree.map(lambda *x: array_library(x).concatenate(x)[positions], *flags)
    history = joined_histories([piece.outcome.history for piece in pieces], positions)
    outcome = outcome._replace(history=history)
    try:
        return result(stacked)
    except Exception as error:  # Such as too little memory for one array of all members.
        vars(error)["result"] = result(apart)
        raise


def _take(tree: Any, rows: jax.Array, mesh: Mesh | None) -> Any:
    return spread(jax.tree.map(lambda x: x[rows], tree), mesh)


def _concatenate(parts: list[Any], positions: jax.Array, mesh: Mesh | None) -> Any:
    # XLA's partitioner fails to cut a concatenation along a sharded axis.
    parts = spread(parts, mesh, over_configs=False)
    whole = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[positions], *parts)
    whole = spread(spread(whole, mesh, over_configs=False), mesh)
    if isinstance(whole, RunState | MonitoredState):  # Every host of a cluster reads these.
        whole = whole._replace(epoch=replicate(whole.epoch, mesh))
    if isinstance(whole, MonitoredState):
        epoch, metrics = replicate((whole.best.epoch, whole.best.metrics), mesh)
        whole = whole._replace(best=whole.best._replace(epoch=epoch, metrics=metrics))
    return whole


def with_member_axes(shapes: Any, axes: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*axes, *x.shape), x.dtype), shapes)
