"""Applying a prox."""

from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_function
from smg_jax._base.dtypes import at_least_float32, cast, cast_like
from smg_jax._base.notes import note
from smg_jax._base.trees import trained_params
from smg_jax._base.types import PyTree

StepSize: TypeAlias = ArrayLike | optax.Updates
"""One number, or from `adaptive_smg` a tree like the parameters."""

Prox: TypeAlias = Callable[[optax.Params, StepSize], optax.Params]

Mask: TypeAlias = PyTree | Callable[[optax.Params], PyTree] | None
"""Bools in a prefix of the parameters' tree, or a function that makes them."""


def proximal_updates(
    prox: Prox, params: optax.Params | None, steps: optax.Updates, rate: StepSize
) -> optax.Updates:
    """The updates that take `params` to prox(params + steps, rate)."""
    if params is None:
        raise ValueError(
            "With prox, update needs the parameters: call update(grads, state, params)."
        )
    note("applies a prox")
    params = trained_params(params, steps)
    moved = jax.tree.map(lambda param, step: param + cast_like(step, param), params, steps)
    return jax.tree.map(_update_towards, params, moved, _checked_prox(prox, moved, rate))


def prox_gradient_step(
    prox: Prox, params: optax.Params, grads: optax.Updates, rate: ArrayLike
) -> optax.Params:
    def descend(param: jax.Array, grad: jax.Array) -> jax.Array:
        return param - cast_like(cast_like(rate, grad) * grad, param)

    return _checked_prox(prox, jax.tree.map(descend, params, grads), rate)


def _checked_prox(prox: Prox, params: optax.Params, rate: StepSize) -> optax.Params:
    result = prox(params, jax.tree.map(lambda r: cast(r, at_least_float32(r)), rate))
    try:
        chex.assert_trees_all_equal_shapes(result, params)
    except AssertionError as error:
        raise ValueError(
            f"prox(params, step_size) must return a tree like params. {error}"
        ) from None
    return jax.tree.map(cast_like, result, params)


def _update_towards(param: jax.Array, moved: jax.Array, target: jax.Array) -> jax.Array:
    """target − param, rounded so that adding it back cannot cross a bound on which target lies.

    The safe side is the one to which the prox pushed, or else the one from which we came.
    """
    update = target - param
    if jnp.iscomplexobj(update):
        return update
    info = jnp.finfo(update.dtype)

    def rounded(x: jax.Array) -> jax.Array:  # XLA would keep half precision in float32.
        return x if info.bits >= 32 else jax.lax.reduce_precision(x, info.nexp, info.nmant)

    update, target = rounded(update), rounded(target)
    side = jnp.sign(jnp.where(target == moved, param - target, target - moved))
    crossed = (rounded(param + update) - target) * side < 0
    return jnp.where(crossed, update + side * jnp.abs(update) * float(info.eps), update)


def needs_one_step_size(prox: Prox, name: str) -> Prox:
    """Marks a prox that ties entries together, and so is wrong if each has its own step size."""
    vars(prox)["ties_entries"] = name
    return prox


def check_entrywise(prox: Prox) -> None:
    check_prox(prox)
    if name := getattr(prox, "ties_entries", None):
        raise ValueError(
            f"adaptive_smg gives each entry its own step size, which {name} cannot use. Take "
            "l1, elastic_net or a box, or train with smg or auto_smg."
        )


def check_prox(prox: Prox) -> None:
    check_function("prox", prox)
    # Such a function would run, and take the step size for its radius.
    if getattr(getattr(prox, "func", prox), "__module__", "").startswith("optax.projections"):
        raise ValueError("prox got a bare projection. Wrap it: smg_jax.prox.projection(project).")
