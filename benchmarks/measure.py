"""Timing that holds up on a noisy machine, and tables in Markdown."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np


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


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Warms each up, then runs them in turns, so that a slow spell hits them all alike."""
    first = [seconds(function) for function in contenders.values()]
    rounds = np.array([[seconds(f) for f in contenders.values()] for _ in range(repeats)])
    return {name: Timing(first[i], rounds[:, i]) for i, name in enumerate(contenders)}


RATIO_HEADERS = "what", "time", "peer's time", "ratio (quartiles)", "target", "compile"


def ratio_row(what: str, ours: Timing, peer: Timing, target: float | None = None) -> list[str]:
    low, ratio, high = np.percentile(ours.warm / peer.warm, [25, 50, 75])
    verdict = "" if target is None else f"≤ {target}: {'met' if ratio <= target else '**missed**'}"
    ratios = (
        f"{ratio:.2g} ({low:.2g}–{high:.2g})"
        if ratio < 0.1
        else f"{ratio:.2f} ({low:.2f}–{high:.2f})"
    )
    return [
        what,
        milliseconds(ours.median),
        milliseconds(peer.median),
        ratios,
        verdict,
        ours.compile,
    ]


def milliseconds(duration: float) -> str:
    return f"{1000 * duration:.{1 if duration < 0.1 else 0}f} ms"


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (headers, ["---"] * len(headers)):
        print("| " + " | ".join(row) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
