"""One donated update of a large model, which is bound by memory traffic."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from smg_jax import adaptive_smg, auto_smg, smg


def stepper(optimizer: Any, grads: jax.Array, **extra: Any) -> Callable[[], Any]:
    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: Any, grads: jax.Array) -> Any:
        updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
        return optax.apply_updates(carry[0], updates), state

    carry = jnp.zeros_like(grads), optimizer.init(jnp.zeros_like(grads))

    def advance() -> Any:
        nonlocal carry
        carry = step(carry, grads)
        return carry

    return advance


def run(options: Options) -> None:
    grads = jax.random.normal(jax.random.key(0), (40 if options.quick else 4000, 5000))
    times = race(
        {
            "momentum": stepper(optax.sgd(0.1, momentum=0.9), grads),
            "within": stepper(smg(0.1), grads, end_of_epoch=False),
            "last": stepper(smg(0.1), grads, end_of_epoch=True),
            "adam": stepper(optax.adam(0.1), grads),
            "counted": stepper(smg(0.1, steps_per_epoch=1000), grads),
            "auto": stepper(auto_smg(10), grads, end_of_epoch=False, value=1.0),
        },
        options.repeats(41),
    )
    rows = [
        ("`end_of_epoch=False`, against momentum SGD", "within", "momentum"),
        ("`end_of_epoch=True`, once an epoch, against momentum SGD", "last", "momentum"),
        ("`steps_per_epoch`, within an epoch, against Adam", "counted", "adam"),
        ("`auto_smg` against `smg`, within an epoch", "auto", "within"),
    ]
    half = grads[: len(grads) // 2]
    rivals = {"adaptive": adaptive_smg(10, 1000), "prodigy": optax.contrib.prodigy()}
    times |= race({n: stepper(rival, half) for n, rival in rivals.items()}, options.repeats(41))
    rows.append(("`adaptive_smg` against Prodigy, on half the matrix", "adaptive", "prodigy"))
    print_table(RATIO_HEADERS, [ratio_row(w, times[a], times[b]) for w, a, b in rows])
