"""Runs the benchmarks and prints the tables that the docs hold."""

import argparse
import importlib
import os
import platform
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import Options

_LIBSVM = "LIBSVM files"


class Part(NamedTuple):
    """A module with a `run(options)`. `minutes` are those of a full run on two cores."""

    name: str
    measures: str
    minutes: int
    needs: str = ""


_GROUPS = {
    "optimizers": [
        Part("networks", "validation loss on five real networks", 60, "network data"),
        Part("preconditioned", "precondition=True on real networks", 60, "network data"),
        Part(
            "seeds", "both rules beside AdamW on real networks, for three seeds", 90, "network data"
        ),
        Part("small_jobs", "final loss on 90 small jobs and a stream", 35, _LIBSVM),
        Part("update", "the time of one update, and of compiling it", 2),
        Part("balanced", "the gap in a balanced order and in a reshuffled one", 15, _LIBSVM),
        Part("stability", "the gap against β, with and without anchor_decay", 1, _LIBSVM),
        Part("penalties", "proximal SMG beside proximal SGD", 5, _LIBSVM),
        Part("convergence", "measured errors beside the theorems' bounds", 5),
    ],
    "loop": [
        Part("one_example", "fit and sweep at batch size 1", 3, _LIBSVM),
        Part("overhead", "fit on networks: warm, first call and memory", 5),
        Part("widths", "fit at batch size 1 on 20 to 5,000 columns", 2),
        Part("safeguards", "what trying the rows and the checksum add to fit", 1),
        Part("balancing", "the time that a balanced order takes, and saves", 12, _LIBSVM),
        Part("workarounds", "what each workaround for the compiler gains", 10, _LIBSVM),
    ],
    "sweeps": [
        Part("halving", "halving beside the whole sweep and Optuna", 12, _LIBSVM),
        Part("cross_validation", "cv=5 beside a loop over fit and GridSearchCV", 8, _LIBSVM),
        Part("large_grids", "the host's time as a grid grows, fresh and resumed", 1),
    ],
    "devices": [
        Part("accelerator", "times on a GPU or TPU, or else counts for an H100", 8, "a card"),
    ],
    "linear": [
        Part("solver", "linear.solve on sparse sets", 4, _LIBSVM),
        Part("tables", "the estimators on dense tables", 2),
        Part("awkward", "many targets, an exact fit, weak L1 and one-hot columns", 1, _LIBSVM),
        Part("untidy", "whether the solver truly converges on untidy tables", 5),
        Part("sparse", "linear.fit beside SGDClassifier and numba", 3, _LIBSVM),
        Part("scale", "time and memory as the input grows", 4, _LIBSVM),
        Part("command", "smg-jax fit beside a script", 1, _LIBSVM),
    ],
}
_NEEDS = """
All parts but accelerator need the benchmarks extra. Data files are looked for in the folder that
SMG_JAX_DATA names, and a missing one gives a message that says how to get it.
  a card: a GPU or TPU as JAX's default device, or in its place the h100 extra.
  LIBSVM files: sets of the LIBSVM collection, such as w8a and a9a, and 20 Newsgroups.
  network data: Fashion-MNIST, Tiny Shakespeare, SST-2, and two models from Hugging Face."""


def _overview() -> str:
    lines = []
    for group, parts in _GROUPS.items():
        lines.append(f"{group}:")
        for part in parts:
            needs = part.needs and f"; needs {part.needs}"
            lines.append(f"  {part.name:16} {part.measures} ({part.minutes} min{needs})")
    return "\n".join([*lines, _NEEDS])


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    packages = ("jax", "optax", "numpy", "scikit-learn", "numba")
    found = (own for package in packages for own in distributions(name=package))
    versions = ", ".join(f"{own.name} {own.version}" for own in found)
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=_overview(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = [*_GROUPS, *(part.name for parts in _GROUPS.values() for part in parts)]
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="NAME", help="groups or parts"
    )
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to find breakage")
    parser.add_argument("--figures", type=Path, default=Path("results"), help="folder for plots")
    args = parser.parse_args()
    args.figures.mkdir(parents=True, exist_ok=True)
    print(_machine(), end="\n\n")
    for group, parts in _GROUPS.items():
        for part in parts:
            if group in args.only or part.name in args.only:
                print(f"## {part.name}\n", flush=True)
                module = importlib.import_module(f"benchmarks.{group}.{part.name}")
                module.run(Options(args.quick, args.figures))


if __name__ == "__main__":
    main()
