"""What each workaround for the compiler gains, on work for which it was made."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.loop.overhead import case
from benchmarks.measure import Options, print_table, race, ratio
from benchmarks.optimizers.update import compiler, stepper
from benchmarks.problems.sparse_sets import real_sets
from benchmarks.sweeps import cross_validation, halving
from smg_jax import adaptive_smg, epoch_order, linear, smg
from smg_jax._xla import programs

_LOGISTIC = "logistic, batch 1"
_WORK = {
    "staging": "a short call on an MLP",
    "convolutions": "CNN, batch 64",
    "record": "a short call on an MLP",
    "rearranging": "a first search with halving",
    "threads": "cross-validation",
    "fewer_copies": "`linear.solve`",
    "gathering": _LOGISTIC,
    "one_kernel": _LOGISTIC,
    "handover": "a large update",
    "joint_sums": "compiling for 200 leaves",
    "radix_sort": "reshuffle",
    "random_bits": "reshuffle",
    "accesses": "`linear.fit`",
    "prefetch": "`linear.fit`",
    "unrolling": "`linear.fit`",
    "sums": "`linear.fit`",
    "flat_sums": "`linear.sweep`",
}


def _first_search(quick: bool) -> object:
    jax.clear_caches()
    programs._executables.clear()
    return halving.search(halving.PROBLEMS["MLP, digits"](), quick, halving=3)


@functools.cache
def _prepared(work: str, quick: bool) -> Callable[[], object]:
    key = jax.random.key(0)
    if work == "a large update":
        return stepper(smg(0.1, 1000), jnp.ones((40 if quick else 4000, 5000)))
    if work == "compiling for 200 leaves":
        return compiler(adaptive_smg(10, 1000), 2 if quick else 200)
    if work == "a first search with halving":
        return functools.partial(_first_search, quick)
    if work == "cross-validation":
        return cross_validation.contenders("logistic", "ijcnn1", 1, quick)["sweep"]
    if work == "reshuffle":
        return lambda: [epoch_order(key, epoch, 50_000) for epoch in range(10)]
    if work == "a short call on an MLP":
        return case("MLP, batch 32", quick=True)["fit"]
    if work == "`linear.solve`":
        (part,) = real_sets(quick, ("w8a",)).values()
        return functools.partial(linear.solve, *part, l2=1e-3)
    if work == "`linear.fit`":
        (part,) = real_sets(quick, ("ijcnn1",)).values()
        return functools.partial(linear.fit, *part, learning_rate=0.01, epochs=20, key=key)
    if work == "`linear.sweep`":
        (part,) = real_sets(quick, ("ijcnn1",)).values()
        grid = {"learning_rate": np.geomspace(0.001, 0.01, 32)}
        return functools.partial(linear.sweep, *part, grid, epochs=20, key=key)
    return case(work, quick)["fit"]


def _work(plain: str, work: str, quick: bool) -> None:
    os.environ["SMG_JAX_PLAIN"] = plain
    jax.block_until_ready(_prepared(work, quick)())


def _row(name: str, options: Options) -> list[str]:
    """Each side has its own process, since the switch is read while tracing."""
    with contextlib.ExitStack() as stack:

        def side(plain: str) -> Callable[[], None]:
            spawn = multiprocessing.get_context("spawn")
            pool = stack.enter_context(concurrent.futures.ProcessPoolExecutor(1, spawn))
            return lambda: pool.submit(_work, plain, _WORK[name], options.quick).result()

        rounds = options.repeats(3 if name in ("rearranging", "threads", "joint_sums") else 7)
        times = race({"off": side(name), "on": side("")}, rounds)
    return [f"`{name}`", _WORK[name], ratio(times["off"], times["on"])]


def run(options: Options) -> None:
    names = ["radix_sort"] if options.quick else _WORK
    headers = "workaround", "work", "time without it, over time with it"
    print_table(headers, (_row(name, options) for name in names))
