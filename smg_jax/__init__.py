"""Shuffling Momentum Gradient for JAX."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "SMGState",
    "StabilityWarning",
    "SweepResult",
    "adaptive_smg",
    "auto_smg",
    "balance_examples",
    "balanced_order",
    "datasets",
    "epoch_order",
    "eval_params",
    "fit",
    "linear",
    "nasg",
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
    from smg_jax.shuffling.balance import balance_examples, balanced_order
    from smg_jax.shuffling.orders import epoch_order
    from smg_jax.sweeps.results import SweepResult
    from smg_jax.sweeps.sweep import sweep
    from smg_jax.training.fit import fit
    from smg_jax.training.results import Result
    from smg_jax.training.stopping import stop_on_anchor_norm, stop_on_prox_residual
    from smg_jax.transforms.adaptive import adaptive_smg
    from smg_jax.transforms.auto import auto_smg
    from smg_jax.transforms.evaluation import eval_params
    from smg_jax.transforms.nasg import nasg
    from smg_jax.transforms.smg import SMGState, scale_by_smg, smg
else:
    # Each loads when it is first used. So the command's help needn't wait for JAX, and the
    # optimizers do not depend on what the training loop needs of it.
    _HOMES = {
        "ConvergenceWarning": "_base.warnings",
        "Result": "training.results",
        "SMGState": "transforms.smg",
        "StabilityWarning": "_base.warnings",
        "SweepResult": "sweeps.results",
        "adaptive_smg": "transforms.adaptive",
        "auto_smg": "transforms.auto",
        "balance_examples": "shuffling.balance",
        "balanced_order": "shuffling.balance",
        "epoch_order": "shuffling.orders",
        "eval_params": "transforms.evaluation",
        "fit": "training.fit",
        "nasg": "transforms.nasg",
        "scale_by_smg": "transforms.smg",
        "smg": "transforms.smg",
        "stop_on_anchor_norm": "training.stopping",
        "stop_on_prox_residual": "training.stopping",
        "sweep": "sweeps.sweep",
    }
    _MODULES = "datasets", "estimators", "linear", "prox", "schedules", "theory"
    # The classes of states are named by their paths, as in smg_jax.training.results.RunState.
    _FOLDERS = "shuffling", "sweeps", "training", "transforms"

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _load(name)
        if name in _HOMES:
            return getattr(_load(_HOMES[name]), name)
        if name not in _FOLDERS:
            raise AttributeError(f"module 'smg_jax' has no attribute {name!r}")
        for home in _HOMES.values():
            _load(home)
        return globals()[name]

    def _load(module: str) -> object:
        return importlib.import_module(f"smg_jax.{module}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
