"""The loop on which each method of the comparison runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

from smg_jax import adaptive_smg, auto_smg, linear, nasg, smg, sweep
from smg_jax._base.choices import BALANCED
from smg_jax.cli.settings import Settings
from smg_jax.datasets.libsvm import Part
from smg_jax.sweeps.results import SweepResult

# Up to this many entries, 256 MB, a dense matrix is the quickest form for the general loop.
_DENSE_ENTRIES = 1 << 26
# Weights touched in an epoch. At a few nanoseconds each, the paper's 900 epochs take about an hour.
_SLOW_UPDATES = 10**9
_LARGEST_ENTRIES = 1 << 29


class Trainer:
    """Builds, for each method, a function that runs its sweep."""

    def __init__(self, train: Part, settings: Settings) -> None:
        self.matrix, self.settings = train.X, settings
        self.signs = np.where(train.y == train.y.max(), 1, -1).astype(np.float32)
        self.size, self.width = train.X.shape
        self.longest_row = int(np.diff(train.X.indptr).max())
        self.is_large = self.size * self.width > _DENSE_ENTRIES

    def reason_to_skip(self, method: str) -> str | None:
        if self._is_sparse(method) or not self.is_large or self.settings.run_slow:
            return None
        updates = -(-self.size // self.settings.batch_size) * self.width
        if updates > _SLOW_UPDATES:
            return (
                f"it updates all {self.width:,} weights at every step, {updates:.1e} an epoch, so "
                "the paper's experiment would take hours. --run-slow runs it anyway"
            )
        if self.size * min(self.width, 2 * self.longest_row) > _LARGEST_ENTRIES:
            return "its rows, padded to one length, need over 2 GB. --run-slow runs it anyway"
        return None

    def sweep(self, method: str) -> Callable[..., SweepResult]:
        """The method's whole sweep, which still takes `on_epoch=`."""
        settings = self.settings
        grid = settings.grid(method)
        momentum: dict[str, Any] = {"beta": settings.beta, "anchor_decay": settings.anchor_decay}
        options: dict[str, Any] = {
            "epochs": settings.epochs,
            "key": jax.random.key(settings.seed),
            "seeds": settings.seeds,
            "order": settings.order,
        }
        if self._is_sparse(method):
            options |= (momentum if method == "smg" else {"beta": 0.0}) | {"l2": settings.l2}
            return functools.partial(linear.sweep, self.matrix, self.signs, grid, **options)
        factories: dict[str, Callable[..., optax.GradientTransformation]] = {
            "smg": lambda learning_rate: smg(learning_rate, **momentum),
            "sgd": optax.sgd,
            "sgdm": lambda learning_rate: optax.sgd(learning_rate, momentum=0.9),
            "adam": lambda learning_rate: optax.adam(learning_rate, b1=0.9, b2=0.999),
            "nasg": nasg,
            "auto": lambda: auto_smg(settings.epochs),
            "adaptive": adaptive_smg,
        }
        problem = self._loss, jnp.zeros(self.width, jnp.float32), self._data
        return functools.partial(
            sweep, *problem, factories[method], grid, batch_size=settings.batch_size, **options
        )

    def _is_sparse(self, method: str) -> bool:
        is_lazy = self.settings.batch_size == 1 and self.settings.order != BALANCED
        return self.is_large and method in ("smg", "sgd") and is_lazy

    @functools.cached_property
    def _data(self) -> dict[str, jax.Array]:
        matrix = self.matrix.astype(np.float32)
        if not self.is_large or self.width <= 2 * self.longest_row:
            return jax.device_put({"values": matrix.toarray(), "signs": self.signs})
        return jax.device_put(_padded_rows(matrix, self.longest_row) | {"signs": self.signs})

    def _loss(self, weights: jax.Array, batch: dict[str, jax.Array]) -> jax.Array:
        if "columns" in batch:
            margins = (batch["values"] * weights[batch["columns"]]).sum(axis=1)
        else:
            margins = batch["values"] @ weights
        loss = jax.nn.softplus(-batch["signs"] * margins).mean()
        return loss + self.settings.l2 / 2 * (weights @ weights) if self.settings.l2 else loss


def _padded_rows(matrix: scipy.sparse.csr_matrix, length: int) -> dict[str, np.ndarray]:
    filled = np.arange(length) < np.diff(matrix.indptr)[:, None]
    values, columns = np.zeros(filled.shape, np.float32), np.zeros(filled.shape, np.int32)
    values[filled], columns[filled] = matrix.data, matrix.indices
    return {"values": values, "columns": columns}
