"""What a sweep returns."""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Iterable, Sequence
from typing import Any, overload

import jax
import numpy as np

from smg_jax._base.meshes import ambient_mesh, in_place_of_ambient
from smg_jax._base.types import Metrics, PyTree
from smg_jax._driver.devices import DataLayout
from smg_jax.sweeps.grid import Config, ends_of_ranges
from smg_jax.sweeps.ranking import Scores, check_metric, eligible, winners_by
from smg_jax.sweeps.reading import Readings
from smg_jax.sweeps.tables import config_rows, epoch_rows, member_rows
from smg_jax.training.data import Fold
from smg_jax.training.objective import LOSSES, Caveats, Objective, default_key
from smg_jax.training.results import Result, is_concrete, listed


class Configs(list[Config]):
    """A list that can be a pytree's static field."""

    def __hash__(self) -> int:  # type: ignore[override]
        return len(self)


@jax.tree_util.register_pytree_with_keys_class
class ByConfig(tuple[PyTree, ...]):
    """A field of a sweep that cannot be stacked. Each config's entry has the other axes.

    If its folds differ in form too, that entry is such a tuple in turn, with one for each fold.
    """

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

    With `cv`, the axes are `(config, seed, fold)`.

    Where static options give the configs' `params` or `state` different forms, that field is a
    tuple with an entry for each config, whose arrays have the seed axis. A metric whose arrays
    differ only in length is padded with NaN, and one that differs in more is such a tuple too.

    Attributes:
        keys: Each seed's key. `fit` with it repeats that seed's member.
        configs: The grid's list, or its product with the last key varying fastest.
        folds: With `cv`, each fold's `training` and `held_out` rows; otherwise None.
        dropped: The numbers of the configs that `halving` dropped.
        monitor: The key of the history that the sweep monitored, or None if its configs differ
            in that.
        maximize: Whether a higher `monitor` is better, or None if the sweep was not told.
        caveats: Why `best` may refuse to rank by default.
        blew_up: Whether a member stayed finite, but its loss ended far above where it began. It
            is None under `jit` or `vmap`, and before the sweep's end.
        last_cut: The epoch after which `halving` last cut, or 0.
        earlier: If the sweep went on from an earlier result, the end of each member's history
            before this call: its last epoch, or with `cv` all of them.
        scores: Each scalar metric of the parameters that a member returns. The training loss is
            measured there on all rows. A result that an older release stored has None, and
            answers from its history.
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
    folds: tuple[Fold, ...] | None = None
    scores: Metrics | None = None

    @overload
    def best(
        self, metric: str | None = None, by: None = None, *, maximize: bool | None = None
    ) -> int: ...

    @overload
    def best(
        self,
        metric: str | None = None,
        by: str | Sequence[str] = ...,
        *,
        maximize: bool | None = None,
    ) -> dict[Any, int]: ...

    def best(
        self,
        metric: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        maximize: bool | None = None,
    ) -> int | dict[Any, int]:
        """The index of the config whose `metric` in `summary` is best.

        Of equals, the one with the lowest loss wins. A config that was dropped, or has a diverged
        member, is never chosen.

        Args:
            metric: A key of `history`. By default it is the sweep's `monitor`, and so
                `"eval_loss"` if the sweep recorded that, and otherwise `"loss"`.
            by: A key of the grid, or a list of keys. The result is then a dict, from each value, or
                tuple of values, to the index of its best config. One that has none is left out,
                with a warning.
            maximize: Whether higher is better, as for an accuracy. By default it is the sweep's
                own option for the monitored metric. It is needed unless the name says loss or
                error.

        Raises:
            ValueError: If every config diverged, or none has a finite `metric`. Also if
                no key was named, and the default would mislead: it is the training loss although
                there is `eval_data`, or a swept loss option enters it.
        """
        objective = self._objective if metric is None else self._objective.chosen(metric)
        if maximize is not None:
            objective = objective._replace(maximize=bool(maximize))
        if by is not None:
            # Configs compete only where those keys agree, so they may well enter the objective.
            objective = objective.within([by] if isinstance(by, str) else by)
        readings = self._readings
        check_metric(readings, objective)
        scores = Scores.of(readings, objective if self.monitor is None else self._objective)
        return eligible(scores, objective)[0] if by is None else winners_by(scores, objective, by)

    def summary(self) -> list[dict[str, Any]]:
        """A row for each config, ready for `pandas.DataFrame`.

        It has the config's values, `diverged`, `dropped` if any config was, and for each scalar
        metric its mean over seeds and folds and, as `<metric>_se`, that mean's standard error.
        Folds count equally, and each is one observation. `epoch` is the one to which these belong,
        or the mean if members differ in that.

        The metrics are those of the returned parameters. With `cv` and `output="best"`, each fold
        has chosen those on the rows that score them. So there they are the history's entries at
        one epoch for all folds, the best of their mean curve. That is the epoch to refit with.
        """
        return config_rows(Scores.of(self._readings, self._objective))

    @property
    def _readings(self) -> Readings:
        return Readings.of(self, self.configs, self.dropped, self.earlier, self.scores)

    @property
    def _objective(self) -> Objective:
        name = self.monitor or default_key(self.history)
        # Formats 4 and 5 may hold maximize=True beside a loss, which was minimised all the same.
        return Objective(name, None if name in LOSSES else self.maximize, self.caveats)

    def member(self, config: int, seed: int = 0, fold: int = 0) -> Result:
        """One run's own result. To go on, give `fit` its `state` and `key=runs.keys[seed]`."""
        indices, counts = {"config": config, "seed": seed, "fold": fold}, (*self.diverged.shape, 1)
        for (name, index), count in zip(indices.items(), counts, strict=False):
            if not -count <= operator.index(index) < count:
                raise IndexError(f"{name} must be below {count}, got {index}.")
        own = (seed,) if self.folds is None else (seed, fold)

        def pick(part: ByConfig | jax.Array) -> PyTree:
            if not isinstance(part, ByConfig):
                return part[config, *own]
            if isinstance(part[config], ByConfig):
                return jax.tree.map(lambda x: x[seed], part[config][fold])
            return jax.tree.map(lambda x: x[own], part[config])

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Result)}
        # The history holds NaN for epochs that did not run. The members may have their own mesh.
        with jax.debug_nans(False), in_place_of_ambient(None):
            fields = jax.tree.map(pick, fields, is_leaf=lambda x: isinstance(x, ByConfig))
        mesh = ambient_mesh()
        return Result(**(fields if mesh is None else DataLayout(mesh).put(fields)))

    def table(self) -> list[dict[str, Any]]:
        """A row for each member, ready for `pandas.DataFrame`.

        It has the config's values, `seed`, with `cv` also `fold`, `diverged`, `epochs_run` and each
        scalar metric of the returned parameters; and `dropped` or `blew_up` if that holds for any
        member. With `output="best"` it also has `best_epoch`, and each metric again as
        `best_<metric>`. Where a name is taken, a key of the grid gets the prefix `config_`, and a
        metric `final_` or a further `best_`.
        """
        return member_rows(self._readings, self.blew_up)

    def curves(self) -> list[dict[str, Any]]:
        """The histories in long form: a row for each member and epoch that this call ran.

        A row is like one of `table`, but has `epoch`, counted from 1 and over all calls, and each
        scalar metric's value in that epoch. A metric whose name is taken gets the prefix `metric_`.
        """
        return epoch_rows(self._readings, self.blew_up)

    def __repr__(self) -> str:
        axes = ("configs", "seeds") if self.folds is None else ("configs", "seeds", "folds")
        if not is_concrete(self.epochs_run) or np.ndim(self.epochs_run) != len(axes):
            return super().__repr__()
        sizes = " × ".join(map("{} {}".format, self.diverged.shape, axes))
        lines = [
            f"SweepResult: {sizes}, up to {np.max(self.epochs_run)} epochs; "
            f"{np.sum(self.diverged)} members diverged, {np.sum(self.stopped)} stopped",
            f"  history: {', '.join(self.history)}",
        ]
        with contextlib.suppress(ValueError):
            lines += self._about_the_winner()
        return "\n".join(lines)

    def _about_the_winner(self) -> list[str]:
        best, objective = self.best(), self._objective
        scores, name = Scores.of(self._readings, objective), objective.name
        mean, error = scores.mean(name)[best], scores.error(name)[best]
        score = f"{mean:.6g}" if np.isnan(error) else f"{mean:.6g} ± {error:.2g}"
        if self.folds is not None and scores.readings.returns_best[best].all():
            score += f" in epoch {scores.epochs[best].mean():.0f}"
        extreme = "highest" if objective.maximize else "lowest"
        lines = [f"  {extreme} {name}: {score}, config {best} ({listed(self.configs[best])})"]
        if ends := ends_of_ranges(self.configs, best):
            found = " and ".join(f"the {end} {key}" for key, end in ends.items())
            lines.append(f"  it lies at an end of the range, with {found} that was tried")
        return lines
