"""The optimizers beside which ours are judged, set up as their authors advise."""

from collections.abc import Callable

import jax
import optax
from jax.tree_util import KeyPath
from jax.typing import ArrayLike
from optax.contrib import MuonDimensionNumbers

from smg_jax import smg


def cosine(peak: ArrayLike, steps: int, warm_up: float = 0.0) -> optax.Schedule:
    """`warm_up` is the share of the steps in which the rate rises. `peak` may be traced."""
    rising = int(warm_up * steps)
    if rising:
        shape = optax.warmup_cosine_decay_schedule(1 / rising, 1.0, rising, steps)
    else:
        shape = optax.cosine_decay_schedule(1.0, steps)
    return lambda step: peak * shape(step)


def adamw(rate: ArrayLike, steps: int, weight_decay: float) -> optax.GradientTransformation:
    return optax.adamw(cosine(rate, steps, warm_up=0.1), weight_decay=weight_decay)


def _flax_axes(path: KeyPath, leaf: jax.Array) -> MuonDimensionNumbers | None:
    """Every kernel is a matrix, also those of Flax's attention, which have an axis of heads."""
    name = jax.tree_util.keystr(path, simple=True, separator="/")
    if not name.endswith("/kernel"):
        return None
    inputs = 2 if name.endswith("/out/kernel") else 1
    return MuonDimensionNumbers(tuple(range(inputs)), tuple(range(inputs, leaf.ndim)))


def muon(
    rate: ArrayLike,
    steps: int,
    weight_decay: float,
    axes: Callable[[KeyPath, jax.Array], MuonDimensionNumbers | None] = _flax_axes,
) -> optax.GradientTransformation:
    """Scaled to AdamW's step, so that one rate also suits the leaves that it leaves to AdamW."""
    return optax.contrib.muon(
        cosine(rate, steps, warm_up=0.1),
        weight_decay=weight_decay,
        adam_weight_decay=weight_decay,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map_with_path(axes, params),
    )


def prodigy(steps: int, weight_decay: float = 0.0) -> optax.GradientTransformation:
    return optax.contrib.prodigy(cosine(1.0, steps), weight_decay=weight_decay)


def schedule_free_adamw(steps: int, weight_decay: float) -> optax.GradientTransformation:
    """At optax's default rate."""
    return optax.contrib.schedule_free_adamw(warmup_steps=steps // 10, weight_decay=weight_decay)


def scheduled_smg(rate: float, steps: int, steps_per_epoch: int) -> optax.GradientTransformation:
    return smg(cosine(rate, steps, warm_up=0.1), steps_per_epoch)
