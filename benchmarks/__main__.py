"""Runs the benchmarks and prints the tables that the docs hold."""

import argparse
import importlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import Options

_BENCHMARKS = (
    *("solver", "tables", "untidy", "command", "loop", "cost", "update", "sparse", "scale"),
    *("accuracy", "adaptive", "auto", "halving", "stability", "penalties", "convergence"),
    *("network", "workarounds"),
)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_BENCHMARKS, default=list(_BENCHMARKS))
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to find breakage")
    parser.add_argument("--figures", type=Path, default=Path("results"), help="folder for plots")
    args = parser.parse_args()
    args.figures.mkdir(parents=True, exist_ok=True)
    packages = ("jax", "optax", "numpy", "scikit-learn", "numba")
    print(f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}", end=", ")
    print(", ".join(f"{package} {version(package)}" for package in packages), end="\n\n")
    for name in args.only:
        print(f"## {name}\n")
        importlib.import_module(f"benchmarks.{name}").run(Options(args.quick, args.figures))


if __name__ == "__main__":
    main()
