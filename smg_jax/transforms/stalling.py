"""Whether `auto_smg` stalled: a short trial of `adaptive_smg` from its end would gain much."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax.transforms.adaptive import adaptive_smg
from smg_jax.transforms.auto import auto_smg
from smg_jax.transforms.recipe import Recipe

SWITCH = "Pass optimizer=smg_jax.adaptive_smg(epochs), or scale the data."
# The trial takes a quarter of the run's steps, within these bounds. A shorter run gets none.
_FEWEST_STEPS, _MOST_STEPS = 50, 300
# A larger model is a network, which no run brings to a stationary point.
_MOST_PARAMETERS = 10_000
# A gain is large from these shares of the final loss, of the run's whole progress, and of that in
# its second half. The last keeps quiet a run that more epochs would serve as well.
_OF_LOSS, _OF_PROGRESS, _OF_LATE = 0.03, 1e-4, 0.4


def review_stall(
    recipe: Recipe, result: Any, batches: int, first: Any, probe: Callable[[int], list[float]]
) -> None:
    """`first` is the loss at the start, and `probe(steps)` those before and after a trial."""
    # A chain or a prox may aim at another point than the loss's minimum.
    if recipe.factory is not auto_smg or recipe.fixed["prox"] is not None:
        return
    is_whole = result.state.epoch >= recipe.numbers["epochs"] and np.isfinite(first)
    steps = min(int(result.epochs_run) * batches // 4, _MOST_STEPS)
    is_fit = steps >= _FEWEST_STEPS and optax.tree.size(result.params) <= _MOST_PARAMETERS
    if result.diverged or result.stopped or not is_whole or not is_fit:
        return
    (last, tried), losses = probe(steps), np.asarray(result.history["loss"])
    late = losses[(len(losses) - 1) // 2] - losses[-1]
    if last - tried > max(_OF_LOSS * abs(last), _OF_PROGRESS * (first - last), _OF_LATE * late):
        warn(
            f"auto_smg stalled at a loss of {last:.4g}, which {steps} steps with a scale for each "
            f"parameter lowered to {tried:.4g}. {SWITCH}",
            ConvergenceWarning,
            topic="convergence",
        )


def trial(gradient: Callable[[Any, jax.Array], Any], params: Any, steps: jax.Array) -> Any:
    """The parameters after `steps` steps. `gradient` also takes the step's number."""
    optimizer = adaptive_smg(1, steps)

    def step(number: jax.Array, carry: Any) -> Any:
        updates, state = optimizer.update(gradient(carry[0], number), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(jnp.int32(0), steps, step, (params, optimizer.init(params)))[0]
