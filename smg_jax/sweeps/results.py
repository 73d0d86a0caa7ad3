"""What a sweep returns."""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Iterable, Iterator
from types import EllipsisType
from typing import Any

import jax
import numpy as np

from smg_jax._base.meshes import ambient_mesh, in_place_of_ambient
from smg_jax._base.types import Metrics, PyTree
from smg_jax._driver.devices import DataLayout
from smg_jax.sweeps.grid import Config, names_in, places_by_value
from smg_jax.training.objective import Caveats, Objective, default_key
from smg_jax.training.results import (
    Best,
    MonitoredState,
    Result,
    RunState,
    State,
    final_values,
    is_concrete,
    listed,
    scalar_names,
)


class Configs(list[Config]):
    """A list that can be a pytree's static field."""

    def __hash__(self) -> int:  # type: ignore[override]
        return len(self)


@jax.tree_util.register_pytree_with_keys_class
class ByConfig(tuple[PyTree, ...]):
    """A field of a sweep that cannot be stacked. Each config's entry has the seed axis."""

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[jax.tree_util.SequenceKey, PyTree]], None]:
        return [(jax.tree_util.SequenceKey(i), item) for i, item in enumerate(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, items: Iterable[PyTree]) -> ByConfig:
        return cls(items)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SweepResult(Result):
    """The outcome of `sweep`: the fields of `Result` with leading axes `(config, seed)`.

    Where static options give the configs' `params` or `state` different forms, that field is a
    tuple with an entry for each config, whose arrays have the seed axis. A metric whose arrays
    differ only in length is padded with NaN, and one that differs in more is such a tuple too.

    Attributes:
        keys: Each seed's key. `fit` with it repeats that seed's member.
        configs: The grid's list, or its product with the last key varying fastest.
        dropped: The numbers of the configs that `halving` dropped.
        monitor: The key of the history that the sweep monitored, or None if its configs differ
            in that.
        maximize: Whether a higher `monitor` is better, or None if the sweep was not told.
        caveats: Why `best` may refuse to rank by default.
        blew_up: Whether a member stayed finite, but its loss ended far above where it began. It
            is None under `jit` or `vmap`, and before the sweep's end.
        last_cut: The epoch after which `halving` last cut, or 0.
        earlier: If the sweep went on from an earlier result, each member's last entry in the
            history before this call. A member that did not train again counts with that.
    """

    keys: jax.Array
    configs: list[Config] = dataclasses.field(metadata={"static": True})
    dropped: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    monitor: str | None = dataclasses.field(default=None, metadata={"static": True})
    maximize: bool | None = dataclasses.field(default=None, metadata={"static": True})
    caveats: Caveats = dataclasses.field(default=Caveats(), metadata={"static": True})
    last_cut: int = dataclasses.field(default=0, metadata={"static": True})
    earlier: Metrics | None = None
    blew_up: jax.Array | None = None

    def best(self, metric: str | None = None, *, maximize: bool | None = None) -> int:
        """The index of the config whose final `metric`, averaged over seeds, is best.

        A member that stopped early counts with its last epoch, and with `output="best"` each
        counts with the epoch that it returned. Of equals, the one with the lowest loss wins. A
        config that was dropped, or has a diverged seed, is never chosen.

        Args:
            metric: A key of `history`. By default it is the sweep's `monitor`, and so
                `"eval_loss"` if the sweep recorded that, and otherwise `"loss"`.
            maximize: Whether higher is better, as for an accuracy. By default it is the sweep's
                own option for the monitored metric. It is needed unless the name says loss or
                error.

        Raises:
            ValueError: If every config diverged, or has a seed in which `metric` is NaN. Also if
                no key was named, and the default would mislead: it is the training loss although
                there is `eval_data`, or a swept loss option enters it.
        """
        objective = self._objective if metric is None else self._objective.chosen(metric)
        if maximize is not None:
            objective = objective._replace(maximize=bool(maximize))
        return _winner(self, objective)

    @property
    def _objective(self) -> Objective:
        return Objective(self.monitor or default_key(self.history), self.maximize, self.caveats)

    def member(self, config: int, seed: int = 0) -> Result:
        """One run's own result. To go on, give `fit` its `state` and `key=runs.keys[seed]`."""
        configs, seeds = self.diverged.shape
        for name, index, count in ("config", config, configs), ("seed", seed, seeds):
            if not -count <= operator.index(index) < count:
                raise IndexError(f"{name} must be below {count}, got {index}.")

        def pick(part: ByConfig | jax.Array) -> PyTree:
            if isinstance(part, ByConfig):
                return jax.tree.map(lambda x: x[seed], part[config])
            return part[config, seed]

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Result)}
        # The history holds NaN for epochs that did not run. The members may have their own mesh.
        with jax.debug_nans(False), in_place_of_ambient(None):
            fields = jax.tree.map(pick, fields, is_leaf=lambda x: isinstance(x, ByConfig))
        mesh = ambient_mesh()
        return Result(**(fields if mesh is None else DataLayout(mesh).put(fields)))

    def table(self) -> list[dict[str, Any]]:
        """A row for each config and seed, ready for `pandas.DataFrame`.

        It has the config's values, `seed`, `diverged`, `epochs_run` and each scalar metric's final
        value; and `dropped` or `blew_up` if that holds for any member.
        With `output="best"` it also has `best_epoch`, and
        each metric's value in that epoch as `best_<metric>`. Where a name is taken, a key of the
        grid gets the prefix `config_`, and a metric `final_` or a further `best_`.
        """
        config_numbers, seeds = np.indices(self.diverged.shape)
        columns = {
            "seed": seeds,
            "diverged": np.asarray(self.diverged),
            "epochs_run": np.asarray(self.epochs_run),
        }
        if self.dropped:
            columns["dropped"] = np.isin(config_numbers, self.dropped)
        if self.blew_up is not None and np.any(self.blew_up):
            columns["blew_up"] = np.asarray(self.blew_up)
        grid_titles = _titles(names_in(self.configs), set(columns), "config_")

        def add(new: dict[str, np.ndarray], prefix: str) -> None:
            titles = _titles(list(new), {*columns, *grid_titles.values()}, prefix)
            columns.update({titles[name]: values for name, values in new.items()})

        add({name: last_values(self, name) for name in scalar_names(self)}, "final_")
        if any(best.params is not None for _, best in _best_epochs(self)):
            add({"best_epoch": _returned_epochs(self)}, "best_")
            add({f"best_{n}": _returned_values(self, n) for n in scalar_names(self)}, "best_")
        return [
            {grid_titles[name]: value for name, value in self.configs[config].items()}
            | {title: values[config, seed].item() for title, values in columns.items()}
            for config, seed in np.ndindex(self.diverged.shape)
        ]

    def __repr__(self) -> str:
        if not is_concrete(self.epochs_run) or np.ndim(self.epochs_run) != 2:
            return super().__repr__()
        configs, seeds = self.diverged.shape
        lines = [
            f"SweepResult: {configs} configs × {seeds} seeds, up to {np.max(self.epochs_run)} "
            f"epochs; {np.sum(self.diverged)} members diverged, {np.sum(self.stopped)} stopped",
            f"  history: {', '.join(self.history)}",
        ]
        objective = self._objective
        with contextlib.suppress(ValueError):
            best = _winner(self, objective)
            value = _returned_values(self, objective.name)[best].mean()
            extreme = "highest" if objective.maximize else "lowest"
            config = listed(self.configs[best])
            lines.append(f"  {extreme} {objective.name}: {value:.6g}, config {best} ({config})")
        return "\n".join(lines)


def ranking(result: SweepResult, objective: Objective) -> list[int]:
    """The configs that have not been dropped, the best first.

    Those with a diverged seed come last, after those with a NaN. Ties go to the lower training
    loss, and then to the lower values, so that the grid's order does not matter.
    """
    scores = objective.sign * _returned_values(result, objective.name).mean(axis=1)
    losses = last_values(result, "loss").mean(axis=1)
    diverged = np.asarray(result.diverged).any(axis=1)
    order = np.lexsort((places_by_value(result.configs), losses, scores, diverged))
    return [config for config in order.tolist() if config not in result.dropped]


def last_values(result: SweepResult, metric: str) -> np.ndarray:
    """Each member's value in its last finished epoch, in this call or an earlier one."""
    values = final_values(result, metric)
    if result.earlier is None:
        return values
    earlier = np.asarray(result.earlier[metric])[..., 0].real
    return np.where(np.asarray(result.epochs_run) > 0, values, earlier)


def states_by_config(state: PyTree) -> list[tuple[int | EllipsisType, State]]:
    """A sweep's state in as few parts as it has, each with the index of its configs."""
    if isinstance(state, RunState | MonitoredState):
        return [(..., state)]
    return list(enumerate(state))


def epochs_so_far(result: SweepResult) -> np.ndarray:
    """Each member's finished epochs, over all calls."""
    epochs = [state.epoch for _, state in states_by_config(result.state)]
    return np.reshape(epochs, result.diverged.shape)


def _winner(result: SweepResult, objective: Objective) -> int:
    metric = objective.name
    if metric not in result.history:
        raise ValueError(f"history has no metric {metric!r}; it has {sorted(result.history)}.")
    if metric not in scalar_names(result):
        raise ValueError(f"best needs a scalar metric, and {metric!r} is not one.")
    objective.check_comparable(result.history)
    diverged = np.asarray(result.diverged)
    healthy = [config for config in ranking(result, objective) if not diverged[config].any()]
    if not healthy:
        raise ValueError(
            f"All {len(result.configs) - len(result.dropped)} configs diverged in at least one "
            "seed, so none is best. Try smaller learning rates."
        )
    is_nan = np.isnan(_returned_values(result, metric)[healthy])
    if is_nan[0].any():
        raise ValueError(_why_none_has_a_mean(metric, is_nan, len(result.configs)))
    return healthy[0]


def _returned_values(result: SweepResult, metric: str) -> np.ndarray:
    """Each member's value in the epoch that it returns.

    Of a member that had stopped in a bare state, only the best epoch is on record.
    """
    values = last_values(result, metric)
    has_last = ~np.isnan(last_values(result, "loss"))
    for configs, best in _best_epochs(result):
        returns_last = has_last[configs] & (best.params is None)
        values[configs] = np.where(returns_last, values[configs], best.metrics.get(metric, np.nan))
    return values


def _returned_epochs(result: SweepResult) -> np.ndarray:
    def of(state: State) -> jax.Array:
        if isinstance(state, MonitoredState) and state.best.params is not None:
            return state.best.epoch
        return state.epoch

    epochs = [of(state) for _, state in states_by_config(result.state)]
    return np.reshape(epochs, result.diverged.shape)


def _best_epochs(result: SweepResult) -> Iterator[tuple[int | EllipsisType, Best]]:
    """Each record of best epochs, with the index of the configs that it is about."""
    for configs, state in states_by_config(result.state):
        if isinstance(state, MonitoredState):
            yield configs, state.best


def _titles(names: list[str], taken: set[str], prefix: str) -> dict[str, str]:
    """A column's title for each name: itself if that is free, and otherwise with the prefix."""
    titles = {name: name for name in names if name not in taken}
    for name in names:
        title = name
        while name not in titles:
            title = f"{prefix}{title}"
            if title not in taken and title not in titles.values():
                titles[name] = title
    return titles


def _why_none_has_a_mean(metric: str, is_nan: np.ndarray, configs: int) -> str:
    which = "config" if len(is_nan) == configs else "config that neither diverged nor was dropped"
    if is_nan.all():
        return f"{metric!r} ends as NaN in every {which}; choose another metric."
    return (
        f"{metric!r} ends as NaN in some seeds of each {which}, {is_nan.sum()} of {is_nan.size} "
        "members in all, so none has a mean over its seeds. See table(), or choose another metric."
    )
