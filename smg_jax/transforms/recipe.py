"""Lets `fit` rebuild our optimizers inside its program, so that a new rate compiles nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from smg_jax._base.types import Numbers


class Recipe(NamedTuple):
    """`factory(**fixed, **numbers)` is the optimizer, also when the numbers are traced."""

    factory: Callable[..., optax.GradientTransformation]
    fixed: dict[str, Any]
    numbers: Numbers
    is_ours: bool = True

    def optimizer(self, numbers: Numbers) -> optax.GradientTransformation:
        return self.factory(**self.fixed, **numbers)

    def loss_keywords(self, numbers: Numbers) -> dict[str, Any]:
        return {}

    @property
    def is_plain(self) -> bool:
        """Whether numbers and flags are all there is to the optimizer."""
        are_flags = (value is None or value is True for value in self.fixed.values())
        return self.is_ours and bool(self.numbers) and all(are_flags)


class Rebuildable(optax.GradientTransformationExtraArgs):
    """An optimizer that knows how it was built. A changed copy, as from `_replace`, does not."""

    recipe: Recipe | None = None


def with_recipe(
    optimizer: optax.GradientTransformationExtraArgs,
    factory: Callable[..., optax.GradientTransformation],
    numbers: dict[str, optax.ScalarOrSchedule],
    **fixed: Any,
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, with the way to build it again. A schedule among the numbers counts as fixed."""
    fixed |= {name: value for name, value in numbers.items() if callable(value)}
    numbers = {
        name: value if isinstance(value, jax.Array) else np.asarray(value)
        for name, value in numbers.items()
        if name not in fixed
    }
    rebuildable = Rebuildable(optimizer.init, optimizer.update)
    rebuildable.recipe = Recipe(factory, fixed, numbers)
    return rebuildable


def recipe_of(optimizer: optax.GradientTransformation) -> Recipe:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax transformation such as smg(0.1), got {optimizer!r}."
        )
    if isinstance(optimizer, Rebuildable) and optimizer.recipe is not None:
        return optimizer.recipe
    return Recipe(lambda: optimizer, {}, {}, is_ours=False)
