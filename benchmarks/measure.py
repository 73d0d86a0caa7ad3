"""Timing that holds up on a noisy machine, and tables in Markdown."""

import concurrent.futures
import dataclasses
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Options:
    """`quick` runs every line on tiny inputs; its figures mean nothing."""

    quick: bool
    figures: Path

    def repeats(self, full: int) -> int:
        return 1 if self.quick else full


@dataclasses.dataclass(frozen=True)
class Timing:
    first: float
    warm: np.ndarray

    @property
    def median(self) -> float:
        return float(np.median(self.warm))

    @property
    def compile(self) -> str:
        return f"{max(self.first - self.median, 0):.1f} s"

    def per(self, count: float) -> "Timing":
        """The time for each of `count` epochs or members. The compile time stays whole."""
        return Timing(self.first - self.median + self.median / count, self.warm / count)


def timed(function: Callable[[], Result]) -> tuple[float, Result]:
    """The seconds that one call takes, and its result. Every benchmark times by this."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def seconds(function: Callable[[], object]) -> float:
    return timed(function)[0]


def race(contenders: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, Timing]:
    """Warms each up, then runs them in turns, so that a slow spell hits them all alike."""
    first = [seconds(function) for function in contenders.values()]
    rounds = np.array([[seconds(f) for f in contenders.values()] for _ in range(repeats)])
    return {name: Timing(first[i], rounds[:, i]) for i, name in enumerate(contenders)}


RATIO_HEADERS = "what", "time", "peer's time", "ratio (quartiles)", "compile"


def ratio(ours: Timing, peer: Timing) -> str:
    low, middle, high = np.percentile(ours.warm / peer.warm, [25, 50, 75])
    digits = 3 if middle < 0.1 else 2
    return f"{middle:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def ratio_row(what: str, ours: Timing, peer: Timing) -> list[str]:
    times = milliseconds(ours.median), milliseconds(peer.median)
    return [what, *times, ratio(ours, peer), ours.compile]


def alone(function: Callable[..., Result], *args: object) -> Result:
    """Calls `function` in a new process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def two_at_a_time(function: Callable[[int], Result], numbers: range) -> list[Result]:
    """For work that is not timed."""
    if len(numbers) == 1:
        return [function(numbers[0])]
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, numbers))


def peak_memory() -> float:
    """This process's, in MB, or NaN off Linux. getrusage's peak would include the parent's."""
    status = Path("/proc/self/status")
    return (
        int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000 if status.exists() else np.nan
    )


def added_memory(function: Callable[[], object]) -> int:
    """The most bytes that NumPy and Python hold during the call, beyond those from before."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def milliseconds(duration: float) -> str:
    return f"{1000 * duration:.{1 if duration < 0.1 else 0}f} ms"


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (headers, ["---"] * len(headers)):
        print("| " + " | ".join(row) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
