"""JAX's settings."""

from typing import Any

import jax


def setting(name: str) -> Any:
    """They are attributes that no type checker sees."""
    return getattr(jax.config, name)
