"""What a sweep returns."""

import contextlib
import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from smg_jax.training.results import (
    MonitoredState,
    Result,
    final_values,
    is_concrete,
    listed,
    scalar_names,
)
from smg_jax.training.stopping import check_direction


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
        dropped: The numbers of the configs that `halving` dropped.
    """

    keys: jax.Array
    configs: list[dict[str, Any]] = dataclasses.field(metadata={"static": True})
    dropped: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def best(self, metric: str = "loss", *, maximize: bool | None = None) -> int:
        """The index of the config whose final `metric`, averaged over seeds, is lowest.

        A member that stopped early counts with its last epoch, and with `output="best"` each
        counts with the epoch that it returned. A config that was dropped, or has a diverged seed,
        is never chosen.

        Args:
            metric: A key of `history`.
            maximize: Choose the highest instead, as for an accuracy.

        Raises:
            ValueError: If every config diverged.
        """
        if metric not in self.history:
            raise ValueError(f"history has no metric {metric!r}; it has {sorted(self.history)}.")
        if metric not in scalar_names(self):
            raise ValueError(f"best needs a scalar metric, and {metric!r} is not one.")
        check_direction(metric, maximize)
        healthy = np.asarray(self.diverged).sum(axis=1) == 0
        healthy[list(self.dropped)] = False
        if not healthy.any():
            raise ValueError(
                f"All {len(self.configs) - len(self.dropped)} configs diverged in at least one "
                "seed, so none is best. Try smaller learning rates."
            )
        final = returned_values(self, metric).mean(axis=1)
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
        value; after halving, `dropped` too. A metric whose name is taken gets the prefix `final_`.
        """
        columns = {"diverged": np.asarray(self.diverged), "epochs_run": np.asarray(self.epochs_run)}
        if self.dropped:
            columns["dropped"] = np.isin(np.indices(self.diverged.shape)[0], self.dropped)
        taken = {"seed", *columns}.union(*self.configs)
        for name in scalar_names(self):
            columns[f"final_{name}" if name in taken else name] = final_values(self, name)
        return [
            self.configs[config]
            | {"seed": seed}
            | {name: values[config, seed].item() for name, values in columns.items()}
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
        with contextlib.suppress(ValueError):
            best = self.best()
            loss = returned_values(self, "loss")[best].mean()
            lines.append(f"  lowest loss: {loss:.6g}, config {best} ({listed(self.configs[best])})")
        return "\n".join(lines)


def returned_values(result: SweepResult, metric: str) -> np.ndarray:
    """Each member's value in the epoch that it returns."""
    values = final_values(result, metric)
    apart = isinstance(result.state, ByConfig)
    for rows, state in enumerate(result.state) if apart else [(..., result.state)]:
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
