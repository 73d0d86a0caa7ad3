"""Each workaround switched off, and JAX without what it needs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P

from smg_jax import epoch_order, fit, linear, smg, sweep
from smg_jax._xla import convolutions, handover, identity, one_kernel, programs, staging
from smg_jax._xla.forms import building
from smg_jax._xla.shards import ModelSums
from tests import reference
from tests._xla.test_convolutions import problem
from tests.helpers import ROOT, assert_close, key, on_cpu

pytestmark = on_cpu

DATA = reference.LeastSquares(40)


def train():
    result = fit(DATA.loss, DATA.start, DATA.data, smg(0.1), epochs=2, key=key())
    orders = [jax.random.permutation(jax.random.fold_in(key(), t), 40) for t in range(2)]
    ends = reference.algorithm_1(DATA.gradient, DATA.start, np.array(orders), 0.1)[0]
    assert_close(result.params, ends[-1])


def train_for_an_accelerator():
    with building("accelerator"):
        train()


def convolve(wrap=lambda loss: loss):
    loss, start, images = problem("strided")
    result = fit(wrap(loss), start, images, optax.sgd(1.0), epochs=1, key=key(), batch_size=6)
    assert_close(result.params, start - jax.jit(jax.grad(loss))(start, images))


def end_a_large_epoch():
    optimizer, grads = smg(1.0, 1), jnp.arange(2.0**17)
    arguments = grads, optimizer.init(grads)
    _, state = jax.jit(optimizer.update).lower(*arguments).compile()(*arguments)
    assert_close(state[0].anchor, grads)


def add_up():
    sums = ModelSums(np.float32, frozenset())
    leaves = [np.arange(5, dtype="f4")], [np.ones(5, "f4")]
    assert np.ravel(jax.jit(sums.by_leaf).lower(*leaves).compile()(*leaves)).tolist() == [10, 5]


def train_sparsely():
    result = linear.fit(*DATA.data, loss="squared", learning_rate=0.1, epochs=2, key=key())
    orders = np.array([epoch_order(key(), t, 40, "fisher_yates") for t in range(2)])
    ends = reference.algorithm_1(DATA.gradient, np.zeros(3), orders, 0.1)[0]
    assert_close(result.params.weights, ends[-1])


def sweep_in_chunks():
    grid, orders = {"learning_rate": [0.1, 0.01]}, [epoch_order(key(), 0, 40)]
    runs = sweep(DATA.loss, DATA.start, DATA.data, smg, grid, epochs=1, key=key(), chunk_size=1)
    ends = reference.algorithm_1(DATA.gradient, DATA.start, np.array(orders), 0.01)[0]
    assert_close(runs.params[1, 0], ends[-1])


CHECKS = {
    **dict.fromkeys(("staging", "gathering", "one_kernel", "radix_sort", "random_bits"), train),
    **dict.fromkeys(("accesses", "prefetch", "unrolling", "flat_sums", "sums"), train_sparsely),
    "record": train,
    "writing_out": train_for_an_accelerator,
    "rearranging": sweep_in_chunks,
    "fewer_copies": train,
    "convolutions": convolve,
    "handover": end_a_large_epoch,
    "joint_sums": add_up,
}


def forget_traces():
    programs._executables.clear()
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _own_traces():
    forget_traces()
    yield
    forget_traces()


def test_every_workaround_is_checked_and_listed():
    names = {*CHECKS, "threads"}  # That one changes no program, and test_folds.py checks it.
    source = "".join(path.read_text() for path in (ROOT / "smg_jax" / "_xla").glob("*.py"))
    assert set(re.findall(r'(?:workaround|is_on)\("(\w+)"', source)) == names
    assert all(f"| `{name}` |" in (ROOT / "docs/development.md").read_text() for name in names)


def compiler_inputs(check, monkeypatch):
    """The programs and options that `check` gives the compiler, and how it identified them."""
    seen = []

    def spy(owner, name, describe):
        original = getattr(owner, name)

        def call(*args, **options):
            seen.append(describe(*args, **options))
            return original(*args, **options)

        patch.setattr(owner, name, call)

    forget_traces()
    with monkeypatch.context() as patch:
        spy(jax.stages.Lowered, "compile", lambda lowered, *_: lowered.as_text())
        spy(jax, "jit", lambda *_, compiler_options=None, **__: str(compiler_options))
        spy(staging, "lowered_text", lambda *_: "identified by its text")
        check()
    return set(seen) - {"None"}


@pytest.mark.parametrize("name", CHECKS)
def test_each_switch_changes_the_program_and_not_the_result(name, monkeypatch):
    programs._fewer_copies()  # Its first call compiles a trial.
    with_it = compiler_inputs(CHECKS[name], monkeypatch)
    assert compiler_inputs(CHECKS[name], monkeypatch) == with_it
    monkeypatch.setenv("SMG_JAX_PLAIN", name)
    version = jax.__version_info__
    is_in_use = {
        "one_kernel": version < (0, 11),
        "unrolling": version < (0, 11),
        "flat_sums": version >= (0, 11),
        "accesses": version >= (0, 12, 2),
    }.get(name, True)
    assert (compiler_inputs(CHECKS[name], monkeypatch) != with_it) == is_in_use


def test_all_switched_off(monkeypatch):
    monkeypatch.setenv("SMG_JAX_PLAIN", "all")
    for check in set(CHECKS.values()):
        check()


def test_the_switch_takes_a_list(monkeypatch):
    monkeypatch.setenv("SMG_JAX_PLAIN", "handover,radix_sort")
    assert "stablehlo.sort" in jax.jit(lambda key: epoch_order(key, 0, 9)).lower(key()).as_text()


@pytest.mark.parametrize(
    ("module", "part", "name"),
    [
        (convolutions, "rewritten", "convolutions"),
        (handover, "_swap_on_cpu", "handover"),
        (one_kernel, "_enabled", "one_kernel"),
        (identity, "core", "record"),
    ],
)
def test_a_failure_falls_back_and_says_so(module, part, name, monkeypatch, caplog):
    monkeypatch.setattr(module, part, None)
    CHECKS[name]()
    assert f"without {name}" in caplog.text
    caplog.clear()


def test_without_jaxs_interpreter(monkeypatch, caplog):
    monkeypatch.delattr(jax.core, "eval_jaxpr")
    train()
    train_for_an_accelerator()
    caplog.clear()


def test_a_convolution_inside_shard_map():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))

    def wrap(loss):
        def mean(*args):
            return jax.lax.pmean(loss(*args), "rows")

        return jax.shard_map(mean, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P())

    convolve(wrap)
