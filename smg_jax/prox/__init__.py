"""Penalties and constraints for our optimizers. The paper's theorems do not cover them.

A prox is any function `prox(params, step_size) -> params`. For a penalty R, it returns the point
that minimises R(w) + ‖w − params‖²/(2·step_size).

A strength is a number, an array that broadcasts to each leaf, or a tree of them that is a prefix
of the parameters. It may be traced. `mask` has the same forms, with bools, or is a function that
makes one from the parameters. What it marks false is left alone.
"""

from smg_jax.prox.penalties import elastic_net, group_l2, l1, projection
from smg_jax.prox.polishing import polish

__all__ = ["elastic_net", "group_l2", "l1", "polish", "projection"]
