"""The cost of an epoch, read from the compiled program, not from a clock."""

import re

import numpy as np
import pytest
import scipy.sparse

from smg_jax import linear
from smg_jax._driver.host_run import HostRun
from tests.helpers import key


@pytest.mark.parametrize("l2", [0.0, 1e-4, 2.0])
@pytest.mark.parametrize("members", [1, 4])
def test_no_step_copies_or_rewrites_all_weights(monkeypatch, l2, members):
    width, texts = 5003, []

    compile_program = HostRun.compile
    monkeypatch.setattr(
        HostRun, "compile", lambda run: texts.append(compile_program(run).as_text())
    )
    X = scipy.sparse.random(500, width, 0.002, random_state=0)
    grid = {"learning_rate": [0.2] * members}
    linear.sweep(X, np.arange(500) % 2, grid, l2=l2, epochs=2, key=key())
    # The loops over steps and over a row's entries carry the table, and not the weights apart.
    bodies = set(re.findall(r"body=(%[\w.-]+)", texts[0]))
    loops = [part for part in texts[0].split("\n\n") if part.split(" ")[0] in bodies]
    inner = [loop for loop in loops if f"[{width},3," in loop.splitlines()[0]]
    assert len(inner) == 3
    for line in "\n".join(inner).splitlines():
        if re.search(rf"= \w+\[{width}[],]", line):
            assert "get-tuple-element(" in line or "dynamic-update-slice" in line
