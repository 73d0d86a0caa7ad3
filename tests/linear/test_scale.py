"""The cost of an epoch, read from the compiled program, not from a clock."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

from smg_jax import linear
from smg_jax._xla.programs import Program
from tests.helpers import key

WIDTH, ROWS = 5003, 499

minds_long_arrays = pytest.mark.skipif(
    jax.__version_info__ < (0, 12, 2), reason="Earlier releases do not mind."
)


class Loops:
    """The loops over steps and entries that `train` compiles. They carry a `table` of weights."""

    def __init__(self, monkeypatch, train, table):
        texts, compile_program = set(), Program.compile

        def record(*args):
            compiled = compile_program(*args)
            texts.add(compiled.as_text())
            return compiled

        monkeypatch.setattr(Program, "compile", record)
        train()
        (text,) = (text for text in texts if table in text and "body=" in text)
        self.parts = {found[1]: found[0] for found in re.finditer(r"(?ms)^(%\S+) .*?^}", text)}
        bodies = [self.parts[name] for name in set(re.findall(r"body=(%[\w.-]+)", text))]
        self.bodies = [body for body in bodies if table in body.splitlines()[0]]
        assert len(self.bodies) == 3

    def check_in_place(self, width):
        """No operation in them, or in their loads and stores, makes an array of that length."""
        accesses = re.findall(r"to_apply=(%[\w.-]+).*inlineable", "\n".join(self.bodies))
        for line in "\n".join([*self.bodies, *map(self.parts.get, accesses)]).splitlines():
            if re.search(rf"= \w+\[{width}[],]", line):
                assert re.search(
                    r"(get-tuple-element|parameter| call)\(|dynamic.update.slice", line
                )

    def most_kernels_on_long_arrays(self):
        """With two, XLA launches a loop's operations apart, once the data is large."""

        def is_long(kernel):
            signature = self.parts[kernel].splitlines()[0]
            return any(int(length) >= ROWS for length in re.findall(r"\[(\d+)", signature))

        kernels = [re.findall(r"calls=(%[\w.-]+)", body) for body in self.bodies]
        return max(sum(map(is_long, own)) for own in kernels)


def sweep_loops(monkeypatch, l2, members):
    X = scipy.sparse.random(ROWS, WIDTH, 0.002, random_state=0)
    grid = {"learning_rate": [0.2] * members}

    def train():
        linear.sweep(X, np.arange(ROWS) % 2, grid, l2=l2, epochs=2, key=key())

    return Loops(monkeypatch, train, f"[{WIDTH},3,")


@pytest.fixture
def solver_loops(optimised, monkeypatch):
    X = scipy.sparse.random(3000, 1000, density=0.1, format="csr", random_state=0)
    y = np.arange(3000) % 2
    return Loops(monkeypatch, lambda: linear.solve(X, y, l2=0.1, tol=1e-2), "f64[1024,4]")


@pytest.mark.parametrize("l2", [0.0, 1e-4, 2.0])
@pytest.mark.parametrize("members", [1, 4])
def test_no_step_copies_or_rewrites_all_weights(monkeypatch, l2, members):
    sweep_loops(monkeypatch, l2, members).check_in_place(WIDTH)


def test_nor_does_a_step_of_the_solver(solver_loops):
    """With a copy for each entry, one epoch on text takes minutes."""
    solver_loops.check_in_place(1024)


@minds_long_arrays
@pytest.mark.parametrize("l2", [0.0, 2.0])
def test_no_two_kernels_of_a_loop_touch_long_arrays(monkeypatch, l2):
    assert sweep_loops(monkeypatch, l2, 1).most_kernels_on_long_arrays() <= 1


@minds_long_arrays
def test_nor_do_two_of_the_solvers(solver_loops):
    assert solver_loops.most_kernels_on_long_arrays() <= 1
