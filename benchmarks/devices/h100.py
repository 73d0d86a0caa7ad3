"""Compiles for an H100 without one, and reads off what the card would have to do.

A small step's time follows its kernels, and a large update's its bytes. Nothing is autotuned here,
so on a card a matrix product may get another kernel.
"""

import functools
import importlib.util
import math
import re
from collections.abc import Callable, Hashable
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from smg_jax._base.types import PyTree
from smg_jax._driver.host_run import HostRun
from smg_jax._xla.forms import building

NEEDS = 'XLA\'s CUDA compiler: pip install ".[h100]", and set JAX_PLATFORMS=cpu'

_SXM_80GB = """
    platform_name: "CUDA"
    device_description_str: "H100"
    runtime_version { major: 13 }
    dnn_version_info { major: 9 minor: 12 }
    gpu_device_info {
        cuda_compute_capability { major: 9 }
        core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
        device_memory_size: 80000000000 memory_bandwidth: 3352000000000 l2_cache_size: 52428800
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
        registers_per_block_limit: 65536 registers_per_core_limit: 65536
        shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
        shared_memory_per_core: 233472
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    }
"""
_LAUNCHED = "fusion", "custom-call", "sort", "copy", "copy-start"
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)+)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[a-z-]+)\((?P<tail>.*)")


def is_available() -> bool:
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@functools.cache
def _card() -> jax.sharding.Sharding:
    topology = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=_SXM_80GB
    )
    return jax.sharding.make_single_device_sharding(topology.devices[0])


class Instruction(NamedTuple):
    """A line of HLO. `tail` has its operands, and after them its attributes."""

    name: str
    type: str
    opcode: str
    tail: str

    @property
    def nbytes(self) -> int:
        arrays = re.findall(r"[a-z](\d*)\[([\d,]*)\]", self.type)
        return sum(
            int(bits or 8) // 8 * math.prod(int(n) for n in re.findall(r"\d+", axes))
            for bits, axes in arrays
        )

    @property
    def operands(self) -> set[str]:
        return set(re.findall(r"%([\w.-]+)", self.tail.partition(")")[0]))

    @property
    def bodies(self) -> list[str]:
        """A loop's one, or a conditional's branches."""
        named = re.findall(r"(?:body|(?:true|false)_computation)=%([\w.-]+)", self.tail)
        listed = re.search(r"branch_computations=\{(.*?)\}", self.tail)
        return named + re.findall(r"%([\w.-]+)", listed[1] if listed else "")

    @property
    def turns(self) -> int | None:
        """Those of a loop, if the compiler knows them."""
        found = re.search(r"known_trip_count\W+n\W+(\d+)", self.tail)
        return int(found[1]) if found else None

    @property
    def is_waited_for(self) -> bool:
        """Whether the host must fetch a condition from the card."""
        return bool(self.bodies) and self.turns is None


class Program:
    """A jitted function, compiled for arguments of these shapes."""

    def __init__(self, jitted: jax.stages.Wrapped, *args: PyTree) -> None:
        shapes = jax.eval_shape(lambda: args)
        on_the_card = jax.tree.map(lambda shape: shape.update(sharding=_card()), shapes)
        self.text = jitted.lower(*on_the_card).compile().as_text() or ""
        self._computations = {
            "" if is_entry else name: [Instruction(*line) for line in _INSTRUCTION.findall(body)]
            for is_entry, name, body in _COMPUTATION.findall(self.text)
        }

    def kernels(self, open_turns: int = 1) -> int:
        """Those of a call. An outermost loop of unknown length takes `open_turns`."""
        return self._count(lambda line: line.opcode in _LAUNCHED, open_turns)

    def waits(self, open_turns: int = 1) -> int:
        """How often a call meets a loop or conditional for which the host waits."""
        return self._count(lambda line: line.is_waited_for, open_turns)

    def traffic(self, open_turns: int = 1) -> int:
        """The bytes that the kernels read and write. A sliced operand counts whole."""
        sizes = {line.name: line.nbytes for body in self._computations.values() for line in body}

        def moved(line: Instruction) -> int:
            names = {line.name, *line.operands} if line.opcode in _LAUNCHED else ()
            return sum(sizes[name] for name in names)

        return self._count(moved, open_turns)

    def rounded_products(self) -> list[str]:
        """The types of the float32 products that the card computes in TF32."""
        lines = [line for body in self._computations.values() for line in body]
        products = [x for x in lines if x.opcode == "dot" or "__cublas" in x.tail]
        return [x.type for x in products if "f32" in x.type and "highest" not in x.tail.lower()]

    def _count(self, counts: Callable[[Instruction], int], open_turns: int, name: str = "") -> int:
        """A conditional counts with its costliest branch."""
        total = 0
        for line in self._computations[name]:
            inner = max((self._count(counts, 1, body) for body in line.bodies), default=0)
            turns = line.turns or (open_turns if line.opcode == "while" else 1)
            total += counts(line) + turns * inner
        return total


def programs_of(call: Callable[[], object]) -> list[tuple[Program, int]]:
    """Makes a direct call of `fit` or `sweep` here, in an accelerator's form.

    Returns the program of each stretch that it ran, as compiled for the card, and its epochs.
    """
    stretches: list[tuple[Program, int]] = []
    compiled: dict[Hashable, Program] = {}
    next_call = HostRun._next_call

    def noted(run: HostRun) -> Callable[[], object]:
        others = run._members, run._next_stretch()
        if (own := run.compile()) not in compiled:
            leaves = map(jax.tree.leaves, others)
            compiled[own] = Program(run._program._jit(others), run._arrays, *leaves)
        stretches.append((compiled[own], int(others[1].epochs)))
        return next_call(run)

    with building("accelerator"), mock.patch.object(HostRun, "_next_call", noted):
        call()
    return stretches
