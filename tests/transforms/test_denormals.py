import os
from pathlib import Path

import jax
import pytest

from tests.helpers import run_python


@pytest.mark.skipif(
    jax.default_backend() != "gpu" and jax.__version_info__ < (0, 12),
    reason="needs a GPU, or JAX 0.12, whose CPU can keep denormals as a GPU does",
)
def test_denormals_count_as_zero():
    flag = " --xla_cpu_ftz=false" if jax.default_backend() == "cpu" else ""
    tests, env = (
        Path(__file__).with_name("denormals.py"),
        {"XLA_FLAGS": os.environ["XLA_FLAGS"] + flag},
    )
    run_python("-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests, env=env)
