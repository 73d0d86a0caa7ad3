"""Powers of the factor a = 1 − δ by which the L2 term shrinks the weights at each step."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_traced
from smg_jax._base.types import Array

Decay = Literal["none", "mild", "strong"]

# While aⁿ ≥ e⁻¹⁶, dividing by it neither overflows nor loses accuracy in float32.
_MILD_EXPONENT = 16.0


def classify_decay(rates: Array, beta: Array, l2: Array, steps: int) -> Decay:
    """The cheapest of the epoch's three forms that is right for all members and epochs."""
    if not is_traced(l2) and not np.any(l2):
        return "none"
    if is_traced((rates, beta, l2)):
        return "strong"
    shrink = float(np.max(np.asarray(rates) * (1 - np.asarray(beta)) * np.asarray(l2)))
    return "mild" if shrink < 0.5 and -steps * np.log1p(-shrink) <= _MILD_EXPONENT else "strong"


def powers(shrink: jax.Array, exponents: jax.Array) -> tuple[jax.Array, jax.Array]:
    """aᵏ and 1 + a + … + aᵏ⁻¹, with a row for each k and a column for each member.

    a itself is never formed where δ is small: in float32, 1 − 1e-8 is 1.
    """
    odd, k = (exponents % 2 == 1)[:, None], exponents.astype(shrink.dtype)[:, None]
    shrink = shrink[None]
    log_size = jnp.where(shrink < 1, jnp.log1p(-shrink), jnp.log(jnp.abs(shrink - 1)))
    exponent = jnp.where(k == 0, 0, k * log_size)
    negative = odd & (shrink > 1)
    power = jnp.where(negative, -1, 1) * jnp.exp(exponent)
    lost = jnp.where(negative, 1 - power, -jnp.expm1(exponent))
    return power, jnp.where(shrink > 0, lost / jnp.where(shrink > 0, shrink, 1), k)
