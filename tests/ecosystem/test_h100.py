"""Our programs, as XLA compiles them for an H100."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.devices import h100, large_steps, loops
from benchmarks.problems.models import mlp
from smg_jax import adaptive_smg, balance_examples, fit, smg
from tests.helpers import key, on_cpu, run_page

pytestmark = [
    on_cpu,
    pytest.mark.usefixtures("optimised"),
    pytest.mark.skipif(not h100.is_available(), reason=f"needs {h100.NEEDS}"),
    pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning"),
]

STEPS = 1001
JOBS = {
    "logistic, 1": lambda: loops.regression(1, STEPS, 1),
    "logistic, 32": lambda: loops.regression(32, STEPS, 1),
    "logistic, 512": lambda: loops.regression(512, 101, 1),
    "MLP": lambda: loops.classifier(mlp(64, 128, 128, 10), 64, 32, STEPS, 1),
    "embeddings": lambda: loops.embeddings(64, STEPS, 1),
}
CALLS = {
    "smg": lambda job: job.fit(smg(0.01)),
    "adam": lambda job: job.fit(optax.adam(0.01)),
    "adaptive": lambda job: job.fit(adaptive_smg()),
    "balanced": lambda job: job.fit(smg(0.01), order="balanced"),
    "sweep": lambda job: job.sweep(32, eval_data=job.data),
}


@pytest.mark.parametrize(
    ("name", "call", "most"),
    [
        ("logistic, 1", "smg", 0.9),
        ("logistic, 32", "smg", 2),
        ("logistic, 32", "adam", 2.7),
        ("logistic, 32", "sweep", 5),
        ("logistic, 1", "adaptive", 6.6),
        ("logistic, 32", "balanced", 8.6),
        ("logistic, 512", "balanced", 44.5),
        ("MLP", "smg", 18.8),
        ("MLP", "adaptive", 36),
        ("embeddings", "smg", 6.5),
    ],
)
def test_a_step_gains_no_kernel_and_no_wait_and_loses_no_digits(name, call, most):
    job = JOBS[name]()
    ((program, epochs),) = h100.programs_of(CALLS[call](job))
    assert program.kernels(epochs) / job.steps <= most
    assert program.waits(epochs) == 1  # The loop over epochs.
    assert bool(program.rounded_products()) == (name == "MLP")


@pytest.mark.parametrize(
    ("configs", "options", "most"), [(16, {"cv": 4}, 1.2), (81, {"halving": 3}, 1.1)], ids=str
)
def test_folds_and_halving_add_few_kernels(configs, options, most):
    job = loops.classifier(mlp(20, 32, 10), 20, 32, 64, 9)
    plain = loops.kernels(job.sweep(configs))
    assert loops.kernels(job.sweep(configs, **options)) <= most * plain


def test_an_adaptive_update_moves_three_times_adams_bytes():
    _, steps = next(large_steps.steps(quick=False))
    assert steps["`adaptive_smg`"].traffic() < 3.1 * steps["Adam"].traffic()


def test_a_callers_jit_gets_the_same_loop():
    job = JOBS["logistic, 1"]()

    def train(params, data):
        return fit(job.loss, params, data, smg(0.01), epochs=1, key=key(), batch_size=1).params

    program = h100.Program(jax.jit(train), job.params, job.data)
    assert program.kernels() / job.steps <= 0.9
    assert program.waits() <= 1


def test_balancing_in_a_users_chain_has_no_kernel_for_each_pair():
    optimizer = optax.chain(balance_examples(3200, key()), smg(0.1, 100))
    state = optimizer.init(jnp.zeros(300))
    program = h100.Program(jax.jit(optimizer.update), jnp.zeros((32, 300)), state)
    assert program.kernels() < 16
    assert (program.waits(), program.rounded_products()) == (0, [])


def test_the_manuals_scan_in_blocks_has_fewer_kernels_than_a_plain_one():
    page = run_page("docs/optimizer.md")

    def plain(carry, order):
        def step(carry, rows):
            return page.one_step(carry, page.rows_of(rows))

        return jax.lax.scan(step, carry, order.reshape(25, 4))[0]

    ours, peer = (
        h100.Program(jax.jit(f), page.carry, jnp.arange(100)) for f in (page.in_blocks, plain)
    )
    assert ours.kernels() < 0.6 * peer.kernels()


def test_the_counts_see_what_they_are_for():
    def mapped_products(turns, X, w):
        return jax.lax.fori_loop(0, turns, lambda _, w: jax.vmap(lambda v: X @ v)(w), w)

    arguments = np.ones((2, 64, 64), np.float32)
    unknown = h100.Program(jax.jit(mapped_products), 5, *arguments)
    known = h100.Program(jax.jit(lambda *both: mapped_products(50, *both)), *arguments)
    assert (unknown.waits(), known.waits()) == (1, 0)
    assert known.kernels() >= 50
    assert known.rounded_products()
    assert h100.Program(jax.jit(jnp.add), *arguments).traffic() == 3 * 64 * 64 * 4
