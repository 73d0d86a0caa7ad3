"""Shuffling Momentum Gradient for JAX."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "SMGState",
    "StabilityWarning",
    "SweepResult",
    "adaptive_smg",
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

if TYPE_CHECKING:
    from smg_jax import datasets, linear, prox, schedules, theory
    from smg_jax._base.warnings import ConvergenceWarning, StabilityWarning
    from smg_jax.shuffling.orders import epoch_order
    from smg_jax.sweeps.results import SweepResult
    from smg_jax.sweeps.sweep import sweep
    from smg_jax.training.fit import fit
    from smg_jax.training.results import Result
    from smg_jax.training.stopping import stop_on_anchor_norm, stop_on_prox_residual
    from smg_jax.transforms.adaptive import adaptive_smg
    from smg_jax.transforms.auto import auto_smg
    from smg_jax.transforms.nasg import nasg, nasg_eval_params
    from smg_jax.transforms.smg import SMGState, scale_by_smg, smg
else:
    # Everything loads at its first use, so that the command's help needn't wait for JAX.
    _MODULES = "datasets", "estimators", "linear", "prox", "schedules", "theory"
    _HOMES = (
        *("_base.warnings", "shuffling.orders", "sweeps.sweep", "training.fit"),
        *("training.results", "sweeps.results", "training.stopping"),
        *("transforms.adaptive", "transforms.auto", "transforms.nasg", "transforms.smg"),
    )

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"smg_jax.{name}")
        if name not in (*__all__, "training", "transforms"):
            raise AttributeError(f"module 'smg_jax' has no attribute {name!r}")
        for home in _HOMES:
            found = vars(importlib.import_module(f"smg_jax.{home}"))
            globals().update({key: found[key] for key in found.keys() & {*__all__} - {*_MODULES}})
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
