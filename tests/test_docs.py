"""Every sample in the docs runs, and every name in the paper's map exists."""

import importlib
import json
import re
import shlex
from pathlib import Path

import pytest

import smg_jax
from smg_jax._base.extras import require
from smg_jax.cli import main
from smg_jax.cli.parser import parse_arguments
from tests.helpers import ROOT, code_blocks, run_page

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
# Its sections each start from the same setup, and tests/ecosystem runs them one by one.
RUN_IN_SECTIONS = "docs/networks.md"


def commands(page):
    lines = "".join(code_blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("smg-jax ")]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python") and p != RUN_IN_SECTIONS]
)
def test_python_samples_print_what_they_say(page, capsys):
    run_page(page)
    claims = re.findall(r"print\(.*\)  # (.*)", "".join(code_blocks(page, "python")))
    assert capsys.readouterr().out.splitlines() == claims


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_command_samples(page, real_data):
    require("sklearn", "matplotlib", "rich", "filelock")  # The command would hide the ImportError.
    Path("train.svm").write_text("1 1:1\n-1 2:1\n1 1:2 2:0.5\n")
    Path("test.svm").write_text("1 1:3\n")
    for args in commands(page):
        for name in {"w8a": ["w8a", "w8a.t"], "ijcnn1": ["ijcnn1.bz2", "ijcnn1.t.bz2"]}.get(
            args[1], []
        ):
            real_data(name)
        if args[0] != "compare":
            assert main(args) == 0
            continue
        assert main([*args, "--epochs", "2", "--seeds", "1"]) == 0
        given = parse_arguments(args)
        results = json.loads(Path(given.out, "results.json").read_text())
        assert set(results["methods"]) == {"smg", *given.methods}


def test_the_papers_map_names_real_functions_and_tests():
    text = (ROOT / "docs/paper.md").read_text("utf-8")
    tests, functions = (
        re.findall(r"`(\S+\.py)::(\w+)`", text),
        re.findall(r"`smg_jax\.([\w.]+)`", text),
    )
    assert min(len(tests), len(functions)) > 10
    for file, name in tests:
        assert f"def {name}(" in (ROOT / "tests" / file).read_text("utf-8")
    for name in functions:
        module, _, attribute = f"smg_jax.{name}".rpartition(".")
        assert hasattr(importlib.import_module(module), attribute)


def test_the_reference_lists_every_export():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    described = re.findall(r"^`([\w.]+)` .+\.\n\n::: smg_jax\.\1$", text, re.MULTILINE)
    assert set(smg_jax.__all__) <= set(described)
    assert len(described) == text.count(":::")
