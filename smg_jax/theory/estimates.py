"""σ² and L for any loss function, at one point."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.checks import check_inexact, positive_integer, setting
from smg_jax._base.dtypes import cast_like, strongly_typed, tree_norm
from smg_jax._base.examples import checked_examples, count_examples
from smg_jax._base.meshes import in_place_of_ambient
from smg_jax._base.types import Dataset, LossFn, PRNGKey, PyTree
from smg_jax.shuffling.keys import as_key, on_default_device
from smg_jax.training.loss import UserLoss, Variables

# Examples are taken in groups whose gradients hold about this many numbers together.
_GROUP_ELEMENTS = 1 << 22


def gradient_variance(loss_fn: LossFn, params: optax.Params, data: Dataset) -> float:
    """The mean of ‖∇f_i(params)‖² over single examples. At a minimiser this is σ²."""
    norms = _for_each_example(loss_fn, params, data, lambda gradient, at: tree_norm(gradient(at)))
    return float(np.mean(norms**2))


def estimate_smoothness(
    loss_fn: LossFn,
    params: optax.Params,
    data: Dataset,
    *,
    key: PRNGKey,
    iterations: int = 30,
) -> float:
    """An *estimate* of L: the largest norm of one example's Hessian at `params`.

    It comes from power iteration on Hessian-vector products, which approaches that norm from
    below, and the curvature may be higher at other points. A rate derived from it is not proven
    to be safe.
    """
    iterations = positive_integer("iterations", iterations)
    with in_place_of_ambient(None):
        key = on_default_device(as_key(key))

    def hessian_norm(
        gradient: Callable[[optax.Params], optax.Updates], at: optax.Params
    ) -> jax.Array:
        _, hessian_times = jax.linearize(gradient, at)

        def iterate(_: jax.Array, vector: optax.Updates) -> optax.Updates:
            norm = tree_norm(vector)
            scale = jnp.where(norm > 0, 1 / norm, 0)
            return hessian_times(jax.tree.map(lambda x: cast_like(scale, x) * x, vector))

        return tree_norm(jax.lax.fori_loop(0, iterations, iterate, optax.tree.random_like(key, at)))

    return float(np.max(_for_each_example(loss_fn, params, data, hessian_norm)))


def _for_each_example(
    loss_fn: LossFn, params: optax.Params, data: Dataset, measure: Callable[..., jax.Array]
) -> np.ndarray:
    check_inexact(params)
    data = checked_examples(data)
    size = count_examples(data)
    user_loss = UserLoss(loss_fn)

    def one(params: optax.Params, example: PyTree) -> jax.Array:
        batch = jax.tree.map(lambda x: x[None], example)
        return measure(
            lambda at: user_loss.gradient(Variables(at, None), batch, None).grads, params
        )

    group = min(size, max(_GROUP_ELEMENTS // max(optax.tree.size(params), 1), 1))
    # By default an accelerator gives a group's products only two or three digits.
    digits = jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")
    with in_place_of_ambient(None), digits:  # The inputs may lie anywhere, and one device will do.
        params, data = jax.device_get((params, data))
        each = functools.partial(one, strongly_typed(params))
        return np.asarray(jax.lax.map(each, data, batch_size=group), np.float64)
