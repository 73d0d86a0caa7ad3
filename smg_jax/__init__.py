"""Shuffling Momentum Gradient for JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from smg_jax import prox, schedules
from smg_jax._warnings import ConvergenceWarning, StabilityWarning
from smg_jax.shuffling.orders import epoch_order
from smg_jax.sweeps.sweep import sweep
from smg_jax.training.fit import fit
from smg_jax.training.results import Result, SweepResult
from smg_jax.training.stopping import stop_on_anchor_norm, stop_on_prox_residual
from smg_jax.transforms.auto import auto_smg
from smg_jax.transforms.nasg import nasg, nasg_eval_params
from smg_jax.transforms.smg import SMGState, scale_by_smg, smg

if TYPE_CHECKING:
    from smg_jax import datasets, linear, theory

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "SMGState",
    "StabilityWarning",
    "SweepResult",
    "auto_smg",
    "datasets",
    "epoch_order",
    "fit",
    "linear",
    "nasg",
    "nasg_eval_params",
    "prox",
    "scale_by_smg",
    "schedules",
    "smg",
    "stop_on_anchor_norm",
    "stop_on_prox_residual",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    # These bring in much of SciPy, which users of the optimizer alone should not wait for.
    if name in ("datasets", "linear", "theory"):
        return importlib.import_module(f"smg_jax.{name}")
    raise AttributeError(f"module 'smg_jax' has no attribute {name!r}")
