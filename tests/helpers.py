import contextlib
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import smg_jax

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"

ends_early = pytest.mark.filterwarnings("ignore:The run ended before adaptive_smg's rate")
"""For a test whose run of `adaptive_smg` is too short to train, and need not."""

on_cpu = pytest.mark.usefixtures("cpu")
"""For a test of what a CPU runs, or of millions of steps, which a CPU takes sooner."""

in_both_forms = pytest.mark.usefixtures("both_forms")
"""Runs a test on a CPU's programs, and again on an accelerator's."""


def key(seed=0):
    return jax.random.key(seed)


def logistic_regression(strength, **options):
    """scikit-learn 1.10 replaces C with its inverse, alpha."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(tol=1e-10, max_iter=5000, **options)
    return model.set_params(
        **{"alpha": strength} if hasattr(model, "alpha") else {"C": 1 / strength}
    )


def l1_logistic_regression(strength, share=1.0, **options):
    """`share` is the L1 term's part of the penalty."""
    options = {"solver": "saga", "fit_intercept": False} | options
    if share == 1 and not options["fit_intercept"]:  # These are far quicker.
        is_new = hasattr(logistic_regression(1), "alpha")
        options["solver"] = "newton-cd" if is_new else "liblinear"
    return logistic_regression(strength, l1_ratio=share, random_state=0, **options).set_params(
        tol=1e-6
    )


def code_blocks(page, language):
    """`page` may end in `#Heading`, for that second-level section alone."""
    path, _, heading = str(page).partition("#")
    text = (ROOT / path).read_text(encoding="utf-8")
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def run_page(*pages):
    """Runs the pages' Python samples in order, and returns their variables."""
    namespace = {"__name__": __name__}
    for page in pages:
        for block in code_blocks(page, "python"):
            exec(compile(block, str(page), "exec"), namespace)
    return types.SimpleNamespace(**namespace)


def orders_of(key, epochs, size, order="reshuffle"):
    return np.array([smg_jax.epoch_order(key, epoch, size, order) for epoch in range(epochs)])


def assert_close(actual, expected, tolerance=2e-5, *, equal_nan=False):
    """Each leaf agrees to `tolerance` times its largest entry. Two diverged runs do not agree."""

    def check(a, b):
        scale = np.nanmax(np.abs(np.asarray(b, np.complex128)), initial=0)
        a, b = (np.asarray(x, np.complex128) for x in (a, b))
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * scale, equal_nan=equal_nan)

    jax.tree.map(check, actual, expected)


def assert_same_bits(actual, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), actual, expected)


@contextlib.contextmanager
def compilations():
    """Collects an entry for each program that XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*args, env=(), **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | dict(env)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen(
        [sys.executable, *map(str, args)], env=environment, text=True, **options
    )


def finish(process, status=0, timeout=400):
    """Waits for the process, checks its exit status and returns its two outputs."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == status, f"{out}\n{err}"
    return out, err


def run_python(*args, status=0, **options):
    return finish(start_python(*args, **options), status)


def import_nnx():
    """It uses private names of JAX, and so may not import beside the newest release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
