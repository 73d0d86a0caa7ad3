"""JAX's settings."""

from typing import Any

import jax


def setting(name: str) -> Any:
    """They are attributes that no type checker sees."""
    return getattr(jax.config, name)


def cpu_is_default() -> bool:
    chosen = setting("jax_default_device") or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


def on_one_cpu() -> bool:
    return cpu_is_default() and jax.device_count("cpu") == 1
