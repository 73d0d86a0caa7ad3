"""The tests themselves, on a machine with other packages than ours."""

import warnings
from pathlib import Path

import pytest

from tests.conftest import OPTIONAL
from tests.helpers import ROOT, run_python


def pytest_with(plugin, *arguments):
    Path("other.py").write_text(plugin)
    options = "-q", "-p", "other", "-p", "no:cacheprovider", "-c", ROOT / "pyproject.toml"
    return run_python("-m", "pytest", *options, *arguments)[0]


def test_a_missing_package_skips_only_its_own_tests():
    without_any = f"""
import sys
def pytest_load_initial_conftests():
    sys.modules.update(dict.fromkeys({sorted(OPTIONAL)}))
"""
    collected = pytest_with(without_any, "--collect-only", ROOT / "tests", ROOT / "smg_jax")
    assert "test_arguments.py::" in collected
    two = ROOT / "tests/linear/test_inputs.py", "-k", "all_chunks or (missing_label and solve)"
    assert "1 passed, 1 skipped" in pytest_with(without_any, *two)


def test_a_plugins_warning_does_not_stop_the_workers():
    warning = """
import pytest, warnings
def pytest_configure(config):
    warnings.warn(pytest.PytestWarning("It is off with -n."))
"""
    one = ROOT / "tests/test_suite.py", "-k", "warnings_are_errors"
    assert "1 passed" in pytest_with(warning, "-n", "1", *one)


def test_warnings_are_errors():
    with pytest.raises(UserWarning):
        warnings.warn("In a test.", stacklevel=1)
