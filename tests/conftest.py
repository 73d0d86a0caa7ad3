import contextlib
import gc
import importlib.util
import logging
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

from smg_jax._xla.forms import building, cpu_devices

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Nearly all of the suite's time is compilation, and this halves it. Subprocesses inherit it.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# These halve it again. With XLA_FLAGS set, even to nothing, the tests use XLA's own code generator.
_QUICK_CODE = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # Later releases have only the new generator.
    _QUICK_CODE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_CODE)
# Its threads spin while they wait, so beside another worker the solver's tests would crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Else the first of several processes would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes many small objects, and the collector would walk JAX's modules again and again.
gc.set_threshold(100_000, 50, 100)

DATA = os.environ.get("SMG_JAX_DATA") and os.path.abspath(os.environ["SMG_JAX_DATA"])

_WARNINGS = (
    "error",
    # These libraries trail JAX's deprecations; the same warning from our own code is an error.
    "ignore::DeprecationWarning:(flax|orbax|equinox|grain|etils|jaxtyping)",
    # One worker may read a cached program while another writes it. JAX then compiles it.
    "ignore:Error reading persistent compilation cache entry",
)
OPTIONAL = {
    *("equinox", "flax", "grain", "optuna", "orbax", "pandas", "polars", "pyarrow"),
    *(
        "filelock",
        "matplotlib",
        "platformdirs",
        "pooch",
        "rich",
        "sklearn",
        "webencodings",
        "xopen",
    ),
}


def pytest_sessionstart(session):
    """In pyproject.toml these would also stop pytest for a warning of some plugin's set-up."""
    for line in _WARNINGS:
        session.config.addinivalue_line("filterwarnings", line)


@contextlib.contextmanager
def _skipping_without_optional_packages():
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package not in OPTIONAL or importlib.util.find_spec(package):
            raise
        pytest.skip(f"needs {package}, which the test extra installs")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with _skipping_without_optional_packages():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with _skipping_without_optional_packages():
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def _compile_each_program_once(tmp_path_factory):
    """Tests build the same programs from new functions, which only a cache by text recognises."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent  # The workers share it.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    """No test writes into the checkout or the user's cache, or reaches the internet."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMG_JAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("SMG_JAX_MIRROR", "offline://")
    if DATA:
        monkeypatch.setenv("SMG_JAX_DATA", DATA)


@pytest.fixture(autouse=True)
def _no_workaround_fails(caplog):
    """Its fallback would hide the fault, or a deprecation of JAX, from the test itself."""
    yield
    logged = [r for r in caplog.get_records("call") if r.levelno >= logging.WARNING]
    assert not [record.getMessage() for record in logged if record.name == "smg_jax"]


@pytest.fixture
def optimised():
    """Compiles as for users, for tests that run long or depend on the last bit."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def cpu(monkeypatch):
    """Runs the test and its subprocesses on a CPU, whatever the default device and form are."""
    if not cpu_devices():
        pytest.skip("needs JAX's CPU backend, which JAX_PLATFORMS leaves out")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.delenv("SMG_JAX_FORM", raising=False)
    with jax.default_device(jax.local_devices(backend="cpu")[0]), building(None):
        yield


@pytest.fixture
def accelerator():
    """Builds an accelerator's programs, and runs them on whatever device is the default."""
    with building("accelerator"):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def both_forms(request):
    request.getfixturevalue(request.param)


@pytest.fixture
def real_data(optimised):
    """Gives the path of a real LIBSVM file, or skips the test."""

    def locate(name):
        if not DATA or not Path(DATA, name).is_file():
            pytest.skip(f"needs the LIBSVM file {name} in the folder that SMG_JAX_DATA names")
        return Path(DATA, name)

    return locate
