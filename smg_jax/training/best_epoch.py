"""A warning about a best epoch that a resumed run has inherited from other data."""

from typing import Any

import numpy as np

from smg_jax._base.warnings import warn
from smg_jax._xla.programs import call_compiled
from smg_jax.training.epoch import Training
from smg_jax.training.probes import mean_record, on_layout
from smg_jax.training.results import Result

# By what share a value may change on the same data: by rounding, or since it is noisy.
_ROUNDING, _NOISE = 1e-3, 0.25


def review_best(
    result: Result, first_epoch: Any, training: Training, numbers: Any, key: Any
) -> None:
    if training.monitor is None or not 0 < result.state.best.epoch <= first_epoch:
        return
    (name, maximize, *_), best = training.monitor, result.state.best
    sign, values = -1 if maximize else 1, np.asarray(result.history[name])[: result.epochs_run or 1]
    recorded, reached = float(best.metrics[name]), sign * np.fmin.reduce(sign * values)
    is_exact = name not in training.step.gradient.shapes[2] and not training.with_key
    if best.params is None:  # Nothing to measure, so only a stop in full descent tells.
        now, is_exact = values[0] if result.stopped and values[-1] == reached else recorded, False
    else:
        model, key = (best.params, best.model_state), key if training.with_key else None
        record = mean_record(training, numbers, model, key, training.size)
        if name not in record:
            like = training.evaluate and training.evaluate.shapes
            arguments = numbers, record, *model, key
            record = call_compiled(on_layout, Training.evaluated, training, *arguments, like=like)
        now = float(record[name])
    allowed = (_ROUNDING if is_exact else _NOISE) * abs(recorded)
    if sign * (now - recorded) > allowed and not sign * (now - reached) <= 0:
        progress = f"reached {reached:.4g}" if result.epochs_run else "did not train it"
        warn(
            f"Epoch {best.epoch} of an earlier call still counts as best, with {name} = "
            f"{recorded:.4g}. On the present data that is about {now:.4g}, and this call "
            f"{progress}. If the data or the loss changed, pass state._replace(best=None)."
        )
