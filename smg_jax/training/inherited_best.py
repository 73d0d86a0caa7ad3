"""Warns if a resumed run keeps a best epoch that was judged on other data."""

from typing import NamedTuple

import numpy as np

from smg_jax._base.warnings import warn
from smg_jax.training.loss import Variables
from smg_jax.training.probes import Probe
from smg_jax.training.results import Result

# By what share a monitored value may change on the same data: by rounding, or since it is noisy.
_ROUNDING, _NOISE = 1e-3, 0.25


class Witness(NamedTuple):
    """A model from an earlier call, and the monitored value that the call recorded for it."""

    variables: Variables
    value: float


def check_inherited_best(probe: Probe, result: Result, witness: Witness | None = None) -> None:
    """The best epoch is its own witness if the run kept its parameters."""
    if probe.run.epoch.monitor is None:
        return
    best, name = result.state.best, probe.run.objective.name
    if not 0 < best.epoch <= result.state.epoch - result.epochs_run:
        return
    recorded = float(best.metrics[name])
    if best.params is not None:
        witness = Witness(Variables(best.params, best.model_state), recorded)
    if witness is None:
        finding = _stopped_at_its_best(probe, result, recorded)
    else:
        finding = _scores_worse(probe, result, witness)
    if finding is not None:
        warn(
            f"Epoch {best.epoch} of an earlier call still counts as best, with {name} = "
            f"{recorded:.4g}. But {finding}. If the data or the loss changed, go on from "
            "state._replace(best=None)."
        )


def _scores_worse(probe: Probe, result: Result, witness: Witness) -> str | None:
    epoch, objective = probe.run.epoch, probe.run.objective
    now = float(probe.metric(objective.name, witness.variables))
    is_noisy = objective.name in epoch.step.gradient.shapes.record or epoch.with_key
    allowed = (_NOISE if is_noisy else _ROUNDING) * abs(witness.value)
    has_changed = objective.sign * (now - witness.value) > allowed
    is_kept = result.state.best.params is not None
    is_still_best = is_kept and objective.sign * now <= np.fmin.reduce(_signed(probe, result))
    if not has_changed or is_still_best:
        return None
    return f"parameters that scored {witness.value:.4g} in that call now score about {now:.4g}"


def _stopped_at_its_best(probe: Probe, result: Result, recorded: float) -> str | None:
    """There is nothing to measure. But a run that stops while it still improves is telling."""
    values, sign = _signed(probe, result), probe.run.objective.sign
    is_improving = result.stopped and values[-1] == np.fmin.reduce(values)
    if not is_improving or not values[0] - sign * recorded > _NOISE * abs(recorded):
        return None
    return f"this call was stopped at its own best value, {sign * values[-1]:.4g}"


def _signed(probe: Probe, result: Result) -> np.ndarray:
    """This call's monitored values, such that lower is better. One NaN if no epoch ran."""
    objective = probe.run.objective
    return objective.sign * np.asarray(result.history[objective.name])[: result.epochs_run or 1]
