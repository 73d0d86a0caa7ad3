"""Choices that cost nothing where they can be avoided. All releases need them."""

from typing import Any

import jax
import jax.numpy as jnp

Flag = bool | jax.Array
"""A Python bool where the answer is known while tracing, so that no select is emitted."""


def choose(flag: Flag, if_true: Any, if_false: Any) -> Any:
    """Selects between two pytrees, while tracing if it can."""
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)
