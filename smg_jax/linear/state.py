"""Converts between the epoch's arrays and the `RunState` that `fit` with `smg` would have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax.linear.epoch import Iterate
from smg_jax.linear.model import Coefficients
from smg_jax.training.results import RunState, State
from smg_jax.transforms.smg import SMGState


def to_state(iterate: Iterate, epoch: jax.Array) -> RunState:
    """`iterate` has the result's own shapes. Its arrays are passed on, not copied."""
    anchor = Coefficients(iterate.anchor, iterate.intercept_anchor)
    weight = jax.device_put(np.zeros(epoch.shape, iterate.weights.dtype))
    step = jax.device_put(np.zeros(epoch.shape, np.int32))
    # Between epochs the average is ignored, so it can share the anchor's memory.
    smg_state = SMGState(anchor, anchor, weight, step, epoch)
    return RunState(
        params=Coefficients(iterate.weights, iterate.intercept),
        opt_state=(smg_state, optax.EmptyState()),
        model_state=None,
        epoch=epoch,
        sampled=None,
        average=None,
        output_weight=jnp.asarray(epoch, jnp.result_type(float)),
    )


def to_iterate(state: State) -> Iterate:
    params, anchor = state.params, state.opt_state[0].anchor
    return Iterate(params.weights, anchor.weights, params.intercept, anchor.intercept)
