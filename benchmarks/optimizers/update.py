"""One donated update of 10 million parameters, and the time to compile one for many leaves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from smg_jax import adaptive_smg, auto_smg, smg
from smg_jax._base.types import PyTree

_Carry = tuple[optax.Params, optax.OptState]


def donated_step(
    optimizer: optax.GradientTransformation,
    gradient: Callable[[optax.Params, PyTree], optax.Updates] = lambda _, grads: grads,
    **extra_args: object,
) -> jax.stages.Wrapped:
    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: _Carry, inputs: PyTree) -> _Carry:
        params, state = carry
        updates, state = optimizer.update(gradient(params, inputs), state, params, **extra_args)
        return optax.apply_updates(params, updates), state

    return step


def stepping(step: jax.stages.Wrapped, carry: _Carry, inputs: PyTree) -> Callable[[], _Carry]:
    def advance() -> _Carry:
        nonlocal carry
        carry = step(carry, inputs)
        return carry

    return advance


def stepper(
    optimizer: optax.GradientTransformation, grads: jax.Array, **extra_args: Any
) -> Callable[[], _Carry]:
    carry = jnp.zeros_like(grads), optimizer.init(jnp.zeros_like(grads))
    return stepping(donated_step(optimizer, **extra_args), carry, grads)


def compiler(optimizer: optax.GradientTransformation, leaves: int) -> Callable[[], object]:
    """Traces and compiles `update` anew at each call, for matrices and vectors of many shapes."""
    shapes = [(32 + i % 7, 64) if i % 2 else (64 + i % 5,) for i in range(leaves)]
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    state = jax.eval_shape(optimizer.init, params)
    return lambda: (
        jax.jit(functools.partial(optimizer.update)).lower(params, state, params).compile()
    )


def run(options: Options) -> None:
    grads = jax.random.normal(jax.random.key(0), (20 if options.quick else 2000, 5000))
    adaptive, prodigy = adaptive_smg(10, 1000), optax.contrib.prodigy()
    times = race(
        {
            "momentum": stepper(optax.sgd(0.1, momentum=0.9), grads),
            "within": stepper(smg(0.1), grads, end_of_epoch=False),
            "last": stepper(smg(0.1), grads, end_of_epoch=True),
            "adam": stepper(optax.adam(0.1), grads),
            "counted": stepper(smg(0.1, steps_per_epoch=1000), grads),
            "auto": stepper(auto_smg(10), grads, end_of_epoch=False, value=1.0),
            "adaptive": stepper(adaptive, grads),
            "prodigy": stepper(prodigy, grads),
        },
        options.repeats(41),
    )
    leaves = 2 if options.quick else 200
    compilers = {"ours": compiler(adaptive, leaves), "Prodigy's": compiler(prodigy, leaves)}
    compilers["in bases"] = compiler(adaptive_smg(10, 1000, precondition=True), leaves)
    times |= race(compilers, options.repeats(2))
    rows = [
        ("`end_of_epoch=False`, against momentum SGD", "within", "momentum"),
        ("`end_of_epoch=True`, once an epoch, against momentum SGD", "last", "momentum"),
        ("`steps_per_epoch`, within an epoch, against Adam", "counted", "adam"),
        ("`auto_smg` against `smg`, within an epoch", "auto", "within"),
        ("`adaptive_smg` against Prodigy", "adaptive", "prodigy"),
        ("`adaptive_smg` against Adam", "adaptive", "adam"),
        ("compiling `adaptive_smg` for 200 leaves, against Prodigy", "ours", "Prodigy's"),
        ("the same with `precondition=True`, against the plain rule", "in bases", "ours"),
    ]
    print_table(RATIO_HEADERS, [ratio_row(w, times[a], times[b]) for w, a, b in rows])
