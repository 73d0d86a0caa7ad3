import types

import numpy as np
import pytest

from smg_jax._base.extras import require
from smg_jax.cli import main


@pytest.fixture
def command(capsys):
    """Runs the command, checks its status, and returns its two outputs."""

    require("sklearn", "matplotlib", "rich", "filelock")  # The command would hide the ImportError.

    def run(*args, status=0):
        found = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run


@pytest.fixture
def files(_isolated):
    """Writes `train` and a narrower `test`, with labels 3 and 7 and an unused column."""
    from sklearn.datasets import dump_svmlight_file

    rng = np.random.default_rng(0)
    X = np.round(rng.normal(size=(60, 12)), 3) * (rng.random((60, 12)) < 0.2)
    X[:, 2], X[40:, -1], X[0, -1] = 0, 0, 1
    signs = np.where(X @ rng.normal(size=12) + 0.3 * rng.normal(size=60) > 0, 1, -1)
    for name, rows in (("train", slice(40)), ("test", slice(40, None))):
        dump_svmlight_file(X[rows], 5 + 2 * signs[rows], name, zero_based=False)
    return types.SimpleNamespace(X=X[:40], signs=signs[:40], X_test=X[40:], test_signs=signs[40:])
