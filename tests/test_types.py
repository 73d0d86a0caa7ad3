"""What a type checker accepts and rejects in a user's program."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import smg_jax
from smg_jax import fit
from smg_jax.training.options import FitOptions
from tests.helpers import ROOT

PROGRAM = """
import dataclasses, jax, jax.numpy as jnp, optax, smg_jax
@dataclasses.dataclass
class Model: w: jax.Array
key, grid = jax.random.key(0), {"learning_rate": jnp.logspace(-3, 0, 4)}
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, order="reshuffle")
smg_jax.sweep(min, 0.0, (), smg_jax.smg, {"a": [1], "b": ["x"]}, epochs=1, key=key, static=["b"])
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, order="shufle")  # wrong
smg_jax.sweep(min, 0.0, (), smg_jax.smg, grid, epochs=1, key=key, batch=3)  # wrong
smg_jax.fit(min, 0.0, (), smg_jax.smg(0.1), epochs=1, key=key, order="shufle")  # wrong
opt, params, data = smg_jax.smg(0.1), {"w": jnp.zeros(3), "b": 0.0}, (jnp.ones((4, 3)), [key])
smg_jax.fit(min, params, data, opt, epochs=1, key=key)
smg_jax.fit(min, Model(key), jnp.ones(4), optax.MultiSteps(opt, 2), epochs=1, key=key)
smg_jax.fit(min, print, open, "x", epochs=1, key=key)  # wrong
smg_jax.fit(min, print, data, opt, epochs=1, key=key)  # wrong
smg_jax.fit(min, params, open, opt, epochs=1, key=key)  # wrong
smg_jax.fit(min, params, opt, data, epochs=1, key=key)  # wrong
smg_jax.fit(params, min, data, opt, epochs=1, key=key)  # wrong
smg_jax.fit(min, params, data, smg_jax.smg, epochs=1, key=key)  # wrong
smg_jax.sweep(min, params, data, grid, smg_jax.smg, epochs=1, key=key)  # wrong
smg_jax.sweep(min, params, smg_jax.smg, smg_jax.smg, grid, epochs=1, key=key)  # wrong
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


def public_functions():
    found = [getattr(smg_jax, name) for name in smg_jax.__all__]
    for module in [importlib.import_module("smg_jax.estimators"), *filter(inspect.ismodule, found)]:
        found += [getattr(module, name) for name in module.__all__]
    for kind in list(filter(inspect.isclass, found)):
        found += [x for name, x in vars(kind).items() if name == "__init__" or name[0] != "_"]
    return [x for x in found if inspect.isfunction(x) and x.__module__.startswith("smg_jax")]


def test_help_shows_types_as_they_are_written():
    functions = public_functions()
    assert len(functions) > 40
    expanded = {f.__module__ for f in functions if "numpy." in str(inspect.signature(f))}
    assert not expanded
    assert "learning_rate: 'optax.ScalarOrSchedule'" in str(inspect.signature(smg_jax.smg))
