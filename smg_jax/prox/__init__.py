"""Penalties and constraints for `smg` and `auto_smg`. The paper's theorems do not cover them.

A prox is any function `prox(params, step_size) -> params`. For a penalty R, it returns the point
that minimises R(w) + ‖w − params‖²/(2·step_size).

`mask` is a pytree of bools that is a prefix of the parameters, or a function that makes one from
them, as in `optax.add_decayed_weights`. Leaves marked false are left alone.
Strengths may be traced.
"""

from smg_jax.prox.penalties import elastic_net, group_l2, l1, projection
from smg_jax.prox.polishing import polish

__all__ = ["elastic_net", "group_l2", "l1", "polish", "projection"]
