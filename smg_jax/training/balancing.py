"""The gradients of single examples, which `order="balanced"` needs."""

import functools
import math
import os

import jax
import optax

from smg_jax._base.types import Batch, ModelState, Numbers, PRNGKey, Tree
from smg_jax._xla import one_kernel
from smg_jax._xla.staging import Staged
from smg_jax._xla.variance import varying_axes
from smg_jax.shuffling.balance import Balance, judged
from smg_jax.training.data import TrainingData
from smg_jax.training.loss import Gradient, Variables


def balanced_gradient(
    singles: Gradient, balance: Balance, step: jax.Array | int, data: TrainingData
) -> tuple[Gradient, Balance, jax.Array]:
    """The batch's mean, and what `judged` makes of its examples at this step of an epoch."""
    singles = data.layout.replicate(singles)
    waits = step % 2 if data.batch_size % 2 else 0
    # Under a caller's shard_map, devices whose losses differ train models of their own.
    separate = varying_axes(singles.record["loss"])
    balance, keeps = judged(balance, singles.grads, waits, separate, one_kernel.scan)
    return jax.tree.map(lambda x: x.mean(axis=0), singles), balance, keeps


def for_each_row(
    single: Staged[Tree],
    numbers: Numbers,
    variables: Variables,
    batch: Batch,
    key: PRNGKey | None,
) -> Tree:
    """Along a leading axis. Each example has a key of its own."""
    of_row = functools.partial(single.__call__, numbers, variables)
    rows = len(jax.tree.leaves(batch)[0])
    if rows == 1:
        return jax.tree.map(lambda x: x[None], of_row(batch, key))
    keys = None if key is None else jax.random.split(key, rows)
    return jax.vmap(of_row)(jax.tree.map(lambda x: x[:, None], batch), keys)


def refuse_model_state(model_state: ModelState) -> None:
    if jax.tree.leaves(model_state):
        raise ValueError(
            "order='balanced' takes each example's gradient on its own, so it cannot update a "
            "model_state. Use order='reshuffle', or a model without one, as with layer norm."
        )


def check_singles_fit(params: optax.Params, data: TrainingData, members: int) -> None:
    """They may take half of the device's memory."""
    example = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(params))
    needed, room = members * data.batch_size * example, _memory(data.layout.first_device) / 2
    if needed > room:
        smaller = "batch_size" if members == 1 else "batch_size or chunk_size"
        raise ValueError(
            f"order='balanced' holds a gradient for each example of a batch, here "
            f"{needed / 1e9:,.1f} GB, but there is room for {room / 1e9:,.1f} GB. Lower "
            f"{smaller}, or use order='reshuffle'."
        )


def _memory(device: jax.Device) -> float:
    """A CPU device does not know its own, and Windows does not tell it."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
