"""Linear models trained by SMG in O(non-zeros) a step."""

from smg_jax.linear.fit import fit, sweep
from smg_jax.linear.model import Model

__all__ = ["Model", "fit", "sweep"]
