"""The optimizers beside which ours are judged, set up as their authors advise."""

import optax
from jax.typing import ArrayLike

from smg_jax import smg


def cosine(peak: ArrayLike, steps: int, warm_up: float = 0.0) -> optax.Schedule:
    """`warm_up` is the share of the steps in which the rate rises. `peak` may be traced."""
    rising = int(warm_up * steps)
    if rising:
        shape = optax.warmup_cosine_decay_schedule(1 / rising, 1.0, rising, steps)
    else:
        shape = optax.cosine_decay_schedule(1.0, steps)
    return lambda step: peak * shape(step)


def adamw(rate: float, steps: int, weight_decay: float) -> optax.GradientTransformation:
    return optax.adamw(cosine(rate, steps, warm_up=0.1), weight_decay=weight_decay)


def prodigy(steps: int, weight_decay: float = 0.0) -> optax.GradientTransformation:
    return optax.contrib.prodigy(cosine(1.0, steps), weight_decay=weight_decay)


def schedule_free_adamw(steps: int, weight_decay: float) -> optax.GradientTransformation:
    """At optax's default rate."""
    return optax.contrib.schedule_free_adamw(warmup_steps=steps // 10, weight_decay=weight_decay)


def scheduled_smg(rate: float, steps: int, steps_per_epoch: int) -> optax.GradientTransformation:
    return smg(cosine(rate, steps, warm_up=0.1), steps_per_epoch)
