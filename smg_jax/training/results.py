"""What a run returns, and the state from which it goes on."""

from __future__ import annotations

import dataclasses
import importlib
import reprlib
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Array, Metrics, ModelState, PyTree
from smg_jax._driver.jobs import Outcome, padded_on_device


class RunState(NamedTuple):
    """Everything that a run needs to go on. Its fields are a checkpoint format: keep them.

    Attributes:
        params: The training iterate after the last finished epoch, whatever `output` is.
        opt_state: The optimizer's state.
        model_state: The model's mutable state, or None.
        epoch: The number of finished epochs, over all calls.
        sampled: The iterate drawn so far for `output="sampled"`, or None.
        average: The mean iterate so far for `output="average"`, or None.
        output_weight: The sum of the finished epochs' output weights.
    """

    params: optax.Params
    opt_state: optax.OptState
    model_state: ModelState
    epoch: jax.Array
    sampled: optax.Params | None
    average: optax.Params | None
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
    params: optax.Params
    model_state: ModelState


class MonitoredState(NamedTuple):
    """The state of a run with `patience` or `output="best"`: a `RunState`'s fields, and `best`.

    If its output has no weights, `output_weight` holds a checksum of the data that scored `best`.
    """

    params: optax.Params
    opt_state: optax.OptState
    model_state: ModelState
    epoch: jax.Array
    sampled: optax.Params | None
    average: optax.Params | None
    output_weight: jax.Array
    best: Best


State = RunState | MonitoredState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `fit`, a pytree.

    Attributes:
        params: The chosen output; after divergence, the last finite end-of-epoch parameters.
            It is taken at the optimizer's `eval_params`.
        model_state: The model's mutable state that belongs to `params`, or None.
        history: Arrays with one entry for each epoch of this call, NaN from `epochs_run` on.
            `"loss"` is the mean of the batch losses met during the epoch, weighted by their rows.
        diverged: Whether the parameters, the model state or the loss turned non-finite, or a NaN
            stayed in the optimizer's state.
        stopped: Whether `stop`, `patience` or `on_epoch` ended the run.
        epochs_run: The number of epochs that this call finished.
        state: Pass it as `state=` to go on.
    """

    params: optax.Params
    history: dict[str, jax.Array]
    diverged: jax.Array
    stopped: jax.Array
    epochs_run: jax.Array
    state: PyTree
    model_state: ModelState = dataclasses.field(default=None, kw_only=True)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle of format 6 or earlier has a model state in its `state` alone."""
        vars(self).update(fields)
        if "model_state" not in fields:
            vars(self)["model_state"] = jax.tree.map(
                _stored_model_state, self.state, is_leaf=is_state
            )

    def __repr__(self) -> str:
        if not is_concrete(self.epochs_run) or np.ndim(self.epochs_run):
            return f"{type(self).__name__}(epochs_run={self.epochs_run!r}, ...)"
        final = {
            name: final_values(values, self.epochs_run)
            for name, values in scalar_metrics(self.history, np.ndim(self.epochs_run) + 1).items()
        }
        return (
            f"{type(self).__name__}: {self._ending()} after {self.epochs_run} epochs\n"
            f"  final: {listed(final)}\n  params: {_size(self.params)}"
        )

    def _ending(self) -> str:
        return "diverged" if self.diverged else "stopped" if self.stopped else "finished"


def is_state(node: object) -> bool:
    return isinstance(node, RunState | MonitoredState)


def _stored_model_state(state: object) -> ModelState:
    if isinstance(state, MonitoredState) and state.best.params is not None:
        return state.best.model_state
    return getattr(state, "model_state", None)


def as_result(outcome: Outcome, params: optax.Params, model_state: ModelState = None) -> Result:
    status = jax.tree.map(
        lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), outcome.status
    )
    history = padded_on_device(outcome.history, outcome.length, axis=status.diverged.ndim)
    return Result(
        params=params,
        history=history,
        state=outcome.state,
        model_state=model_state,
        **status._asdict(),
    )


def final_values(history: Array, epochs_run: Array) -> np.ndarray:
    """Each member's entry for its last finished epoch, or NaN if it has none."""
    epochs_run = np.asarray(epochs_run)
    if not epochs_run.any():
        return np.full(epochs_run.shape, np.nan)
    last = np.take_along_axis(np.asarray(history), epochs_run[..., None] - 1, -1)
    return np.where(epochs_run > 0, last[..., 0].real.astype(np.float64), np.nan)


def scalar_metrics(metrics: Metrics, axes: int = 0) -> Metrics:
    """Those that are one number, behind so many leading axes of members and epochs."""
    return {name: x for name, x in metrics.items() if getattr(x, "ndim", None) == axes}


def is_concrete(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not is_traced(value)


def listed(values: dict[str, Any]) -> str:
    def short(value: object) -> str:
        if isinstance(value, float | np.ndarray) and np.ndim(value) == 0:
            return f"{value:.6g}"
        return getattr(value, "__name__", None) or reprlib.repr(value)

    return ", ".join(f"{name}={short(value)}" for name, value in values.items())


def _size(params: optax.Params) -> str:
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(params)]
    return f"{sum(sizes):,} numbers in {len(sizes)} array{'s' * (len(sizes) != 1)}"


# A pickle names each class by the module that held it when it was written. These classes were here
# in formats 1 and 2. They load on demand, since their present module imports this one.
_MOVED_CLASSES = {
    "SweepResult": "smg_jax.sweeps.results",
    "Configs": "smg_jax.sweeps.results",
    "ByConfig": "smg_jax.sweeps.results",
}


def __getattr__(name: str) -> type:
    if name not in _MOVED_CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MOVED_CLASSES[name]), name)
