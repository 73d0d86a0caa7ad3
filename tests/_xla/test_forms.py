"""Which form a run gets, and the steps that an accelerator's form writes out."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from smg_jax._driver.host_run import HostRun
from smg_jax._xla import forms
from tests import reference
from tests.helpers import assert_close, key, on_cpu, orders_of, run_python

P = reference.LeastSquares(600)
GPU = types.SimpleNamespace(platform="gpu")


@pytest.fixture
def programs(monkeypatch):
    """The text of each program that runs epochs."""
    texts, compile = [], HostRun.compile
    monkeypatch.setattr(HostRun, "compile", lambda run: texts.append(compile(run).as_text()))
    return texts


@on_cpu
@pytest.mark.parametrize("call", ["fit", "sweep"])
def test_data_on_a_cpu_gets_its_form_although_a_gpu_is_the_default(call, programs, monkeypatch):
    def train(data):
        options = {"epochs": 2, "key": key()}
        if call == "fit":
            return fit(P.loss, P.start, data, smg(0.01), **options).params
        return sweep(P.loss, P.start, data, smg, {"learning_rate": [0.01]}, **options).params[0, 0]

    monkeypatch.setattr(forms, "default_device", lambda: GPU)
    expected = reference.algorithm_1(P.gradient, P.start, orders_of(key(), 2, 600), 0.01)[0][-1]
    assert_close(train(P.data), expected)
    assert_close(train(jax.device_put(P.data, jax.devices("cpu")[0])), expected)
    assert [
        (bool(re.search(r"f32\[256,(1,)?3\]", text)), " sort(" in text) for text in programs
    ] == [
        (False, True),
        (True, False),
    ]


@on_cpu
def test_data_on_a_gpu_gets_its_form_although_a_cpu_is_the_default():
    assert (forms.form_at(None, ()), forms.form_at(GPU, ())) == ("cpu", "accelerator")


def test_the_environment_can_force_a_form():
    script = "from smg_jax._xla.forms import form_at; print(form_at(None, ()))"
    assert run_python("-c", script, env={"SMG_JAX_FORM": "accelerator"})[0] == "accelerator\n"
    assert (
        "SMG_JAX_FORM must be" in run_python("-c", script, env={"SMG_JAX_FORM": "a"}, status=1)[1]
    )


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("size", range(12, 19))
def test_the_spare_steps_of_a_short_block_change_nothing(size):
    problem = reference.LeastSquares(size)

    def loss(w, batch, model_state):
        return problem.loss(w, batch), model_state + 1

    options = {"epochs": 2, "key": key(), "model_state": jnp.int32(0)}
    result = fit(loss, problem.start, problem.data, smg(0.1), **options)
    ends, _ = reference.algorithm_1(problem.gradient, problem.start, orders_of(key(), 2, size), 0.1)
    assert_close(result.params, ends[-1])
    assert result.model_state == 2 * size


@pytest.mark.usefixtures("accelerator")
def test_a_loss_with_an_effect_takes_no_spare_step():
    seen = []

    def loss(w, batch):
        jax.debug.callback(lambda row: seen.append(int(row)), batch[0])
        return w**2

    fit(loss, 1.0, np.arange(24), smg(0.1), epochs=1, key=key(), batch_size=1)
    jax.effects_barrier()
    assert sorted(seen) == list(range(24))


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("optimizer", [smg(0.1), optax.adam(0.1)], ids=["smg", "adam"])
def test_only_a_small_step_is_written_out(optimizer):
    def turns_of_loops(width):
        def train(w, data):
            return fit(P.loss, w, data, optimizer, epochs=1, key=key(), batch_size=1).params

        shapes = (width,), (1001, width), (1001,)
        w, *data = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes)
        return str(jax.make_jaxpr(train)(w, data))

    assert "length=1000" in turns_of_loops(1 << 20)
    assert "length=1000" not in turns_of_loops(1 << 10)
