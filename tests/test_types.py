"""What a type checker accepts and rejects in a user's program."""

import inspect
import re
from pathlib import Path

import pytest

from smg_jax import fit
from smg_jax.training.options import FitOptions
from tests.helpers import ROOT

PROGRAM = """
import jax, jax.numpy as jnp, smg_jax
key, grid = jax.random.key(0), {"learning_rate": jnp.logspace(-3, 0, 4)}
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, order="reshuffle")
smg_jax.sweep(min, 0.0, (), smg_jax.smg, {"a": [1], "b": ["x"]}, epochs=1, key=key, static=["b"])
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, order="shufle")  # wrong
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, batch=3)  # wrong
smg_jax.fit(min, 0.0, (), smg_jax.smg(0.1), epochs=1, key=key, order="shufle")  # wrong
smg_jax.linear.sweep((), (), grid, epochs=1, key=key, lose="squared")  # wrong
"""


def test_mypy_finds_the_wrong_lines(monkeypatch):
    api = pytest.importorskip("mypy.api", reason="needs mypy, which the dev extra installs")
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    Path("program.py").write_text(PROGRAM)
    report = api.run(["--follow-imports=silent", "--ignore-missing-imports", "program.py"])[0]
    wrong = {str(n) for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("wrong")}
    assert set(re.findall(r"program.py:(\d+): error", report)) == wrong, report


def test_a_sweep_passes_on_every_option_of_fit():
    options = {n for n, p in inspect.signature(fit).parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert options - FitOptions.__annotations__.keys() == {"epochs", "key", "mesh", "donate"}
