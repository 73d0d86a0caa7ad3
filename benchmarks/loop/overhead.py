"""`fit` and `sweep` beside a hand-written scan with the same optimizer, and `auto_smg`'s cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from benchmarks.measure import (
    Options,
    alone,
    milliseconds,
    peak_memory,
    print_table,
    race,
    ratio,
    seconds,
)
from benchmarks.problems.models import cnn, logistic, mlp, random_images
from smg_jax import auto_smg, fit, smg, sweep
from smg_jax._base.types import Dataset, LossFn, PyTree

_RATE, _MEMBERS = 0.01, 32
# Rows, features, batch size, epochs.
_CASES = {
    "logistic, batch 1": (50_000, 300, 1, 5),
    "MLP, batch 32": (10_000, 64, 32, 10),
    "MLP, batch 128": (10_000, 784, 128, 10),
    "CNN, batch 64": (2_000, 256, 64, 5),
}


def hand_written(loss: LossFn, batch_size: int, epochs: int) -> Callable[..., PyTree]:
    """What an optax user writes for `smg`, with a short last batch and a loss for each epoch."""

    def train(
        params: optax.Params, data: Dataset, key: jax.Array, rate: ArrayLike = _RATE
    ) -> PyTree:
        optimizer, size = smg(rate), len(data[0])
        steps = (size - 1) // batch_size

        def step(carry: PyTree, rows: jax.Array, last: bool = False) -> PyTree:
            value, grads = jax.value_and_grad(loss)(carry[0], jax.tree.map(lambda x: x[rows], data))
            extra = {"batch_weight": len(rows), "end_of_epoch": last}
            updates, state = optimizer.update(grads, carry[1], **extra)
            return (optax.apply_updates(carry[0], updates), state), value

        def epoch(carry: PyTree, number: jax.Array) -> PyTree:
            order = jax.random.permutation(jax.random.fold_in(key, number), size)
            carry, values = jax.lax.scan(
                step, carry, order[: steps * batch_size].reshape(steps, -1)
            )
            carry, value = step(carry, order[steps * batch_size :], last=True)
            return carry, (values.sum() + value) / (steps + 1)

        return jax.lax.scan(epoch, (params, optimizer.init(params)), jnp.arange(epochs))

    return train


def _contenders(
    loss: LossFn, params: optax.Params, data: Dataset, batch_size: int, epochs: int
) -> dict[str, Callable[[], object]]:
    params, data, key = jax.block_until_ready((params, jax.device_put(data), jax.random.key(0)))
    options: dict[str, Any] = {"epochs": epochs, "key": key, "batch_size": batch_size}
    ours = functools.partial(fit, loss, params, data, smg(_RATE), **options)
    peer = functools.partial(jax.jit(hand_written(loss, batch_size, epochs)), params, data, key)
    rates = np.geomspace(_RATE / 100, _RATE, _MEMBERS, dtype=np.float32)
    mapped = jax.jit(jax.vmap(hand_written(loss, batch_size, epochs), (None, None, None, 0)))
    return {
        "fit": ours,
        "peer": peer,
        "donating": functools.partial(ours, donate=True),
        "auto": functools.partial(fit, loss, params, data, auto_smg(options["epochs"]), **options),
        "sweep": lambda: sweep(loss, params, data, smg, {"learning_rate": rates}, **options),
        "vmap": functools.partial(mapped, params, data, key, rates),
    }


def case(name: str, quick: bool) -> dict[str, Callable[[], object]]:
    size, width, batch_size, epochs = _CASES[name]
    X, y = random_images(200 if quick else size, width)
    if name.startswith("logistic"):
        data = X / width**0.5, np.where(y < 5, 1, -1).astype(np.float32)
        return _contenders(logistic, jnp.zeros(width), data, batch_size, epochs)
    network = cnn(16) if name.startswith("CNN") else mlp(width, 128, 128, 10)
    return _contenders(network.loss, network.init(jax.random.key(0)), (X, y), batch_size, epochs)


def _first_call(name: str, contender: str, quick: bool) -> float:
    return seconds(case(name, quick)[contender])


def _memory(contender: str, quick: bool) -> float:
    width = 64 if quick else 2048
    network, data = mlp(*[width] * 9, 10), random_images(70, width)
    params = jax.tree.map(
        lambda x: jnp.full(x.shape, 1 / width, x.dtype),
        jax.eval_shape(network.init, jax.random.key(0)),
    )
    seconds(_contenders(network.loss, params, data, 32, 3)[contender])
    return peak_memory()


def _row(name: str, options: Options) -> list[str]:
    contenders, pair = case(name, options.quick), ("fit", "peer")
    warm = race({n: contenders[n] for n in (*pair, "auto")}, options.repeats(11))
    rounds = range(options.repeats(3))
    first = np.array([[alone(_first_call, name, n, options.quick) for n in pair] for _ in rounds])
    swept = ""
    if name in list(_CASES)[:2]:
        swept = ratio(
            *race({n: contenders[n] for n in ("sweep", "vmap")}, options.repeats(5)).values()
        )
    first_call = f"{np.median(first[:, 0] / first[:, 1]):.2f} ({np.median(first[:, 0]):.1f} s)"
    return [
        name,
        ratio(warm["fit"], warm["peer"]),
        first_call,
        swept,
        ratio(warm["auto"], warm["fit"]),
    ]


def _print_short_calls(options: Options) -> None:
    """One epoch on 200 rows, so that the time is that of tracing."""
    network, key = mlp(64, 128, 128, 10), jax.random.key(0)
    problem = network.loss, network.init(key), jax.device_put(random_images(200, 64))
    train = functools.partial(fit, *problem, epochs=1, key=key, batch_size=32)
    calls = {"`smg`": lambda: train(smg(_RATE)), "Adam": lambda: train(optax.adam(_RATE))}
    times = race(calls, options.repeats(21))
    print_table(("a short call", "time"), ([n, milliseconds(t.median)] for n, t in times.items()))


def run(options: Options) -> None:
    headers = "model", "`fit`, warm", "first call", "`sweep` over `vmap`", "`auto_smg` over `smg`"
    print_table(
        headers, (_row(name, options) for name in list(_CASES)[: 1 if options.quick else None])
    )
    if not options.quick:
        _print_short_calls(options)
    peaks = {name: alone(_memory, name, options.quick) for name in ("peer", "fit", "donating")}
    rows = [[name, f"{peak:.0f} MB", f"{peak / peaks['peer']:.2f}"] for name, peak in peaks.items()]
    print_table(("128 MB of parameters", "peak memory", "ratio"), rows)
