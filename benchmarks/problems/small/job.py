"""A training job, and how a result of it is scored."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

from smg_jax._base.types import Dataset, PyTree


class Problem(NamedTuple):
    """A quarter of `rows` is kept for validation. A network's optimum is taken to be 0."""

    init: Callable[[jax.Array], optax.Params]
    loss: Callable[[optax.Params, Dataset], jax.Array]
    rows: tuple[np.ndarray, ...]
    is_network: bool = False

    @property
    def data(self) -> Dataset:
        return self._part(np.arange(len(self.rows[0])) % 4 != 3)

    @property
    def validation(self) -> Dataset:
        return self._part(np.arange(len(self.rows[0])) % 4 == 3)

    def _part(self, chosen: np.ndarray) -> Dataset:
        order = np.random.default_rng(0).permutation(len(chosen))[chosen]
        return tuple(x[order].astype("f4" if x.dtype.kind == "f" else "i4") for x in self.rows)

    def losses(self, params: optax.Params, data: Dataset) -> np.ndarray:
        """Of a sweep's members, in float64 unless it is a network. NaN counts as infinite."""
        with jax.enable_x64(not self.is_network):
            flat = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), params)
            flat, data = (flat, data) if self.is_network else _widened((flat, data))
            values = np.asarray(jax.lax.map(lambda member: self.loss(member, data), flat), float)
        return np.where(np.isnan(values), np.inf, values).reshape(
            jax.tree.leaves(params)[0].shape[:2]
        )

    def training_loss(self, params: optax.Params) -> float:
        as_member = jax.tree.map(lambda x: np.asarray(x)[None, None], params)
        return float(self.losses(as_member, self.data)[0, 0])

    def near_optimum(self, distance: float) -> "Problem":
        """The same problem, from a start that is off the optimum by this share of each entry."""
        optimum, unravel = ravel_pytree(self.init(jax.random.key(0)))
        optimum = self._minimised(unravel(optimum)).x
        noise = np.random.default_rng(0).normal(size=optimum.shape)
        start = unravel(jnp.asarray(optimum * (1 + distance * noise), jnp.float32))
        return self._replace(init=lambda _: start)

    def optimum(self, near: optax.Params) -> float:
        """The lowest training loss."""
        return 0.0 if self.is_network else self._minimised(near).fun

    def _minimised(self, near: optax.Params) -> scipy.optimize.OptimizeResult:
        """By a quasi-Newton method in float64."""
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
            )


class Job(NamedTuple):
    """A problem, and how long to train on it.

    Attributes:
        batch_size: None means all rows.
        has_large_parameters: Whether Adam's best rate may lie above 10.
        stream_epoch: Makes the one pass a stream of fresh batches, which the optimizer is told
            are epochs of this many steps.
    """

    name: str
    build: Callable[[], Problem]
    batch_size: int | None
    epochs: int
    has_large_parameters: bool = False
    stream_epoch: int | None = None

    def rows_a_batch(self, problem: Problem) -> int:
        return self.batch_size or len(problem.data[0])

    def __str__(self) -> str:
        if self.stream_epoch is not None:
            return (
                f"{self.name}; batch {self.batch_size}, a stream in epochs of {self.stream_epoch}"
            )
        return f"{self.name}; batch {self.batch_size or 'all'}, {self.epochs} epochs"


def _widened(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x, "f8" if x.dtype.kind == "f" else None), tree)
