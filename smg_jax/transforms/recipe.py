"""Lets `fit` rebuild our optimizers inside its program, so that a new rate compiles nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax


class Recipe(NamedTuple):
    """An optimizer as a pytree: numbers are array leaves, which `jit` traces."""

    factory: Callable[..., optax.GradientTransformation]
    arguments: dict[str, Any]

    def build(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.factory(**self.arguments))


def with_recipe(
    optimizer: optax.GradientTransformationExtraArgs,
    factory: Callable[..., optax.GradientTransformation],
    **arguments: Any,
) -> optax.GradientTransformationExtraArgs:
    """Notes on `optimizer` that `factory(**arguments)` built it."""
    numbers = {k: np.asarray(v) for k, v in arguments.items() if isinstance(v, int | float)}
    vars(optimizer)["_smg_jax_recipe"] = Recipe(factory, arguments | numbers)
    return optimizer


def recipe_of(optimizer: optax.GradientTransformation) -> Recipe:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax transformation such as smg(0.1), got {optimizer!r}."
        )
    plain = Recipe(_unchanged, {"optimizer": optimizer})
    return getattr(optimizer, "_smg_jax_recipe", plain)


def _unchanged(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    return optimizer
