"""Joins what a sweep's jobs have reached into one result."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.types import Array, Dataset, Metrics, PRNGKey, PyTree
from smg_jax._driver.jobs import Status, padded_on_device
from smg_jax.sweeps.grid import Config
from smg_jax.sweeps.parts import Assembly, Place, padded
from smg_jax.sweeps.reading import Readings, returns_best
from smg_jax.sweeps.results import ByConfig, Configs, SweepResult
from smg_jax.sweeps.resuming import Earlier
from smg_jax.training.data import Fold
from smg_jax.training.loss import Variables
from smg_jax.training.objective import Objective
from smg_jax.training.results import State


class Search(NamedTuple):
    """What all members of a sweep share.

    Attributes:
        configs: The grid.
        keys: One for each seed.
        folds: Those of `cv`.
        mesh: The one over which members are spread.
        objective: By what they are compared.
        state: That from which they go on, in the order of `configs`.
        earlier: The result that it came from, unless it was given bare.
        given_data: The caller's own, before any rounding to float32.
    """

    configs: list[Config]
    keys: PRNGKey
    folds: tuple[Fold, ...] | None
    mesh: Mesh | None
    objective: Objective
    state: PyTree
    earlier: Earlier | None
    given_data: Dataset

    @property
    def axes(self) -> tuple[int, ...]:
        return len(self.configs), len(self.keys), *([] if self.folds is None else [len(self.folds)])


class Progress(NamedTuple):
    """How far some members have come, on the host. The history and the status are this call's."""

    history: Metrics
    status: Status
    epochs_before: Array

    @property
    def epochs(self) -> Array:
        """Over all calls."""
        return self.epochs_before + self.status.epochs_run


@dataclasses.dataclass(frozen=True)
class Piece:
    """Some members after a job. Rows beyond those of its place are padding.

    What they return, and its scores, are computed only if they are asked for.
    """

    place: Place
    state: State
    progress: Progress
    find_output: Callable[[], Variables]
    find_scores: Callable[[Variables], Metrics]

    @functools.cached_property
    def output(self) -> Variables:
        return self.find_output()

    @functools.cached_property
    def scores(self) -> Metrics:
        return self.find_scores(self.output)


def assembly_of(pieces: list[Piece], wanted: list[int], mesh: Mesh | None) -> Assembly:
    rows = [len(piece.progress.epochs_before) for piece in pieces]
    return Assembly([piece.place for piece in pieces], rows, wanted, mesh)


def joined_progress(pieces: list[Piece], assembly: Assembly) -> Progress:
    histories = [piece.progress.history for piece in pieces]
    epochs = max(history["loss"].shape[-1] for history in histories)
    history = assembly.records([_lengthened(own, epochs, assembly.rank) for own in histories])
    others = assembly.on_host([piece.progress._replace(history={}) for piece in pieces])
    return others._replace(history=history)


def readings_at_a_cut(
    pieces: list[Piece], search: Search, earlier: Metrics | None, dropped: tuple[int, ...]
) -> Readings:
    """No state is joined for these."""
    assembly = assembly_of(pieces, list(range(len(search.configs))), None)
    progress = joined_progress(pieces, assembly)
    flags = [np.full(p.progress.epochs_before.shape, returns_best(p.state)) for p in pieces]
    return Readings(
        configs=search.configs,
        dropped=dropped,
        status=progress.status,
        history=progress.history,
        earlier=earlier,
        epochs=np.asarray(progress.epochs),
        returned=assembly.records([piece.scores for piece in pieces]),
        returned_epochs=np.asarray(progress.epochs),
        returns_best=assembly.on_host(flags),
        is_measured=True,
    )


@jax.debug_nans(False)  # A history holds NaN for epochs that did not run.
def join(pieces: list[Piece], search: Search, epochs: int, is_salvage: bool = False) -> SweepResult:
    """A result with a history of so many `epochs`.

    A salvage must not fail, as for lack of memory. There members that fail to stack get an entry
    each, and scores that cannot be measured are NaN.
    """
    assembly = assembly_of(pieces, list(range(len(search.configs))), search.mesh)
    survives = contextlib.suppress(Exception) if is_salvage else contextlib.nullcontext()

    def stacked(parts: list[PyTree]) -> PyTree:
        with survives:
            return assembly.stacked(parts)
        return assembly.apart(parts)

    def scores(piece: Piece) -> Metrics:
        with survives:
            return piece.scores
        return {"loss": np.full(piece.progress.epochs_before.shape, np.nan, np.float32)}

    history, status, _ = joined_progress(pieces, assembly)
    params, model_states = zip(*(piece.output for piece in pieces), strict=True)
    has_model_state = bool(jax.tree.leaves(model_states))
    objective = search.objective
    return SweepResult(
        params=stacked(list(params)),
        model_state=stacked(list(model_states)) if has_model_state else model_states[0],
        state=stacked([piece.state for piece in pieces]),
        history=on_device(history, epochs, assembly.rank),
        **jax.device_put(status)._asdict(),
        scores=jax.device_put(assembly.records(list(map(scores, pieces)))),
        keys=search.keys,
        configs=Configs(search.configs),
        folds=search.folds,
        monitor=None if objective.caveats.has_several_objectives else objective.name,
        maximize=objective.maximize,
        caveats=objective.caveats,
    )


def on_device(history: Metrics, epochs: int | None, rank: int) -> Metrics:
    """With so many `epochs`, for members with `rank` axes."""

    def of(metric: PyTree, axis: int) -> PyTree:
        if isinstance(metric, ByConfig):
            return ByConfig(of(entry, axis - 1) for entry in metric)
        return padded_on_device(metric, epochs, axis)

    return {name: of(metric, rank) for name, metric in history.items()}


def _lengthened(history: Metrics, epochs: int, rank: int) -> Metrics:
    return jax.tree.map(lambda x: padded(x, (epochs, *x.shape[rank + 1 :])), history)
