"""The cost of an epoch, read from the compiled program, not from a clock."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

from smg_jax import linear
from smg_jax._driver.host_run import HostRun
from tests.helpers import key

WIDTH, ROWS = 5003, 499


def compiled_sweep(monkeypatch, l2, members):
    """The program's computations by name, and the bodies of its loops over steps and entries."""
    texts, compile_program = [], HostRun.compile
    monkeypatch.setattr(
        HostRun, "compile", lambda run: texts.append(compile_program(run).as_text())
    )
    X = scipy.sparse.random(ROWS, WIDTH, 0.002, random_state=0)
    grid = {"learning_rate": [0.2] * members}
    linear.sweep(X, np.arange(ROWS) % 2, grid, l2=l2, epochs=2, key=key())
    parts = {part.split(" ")[0]: part for part in texts[0].split("\n\n")}
    # Those loops carry the table, and not the weights apart.
    loops = [parts[name] for name in set(re.findall(r"body=(%[\w.-]+)", texts[0]))]
    inner = [loop for loop in loops if f"[{WIDTH},3," in loop.splitlines()[0]]
    assert len(inner) == 3
    return parts, inner


@pytest.mark.parametrize("l2", [0.0, 1e-4, 2.0])
@pytest.mark.parametrize("members", [1, 4])
def test_no_step_copies_or_rewrites_all_weights(monkeypatch, l2, members):
    parts, loops = compiled_sweep(monkeypatch, l2, members)
    accesses = [
        parts[name] for name in re.findall(r"to_apply=(%[\w.-]+).*inlineable", "".join(loops))
    ]
    for line in "\n".join([*loops, *accesses]).splitlines():
        if re.search(rf"= \w+\[{WIDTH}[],]", line):
            assert re.search(r"(get-tuple-element|parameter| call)\(|dynamic.update.slice", line)


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="Earlier releases do not mind.")
@pytest.mark.parametrize("l2", [0.0, 2.0])
def test_no_two_kernels_of_a_loop_touch_long_arrays(monkeypatch, l2):
    """Otherwise XLA launches the loop's operations apart, once the data is large."""
    parts, loops = compiled_sweep(monkeypatch, l2, 1)

    def longest_array(kernel):
        return max(map(int, re.findall(r"\[(\d+)", parts[kernel].splitlines()[0])), default=0)

    kernels = [re.findall(r"calls=(%[\w.-]+)", loop) for loop in loops]
    assert max(sum(longest_array(kernel) >= ROWS for kernel in own) for own in kernels) == 1
