"""What a run returns, and the state from which it goes on."""

import contextlib
import dataclasses
import operator
import reprlib
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax._base.checks import is_traced
from smg_jax._driver.jobs import Outcome


class RunState(NamedTuple):
    """Everything that a run needs to go on. Its fields are a checkpoint format: keep them.

    Attributes:
        params: The parameters after the last finished epoch, whatever `output` is.
        opt_state: The optimizer's state.
        model_state: The model's mutable state, or None.
        epoch: The number of finished epochs, over all calls.
        sampled: The iterate drawn so far for `output="sampled"`, or None.
        average: The mean iterate so far for `output="average"`, or None.
        output_weight: The sum of the finished epochs' output weights.
    """

    params: Any
    opt_state: Any
    model_state: Any
    epoch: jax.Array
    sampled: Any
    average: Any
    output_weight: jax.Array


class Best(NamedTuple):
    """The best epoch so far, by the monitored value.

    Attributes:
        epoch: Its number, from 1 and over all calls.
        metrics: Its entries of the history.
        params: With `output="best"`, the parameters at its end; otherwise None.
        model_state: Likewise, the model state that goes with them.
    """

    epoch: jax.Array
    metrics: dict[str, jax.Array]
    params: Any
    model_state: Any


class MonitoredState(NamedTuple):
    """The state of a run with `patience` or `output="best"`: a `RunState`'s fields, and `best`."""

    params: Any
    opt_state: Any
    model_state: Any
    epoch: jax.Array
    sampled: Any
    average: Any
    output_weight: jax.Array
    best: Best


State = RunState | MonitoredState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `fit`, a pytree.

    Attributes:
        params: The chosen output; after divergence, the last finite end-of-epoch parameters.
        history: Arrays with one entry for each epoch of this call, NaN from `epochs_run` on.
            `"loss"` is the mean of the batch losses met during the epoch.
        diverged: Whether the parameters, the model state or the loss turned non-finite.
        stopped: Whether `stop`, `patience` or `on_epoch` ended the run.
        epochs_run: The number of epochs that this call finished.
        state: Pass it as `state=` to go on.
    """

    params: Any
    history: dict[str, jax.Array]
    diverged: jax.Array
    stopped: jax.Array
    epochs_run: jax.Array
    state: Any

    def __repr__(self) -> str:
        if not _is_concrete(self.epochs_run) or np.ndim(self.epochs_run):
            return f"{type(self).__name__}(epochs_run={self.epochs_run!r}, ...)"
        final = {name: final_values(self, name) for name in _scalar_names(self)}
        return (
            f"{type(self).__name__}: {self._ending()} after {self.epochs_run} epochs\n"
            f"  final: {_listed(final)}\n  params: {_size(self.params)}"
        )

    def _ending(self) -> str:
        return "diverged" if self.diverged else "stopped" if self.stopped else "finished"


class Configs(list[dict[str, Any]]):
    """A list that can be a pytree's static field."""

    def __hash__(self) -> int:  # type: ignore[override]
        return len(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SweepResult(Result):
    """The outcome of `sweep`: the fields of `Result` with leading axes `(config, seed)`.

    Where static options give the configs' `params` or `state` different forms, that field is a
    tuple with an entry for each config, whose arrays have the seed axis.

    Attributes:
        keys: Each seed's key. `fit` with it repeats that seed's member.
        configs: The grid's list, or its product with the last key varying fastest.
    """

    keys: jax.Array
    configs: list[dict[str, Any]] = dataclasses.field(metadata={"static": True})

    def best(self, metric: str = "loss", *, maximize: bool = False) -> int:
        """The index of the config whose final `metric`, averaged over seeds, is lowest.

        A member that stopped early counts with its last epoch, and with `output="best"` each
        counts with the epoch that it returned. A config with a diverged seed is never chosen.

        Args:
            metric: A key of `history`.
            maximize: Choose the highest instead, as for an accuracy.

        Raises:
            ValueError: If every config diverged.
        """
        if metric not in self.history:
            raise ValueError(f"history has no metric {metric!r}; it has {sorted(self.history)}.")
        if metric not in _scalar_names(self):
            raise ValueError(f"best needs a scalar metric, and {metric!r} is not one.")
        healthy = ~np.asarray(self.diverged).any(axis=1)
        if not healthy.any():
            raise ValueError(
                f"All {len(self.configs)} configs diverged in at least one seed, so none is best. "
                "Try smaller learning rates."
            )
        final = self._returned_values(metric).mean(axis=1)
        candidates = np.flatnonzero(healthy & ~np.isnan(final))
        if not candidates.size:
            raise ValueError(f"{metric!r} ends as NaN in every config; choose another metric.")
        return int(candidates[np.argmin(-final[candidates] if maximize else final[candidates])])

    def member(self, config: int, seed: int = 0) -> Result:
        """One run's own result. To go on, give `fit` its `state` and `key=runs.keys[seed]`."""
        for name, index, count in zip(
            ("config", "seed"), (config, seed), self.diverged.shape, strict=True
        ):
            if not -count <= operator.index(index) < count:
                raise IndexError(f"{name} must be below {count}, got {index}.")

        def pick(field: Any) -> Any:
            if isinstance(field, ByConfig):
                return jax.tree.map(lambda x: x[seed], field[config])
            return jax.tree.map(lambda x: x[config, seed], field)

        return Result(*(pick(getattr(self, field.name)) for field in dataclasses.fields(Result)))

    def table(self) -> list[dict[str, Any]]:
        """A row for each config and seed, ready for `pandas.DataFrame`.

        It has the config's values, `seed`, `diverged`, `epochs_run` and each scalar metric's final
        value. A metric whose name is taken gets the prefix `final_`.
        """
        columns = {"diverged": np.asarray(self.diverged), "epochs_run": np.asarray(self.epochs_run)}
        taken = {"seed", *columns}.union(*self.configs)
        for name in _scalar_names(self):
            columns[f"final_{name}" if name in taken else name] = final_values(self, name)
        return [
            self.configs[config]
            | {"seed": seed}
            | {name: values[config, seed].item() for name, values in columns.items()}
            for config, seed in np.ndindex(self.diverged.shape)
        ]

    def __repr__(self) -> str:
        if not _is_concrete(self.epochs_run) or np.ndim(self.epochs_run) != 2:
            return super().__repr__()
        configs, seeds = self.diverged.shape
        lines = [
            f"SweepResult: {configs} configs × {seeds} seeds, up to {np.max(self.epochs_run)} "
            f"epochs; {np.sum(self.diverged)} members diverged, {np.sum(self.stopped)} stopped",
            f"  history: {', '.join(self.history)}",
        ]
        with contextlib.suppress(ValueError):
            best = self.best()
            loss = self._returned_values("loss")[best].mean()
            lines.append(
                f"  lowest loss: {loss:.6g}, config {best} ({_listed(self.configs[best])})"
            )
        return "\n".join(lines)

    def _returned_values(self, metric: str) -> np.ndarray:
        values = final_values(self, metric)
        apart = isinstance(self.state, ByConfig)
        for rows, state in enumerate(self.state) if apart else [(..., self.state)]:
            if isinstance(state, MonitoredState) and state.best.params is not None:
                values[rows] = state.best.metrics.get(metric, np.nan)
        return values


@jax.tree_util.register_pytree_with_keys_class
class ByConfig(tuple[Any, ...]):
    """A field of a sweep that cannot be stacked."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.SequenceKey(i), item) for i, item in enumerate(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, items: Any) -> "ByConfig":
        return cls(items)


def as_result(outcome: Outcome, params: Any, state: Any) -> Result:
    small = outcome._replace(state=None)
    small = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), small)
    return Result(params=params, **small._replace(state=state)._asdict())


def final_values(result: Result, metric: str) -> np.ndarray:
    """Each member's value in its last finished epoch, or NaN if it has none."""
    values = np.asarray(result.history[metric]).real.astype(np.float64)
    values = np.insert(values, 0, np.nan, axis=-1)
    return np.take_along_axis(values, np.asarray(result.epochs_run)[..., None], axis=-1)[..., 0]


def _scalar_names(result: Result) -> list[str]:
    rank = np.ndim(result.epochs_run) + 1
    return [name for name, values in result.history.items() if getattr(values, "ndim", 0) == rank]


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)


def _listed(values: dict[str, Any]) -> str:
    def short(value: Any) -> str:
        if isinstance(value, float | np.ndarray) and np.ndim(value) == 0:
            return f"{value:.6g}"
        return getattr(value, "__name__", None) or reprlib.repr(value)

    return ", ".join(f"{name}={short(value)}" for name, value in values.items())


def _size(params: Any) -> str:
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(params)]
    return f"{sum(sizes):,} numbers in {len(sizes)} array{'s' * (len(sizes) != 1)}"
