"""SMG's direction with Adam's scaling and Prodigy's rate. The paper's theorems do not cover it.

Start with `rule.py`, which is the formula. Pickles name `AdaptiveState` by this module.
"""

from smg_jax.transforms.adaptive.optimizer import adaptive_smg
from smg_jax.transforms.adaptive.state import AdaptiveState

__all__ = ["AdaptiveState", "adaptive_smg"]
