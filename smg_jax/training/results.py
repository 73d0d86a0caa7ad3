"""What a run returns, and the state from which it goes on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `fit`, a pytree.

    Attributes:
        params: The chosen output; after divergence, the last finite end-of-epoch parameters.
        history: Arrays with one entry for each epoch of this call, NaN from `epochs_run` on.
            `"loss"` is the mean of the batch losses met during the epoch.
        diverged: Whether the parameters, the model state or the loss turned non-finite.
        stopped: Whether the stopping rule fired.
        epochs_run: The number of epochs that this call finished.
        state: Pass it as `state=` to go on.
    """

    params: Any
    history: dict[str, jax.Array]
    diverged: jax.Array
    stopped: jax.Array
    epochs_run: jax.Array
    state: RunState


class Configs(list[dict[str, Any]]):
    """A list that can be a pytree's static field."""

    def __hash__(self) -> int:  # type: ignore[override]
        return len(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SweepResult(Result):
    """The outcome of `sweep`: the fields of `Result` with leading axes `(config, seed)`.

    Attributes:
        keys: Each seed's key. `fit` with it repeats that seed's member.
        configs: The grid's product, with the last key varying fastest.
    """

    keys: jax.Array
    configs: list[dict[str, Any]] = dataclasses.field(metadata={"static": True})

    def best(self, metric: str = "loss", *, maximize: bool = False) -> int:
        """The index of the config whose final `metric`, averaged over seeds, is lowest.

        A member that stopped early counts with its last epoch. A config with a diverged seed is
        never chosen.

        Args:
            metric: A key of `history`.
            maximize: Choose the highest instead, as for an accuracy.

        Raises:
            ValueError: If every config diverged.
        """
        if metric not in self.history:
            raise ValueError(f"history has no metric {metric!r}; it has {sorted(self.history)}.")
        values = np.asarray(self.history[metric], np.float64)
        if values.ndim != 3:
            raise ValueError(f"best needs a scalar metric; {metric!r} is {values.shape[3:]}.")
        healthy = ~np.asarray(self.diverged).any(axis=1)
        if not healthy.any():
            raise ValueError(
                f"All {len(self.configs)} configs diverged in at least one seed, so none is best. "
                "Try smaller learning rates."
            )
        last = np.maximum(np.asarray(self.epochs_run) - 1, 0)
        final = np.take_along_axis(values, last[..., None], axis=2)[..., 0].mean(axis=1)
        candidates = np.flatnonzero(healthy & ~np.isnan(final))
        if not candidates.size:
            raise ValueError(f"{metric!r} ends as NaN in every config; choose another metric.")
        return int(candidates[np.argmin(-final[candidates] if maximize else final[candidates])])


def as_sweep_result(members: Result, keys: jax.Array, configs: list[dict[str, Any]]) -> SweepResult:
    return SweepResult(**vars(members), keys=keys, configs=Configs(configs))
