"""Whether `auto_smg` stalled: a short trial of `adaptive_smg` from its end would gain much."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax.transforms.adaptive import adaptive_smg
from smg_jax.transforms.auto import auto_smg
from smg_jax.transforms.recipe import Recipe

# The trial takes a quarter of the run's steps, within these bounds. A shorter run gets none.
_FEWEST_STEPS, _MOST_STEPS = 50, 300
# A larger model is a network, which no run brings to a stationary point.
_MOST_PARAMETERS = 10_000
# A gain is large from these shares of the final loss, of the run's whole progress, and of that in
# its second half. The last keeps quiet a run that more epochs would serve as well.
_OF_LOSS, _OF_PROGRESS, _OF_LATE = 0.03, 1e-4, 0.4


def trial_steps(recipe: Recipe, params: Any, epoch: int, steps: int) -> int:
    """0 unless the run is a whole one on the loss alone: a chain or prox may aim elsewhere."""
    is_bare = recipe.factory is auto_smg and recipe.fixed["prox"] is None
    if not is_bare or epoch < recipe.numbers["epochs"] or steps < 4 * _FEWEST_STEPS:
        return 0
    return min(steps // 4, _MOST_STEPS) if optax.tree.size(params) <= _MOST_PARAMETERS else 0


def trial(gradient: Callable[[Any, jax.Array], Any], params: Any, steps: jax.Array) -> Any:
    """The parameters after `steps` steps. `gradient` also takes the step's number."""
    optimizer = adaptive_smg(1, steps)

    def step(number: jax.Array, carry: Any) -> Any:
        updates, state = optimizer.update(gradient(carry[0], number), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(jnp.int32(0), steps, step, (params, optimizer.init(params)))[0]


def is_large_gain(first: float, losses: np.ndarray, last: float, tried: float) -> bool:
    late = losses[(len(losses) - 1) // 2] - losses[-1]
    return last - tried > max(_OF_LOSS * abs(last), _OF_PROGRESS * (first - last), _OF_LATE * late)
