"""The held-out loss of a GPT of 11 million parameters, on the sources of Python's own library."""

import functools
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath
from optax.contrib import MuonDimensionNumbers

from benchmarks.optimizers import peers
from benchmarks.problems.models import gpt
from smg_jax import adaptive_smg, fit

_BATCH = 32
_WEIGHT_DECAY = 0.1
_RATES = 1e-3, 2e-3, 4e-3


def passages(context: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Bytes, each with the next, in a fixed random order. There may be fewer than `count`."""
    library = Path(sysconfig.get_path("stdlib"))
    files = sorted(file for file in library.rglob("*.py") if "site-packages" not in file.parts)
    text = np.frombuffer(b"".join(map(Path.read_bytes, files[:count])), np.uint8)
    windows = np.lib.stride_tricks.sliding_window_view(text, context + 1)[::context]
    chosen = np.random.default_rng(0).permutation(windows)[:count].astype(np.int32)
    return chosen[:, :-1], chosen[:, 1:]


def held_out_losses(quick: bool) -> Iterator[list[str]]:
    """After one epoch of at most 2,000 steps. Each peer has the best of three rates."""
    network, context = (gpt(1, 8, 2, 4), 4) if quick else (gpt(6, 384, 6, 256), 256)
    held_out = _BATCH * (1 if quick else 50)
    text = passages(context, held_out + _BATCH * (20 if quick else 2000))
    data, eval_data = ([x[part] for x in text] for part in (slice(held_out, None), slice(held_out)))
    steps, key = -(-len(data[0]) // _BATCH), jax.random.key(0)
    params = network.init(key)
    options: dict[str, Any] = {"epochs": 1, "key": key, "batch_size": _BATCH}
    options |= {"eval_data": eval_data, "eval_batch_size": _BATCH}

    def loss(optimizer: optax.GradientTransformation) -> float:
        clipped = optax.chain(optax.clip_by_global_norm(1.0), optimizer)
        result = fit(network.loss, params, data, clipped, **options)
        return np.inf if result.diverged else float(result.history["eval_loss"][0])

    def inner_axes(path: KeyPath, leaf: jax.Array) -> MuonDimensionNumbers | None:
        """Muon leaves the two embeddings and the head to AdamW, as its authors advise."""
        is_inner = leaf.ndim == 2 and 2 <= path[0].idx < len(params) - 1
        return MuonDimensionNumbers() if is_inner else None

    losses: dict[str, float] = {}
    builders: dict[str, Callable[..., optax.GradientTransformation]]
    builders = {"AdamW": peers.adamw, "Muon": functools.partial(peers.muon, axes=inner_axes)}
    for name, peer in builders.items():
        # As an array, another rate compiles nothing.
        best, rate = min((loss(peer(jnp.array(r), steps, _WEIGHT_DECAY)), r) for r in _RATES)
        losses[f"{name} at {rate:.0e}"] = best
    for name, flag in {"`adaptive_smg`": False, "`precondition=True`": True}.items():
        losses[name] = loss(adaptive_smg(weight_decay=_WEIGHT_DECAY, precondition=flag))
    adamw, *_ = losses.values()
    for name, own in losses.items():
        yield [f"{name}, {steps:,} steps", f"{own:.3f}", f"{own / adamw:.3f}"]
