"""A training job, and how a result of it is scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

LEAST_GAP = 1e-6


class Problem(NamedTuple):
    """A quarter of `rows` is kept for validation. A network's optimum is taken to be 0."""

    init: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any], jax.Array]
    rows: tuple[np.ndarray, ...]
    is_network: bool = False

    @property
    def data(self) -> Any:
        return self._part(np.arange(len(self.rows[0])) % 4 != 3)

    @property
    def validation(self) -> Any:
        return self._part(np.arange(len(self.rows[0])) % 4 == 3)

    def _part(self, chosen: np.ndarray) -> Any:
        order = np.random.default_rng(0).permutation(len(chosen))[chosen]
        return tuple(x[order].astype("f4" if x.dtype.kind == "f" else "i4") for x in self.rows)

    def losses(self, params: Any, data: Any) -> np.ndarray:
        """Of a sweep's members, in float64 unless it is a network. NaN counts as infinite."""
        with jax.enable_x64(not self.is_network):
            flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), params)
            flat, data = (flat, data) if self.is_network else _widened((flat, data))
            values = np.asarray(jax.lax.map(lambda member: self.loss(member, data), flat), float)
        return np.where(np.isnan(values), np.inf, values).reshape(
            jax.tree.leaves(params)[0].shape[:2]
        )

    def optimum(self, near: Any) -> float:
        """By a quasi-Newton method in float64."""
        if self.is_network:
            return 0.0
        with jax.enable_x64():
            (start, unravel), data = ravel_pytree(_widened(near)), _widened(self.data)
            both = jax.jit(jax.value_and_grad(lambda w, data: self.loss(unravel(w), data)))
            data, is_small = jax.device_put(data), start.size < 200
            return scipy.optimize.minimize(
                lambda w: jax.device_get(both(w, data)),
                np.asarray(start),
                jac=True,
                method="BFGS" if is_small else "L-BFGS-B",
                options={"gtol": 1e-9, "maxiter": 3000} | ({} if is_small else {"ftol": 1e-13}),
            ).fun


class Job(NamedTuple):
    """`batch_size` None means all rows."""

    name: str
    build: Callable[[], Problem]
    batch_size: int | None
    epochs: int
    has_large_parameters: bool = False

    def __str__(self) -> str:
        return f"{self.name}; batch {self.batch_size or 'all'}, {self.epochs} epochs"


def _widened(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, "f8" if x.dtype.kind == "f" else None), tree)
