"""Runs programs at the same time. On all releases, XLA keeps a loop of small steps on one core."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence

import jax

from smg_jax._base.checks import setting
from smg_jax._base.types import Tree
from smg_jax._xla.fallback import is_on
from smg_jax._xla.forms import Form


def usable_threads(form: Form) -> int:
    return (os.cpu_count() or 1) if form == "cpu" and is_on("threads") else 1


def may_overlap(program: jax.stages.Compiled) -> bool:
    """Not if it calls a library such as LAPACK, which may wait for ever for a free thread."""
    return "custom-call" not in (program.as_text() or "custom-call")


def at_once(calls: Sequence[Callable[[], Tree]]) -> list[Tree]:
    """Each call runs a program that is compiled already, unless it is the only one."""
    if len(calls) == 1:
        return [jax.block_until_ready(calls[0]())]
    is_x64 = setting("jax_enable_x64")

    def run(call: Callable[[], Tree]) -> Tree:
        # A new thread has none of the caller's contexts, and these two concern the arguments.
        with jax.enable_x64(is_x64), jax.transfer_guard("allow"):
            return jax.block_until_ready(call())

    with concurrent.futures.ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))
