"""When a run ends early: rules, and patience."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_non_negative, check_positive, positive_integer
from smg_jax._base.dtypes import cast, cast_like, tree_norm
from smg_jax._base.warnings import warn
from smg_jax._driver.jobs import Metrics
from smg_jax._xla.control import choose
from smg_jax.prox.step import Prox, check_prox, prox_gradient_step
from smg_jax.training.results import Best, MonitoredState, RunState
from smg_jax.transforms.smg import SMGState
from smg_jax.transforms.states import find_states

StoppingRule = Callable[[Metrics, Any], Any]

_SCORES = re.compile(r"accura|auc|precision|recall|score|reward|(\b|_)(acc|f1|r2|iou|map)(\b|_)")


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
        return (found[0].epoch > 0) & (
            norm <= cast_like(tolerance, norm) * cast_like(step_size, norm)
        )

    return residual_is_small


def verdict(stop: StoppingRule, record: Metrics, state: Any) -> jax.Array:
    done = cast(stop(record, state), bool)
    if done.shape:
        raise ValueError(f"stop must return one bool, got shape {done.shape}.")
    return done


class Monitor(NamedTuple):
    """The value by which epochs are compared, and for how many to wait for a better one."""

    name: str
    maximize: bool
    patience: np.int32 | None
    min_delta: jax.Array

    def update(self, state: MonitoredState, record: Metrics) -> tuple[MonitoredState, Any]:
        """Notes the epoch that has just ended. Returns too whether patience has run out."""
        best, sign = state.best, -1 if self.maximize else 1
        new, old = sign * record[self.name], sign * best.metrics[self.name]
        kept = (None, None) if best.params is None else (state.params, state.model_state)
        better = (new < old - cast_like(self.min_delta, old)) | (jnp.isnan(old) & ~jnp.isnan(new))
        best = choose(better, Best(state.epoch, record, *kept), best)
        state = state._replace(best=best)
        return state, self.is_out_of_patience(state)

    def is_out_of_patience(self, state: MonitoredState) -> Any:
        return self.patience is not None and state.epoch - state.best.epoch >= self.patience


def default_monitor(record: Metrics) -> str:
    return "eval_loss" if "eval_loss" in record else "loss"


def monitored_name(options: Mapping[str, Any], record: Metrics) -> str:
    """The key of `record` by which to compare. It warns where the options leave that in doubt."""
    name = options["monitor"] or default_monitor(record)
    if name not in record:
        raise ValueError(f"monitor must be a key of the history, {sorted(record)}, got {name!r}.")
    if getattr(record[name], "shape", None) != ():
        raise ValueError(f"monitor needs a scalar, but {name!r} is {record[name]}. Take its mean.")
    if name == "loss" and options["monitor"] is None and options["eval_data"] is not None:
        warn(
            "Epochs are compared by the training loss, although eval_data is given. Pass monitor= "
            f"with one of {sorted(record)}.",
            topic="monitor",
        )
    check_direction(name, options["maximize"])
    return name


def check_direction(name: str, maximize: bool | None) -> None:
    if maximize is None and _SCORES.search(str(name).lower()):
        warn(
            f"{name!r} sounds like a score, but its lowest value counts as best. Pass "
            "maximize=True, or maximize=False if that is right.",
            topic="direction",
        )


def monitor_of(options: Mapping[str, Any], record: Metrics) -> Monitor | None:
    patience, min_delta = options["patience"], options["min_delta"]
    check_non_negative("min_delta", min_delta)
    if patience is None and options["output"] != "best":
        if options["monitor"] is not None:
            monitored_name({**options, "maximize": False}, record)
        return None
    waiting = None if patience is None else np.int32(positive_integer("patience", patience))
    maximize = bool(options["maximize"])
    return Monitor(monitored_name(options, record), maximize, waiting, cast(min_delta, float))
