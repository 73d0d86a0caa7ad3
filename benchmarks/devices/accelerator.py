"""Times on the default device if that is an accelerator, and else counts for an H100."""

from collections.abc import Callable, Iterator, Mapping

import jax

from benchmarks.devices import h100, language_model, large_steps, loops
from benchmarks.measure import Options, print_table, race, ratio

_IN_A_ROW = 20


def _timed(
    what: str, steps: int, contenders: Mapping[str, Callable[[], object]], options: Options
) -> Iterator[list[str]]:
    times = race(contenders, options.repeats(5))
    *_, peer = times.values()
    for name, own in times.items():
        yield [what, name, f"{1e6 * own.median / steps:,.1f}", ratio(own, peer), own.compile]


def _times(options: Options) -> Iterator[list[str]]:
    for loop in loops.races(options.quick):
        yield from _timed(*loop, options)
    if not options.quick:
        yield from _timed(*loops.large_halving(steps=20), options)
    for what, steps in large_steps.steps(options.quick):
        prepared = {name: step.prepared(_IN_A_ROW) for name, step in steps.items()}
        yield from _timed(what, _IN_A_ROW, prepared, options)


def _counted(what: str, counts: dict[str, float]) -> Iterator[list[str]]:
    *_, peer = counts.values()
    for name, own in counts.items():
        yield [what, name, f"{own:,.2f}", f"{own / peer:.2f}"]


def _kernels(quick: bool) -> Iterator[list[str]]:
    for what, steps, calls in loops.races(quick):
        yield from _counted(what, {name: loops.kernels(f) / steps for name, f in calls.items()})


def _traffic(quick: bool) -> Iterator[list[str]]:
    for what, steps in large_steps.steps(quick):
        yield from _counted(what, {name: step.traffic() / 1e9 for name, step in steps.items()})
    if not quick:  # To find its programs, the sweep runs on the CPU. So it has few steps.
        what, count, calls = loops.large_halving(steps=2)
        yield from _counted(
            what, {name: loops.traffic(f) / count / 1e9 for name, f in calls.items()}
        )


def run(options: Options) -> None:
    device = jax.devices()[0]
    if device.platform == "cpu" and h100.is_available():
        print("There is no accelerator, so these are counts for an H100, and not times.\n")
        print_table(("work", "contender", "kernels a step", "ratio"), _kernels(options.quick))
        print_table(("work", "contender", "GB moved", "ratio"), _traffic(options.quick))
    elif device.platform != "cpu" or options.quick:
        print(f"Times on {device.device_kind}.\n")
        headers = "work", "contender", "µs a step", "ratio (quartiles)", "compile"
        print_table(headers, _times(options))
        losses = language_model.held_out_losses(options.quick)
        print_table(("a GPT of 11 million parameters", "held-out loss", "ratio"), losses)
    else:
        print(f"There is no accelerator. Counting for one needs {h100.NEEDS}.\n")
