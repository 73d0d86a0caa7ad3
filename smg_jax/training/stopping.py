"""When a run ends early: rules, and patience."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_positive, positive_integer
from smg_jax._base.dtypes import cast, cast_like, tree_norm
from smg_jax._base.trees import find_states
from smg_jax._base.types import Metrics, StoppingRule
from smg_jax._xla.control import choose
from smg_jax.prox.step import Prox, check_prox, prox_gradient_step
from smg_jax.training.loss import Variables
from smg_jax.training.objective import Objective
from smg_jax.training.options import RunSettings
from smg_jax.training.results import Best, MonitoredState, RunState, State
from smg_jax.transforms.adaptive.warm_up import is_warming_up
from smg_jax.transforms.smg import SMGState


def stop_on_anchor_norm(tolerance: ArrayLike) -> StoppingRule:
    """A stopping rule that fires once SMG's anchor has a norm of at most `tolerance`.

    The anchor is the mean of the gradients met during the epoch, so it estimates the full gradient
    at no cost. The estimate is exact at rate 0. At a large rate it measures how far the epoch
    moved, which can be little while the iterates still scatter around the optimum. With a prox the
    anchor does not vanish at the optimum: use `stop_on_prox_residual`.
    """
    check_non_negative("tolerance", tolerance)
    return jax.tree_util.Partial(_anchor_is_small, jnp.asarray(tolerance, float))


def _anchor_is_small(tolerance: jax.Array, _: Metrics, state: RunState) -> jax.Array:
    found = find_states(state.opt_state, SMGState)
    if not found:
        raise ValueError("stop_on_anchor_norm needs an optimizer that contains smg.")
    norm = tree_norm([smg_state.anchor for smg_state in found])
    # A wrapper may have swallowed the epoch's end, and the initial zero says nothing.
    has_anchor = jnp.all(jnp.stack([smg_state.epoch > 0 for smg_state in found]))
    return has_anchor & (norm <= cast_like(tolerance, norm))


def stop_on_prox_residual(
    tolerance: ArrayLike, prox: Prox, step_size: ArrayLike = 1.0
) -> StoppingRule:
    """A stopping rule for runs with a penalty or constraint.

    It fires once ‖w − prox(w − s·anchor, s)‖ / s is at most `tolerance`. With the full gradient in
    place of the anchor, that is zero exactly at the optimum. Without a penalty it is the
    anchor's norm.

    Args:
        tolerance: In the gradient's units.
        prox: The optimizer's.
        step_size: s. Any will do; it weighs small weights that should be zero against gradients.
    """
    check_non_negative("tolerance", tolerance)
    check_prox(prox)
    check_positive("step_size", step_size)

    def residual_is_small(_: Metrics, state: RunState) -> jax.Array:
        found = find_states(state.opt_state, SMGState)
        if [jax.tree.structure(s.anchor) for s in found] != [jax.tree.structure(state.params)]:
            raise ValueError("stop_on_prox_residual needs one smg or auto_smg for all parameters.")
        target = prox_gradient_step(prox, state.params, found[0].anchor, step_size)
        norm = tree_norm(optax.tree.sub(state.params, target))
        allowed = cast_like(tolerance, norm) * cast_like(step_size, norm)
        return (found[0].epoch > 0) & (norm <= allowed)

    return residual_is_small


def verdict(stop: StoppingRule, record: Metrics, state: State) -> jax.Array:
    done = cast(stop(record, state), bool)
    if done.shape:
        raise ValueError(f"stop must return one bool, got shape {done.shape}.")
    return done


class Monitor(NamedTuple):
    """The value by which epochs are compared, and for how many to wait for a better one."""

    objective: Objective
    patience: np.int32 | None
    min_delta: jax.Array

    def update(self, state: MonitoredState, record: Metrics, model: Variables) -> MonitoredState:
        """Notes the epoch that has just ended. One of a warm-up need only be no worse."""
        best, name, sign = state.best, self.objective.name, self.objective.sign
        new = sign * record[name]
        old = sign * best.metrics[name]
        is_first = jnp.isnan(old) & ~jnp.isnan(new)
        is_better = new < old - cast_like(self.min_delta, old)
        is_better |= is_warming_up(state.opt_state, ()) & (new <= old)
        candidate = Best(state.epoch, record, *model)
        if best.params is None:
            candidate = candidate._replace(params=None, model_state=None)
        return state._replace(best=choose(is_first | is_better, candidate, best))

    def is_out_of_patience(self, state: MonitoredState) -> jax.Array | bool:
        if self.patience is None:
            return False
        has_waited = state.epoch - state.best.epoch >= self.patience
        return has_waited & ~is_warming_up(state.opt_state, state.epoch.shape)


def monitor_of(settings: RunSettings, objective: Objective, record: Metrics) -> Monitor | None:
    """None if the run does not look for its best epoch."""
    check_non_negative("min_delta", settings.min_delta)
    if settings.patience is None and settings.output != "best":
        return None
    patience = None
    if settings.patience is not None:
        patience = np.int32(positive_integer("patience", settings.patience))
    objective.check_comparable(record)
    return Monitor(objective, patience, cast(settings.min_delta, float))
