"""What a run returns and holds when it ends long before `epochs`."""

import functools
import tracemalloc

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, linear, sweep
from tests.helpers import assert_same_bits, key


def loss(w, _):
    """At a rate of a half, SGD from 0 is at 1 − 2^−t after t epochs."""
    return jnp.sum((w - 1) ** 2) / 2


def train(loss=loss, **options):
    return fit(loss, 0.0, np.zeros(1), optax.sgd(0.5), key=key(), **options)


def search(loss=loss, **options):
    return sweep(loss, 0.0, np.zeros(1), optax.sgd, {"learning_rate": [0.5]}, key=key(), **options)


def interrupt_after_two(epoch, _):
    if epoch == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize("run", [train, search])
@pytest.mark.parametrize("output", ["average", "sampled"])
def test_an_end_before_any_epoch_has_a_weight(run, output):
    run = functools.partial(run, epochs=5, output=output, output_weights=[0, 0, 0, 1, 1])
    said = functools.partial(pytest.warns, UserWarning, match="the last iterate is returned")
    for options in {"stop": lambda _, state: state.epoch == 2}, {"patience": 1, "min_delta": 9.0}:
        with said():
            assert run(**options).params == 0.75
    with said(), pytest.raises(KeyboardInterrupt) as caught:
        run(callback=interrupt_after_two)
    assert caught.value.result.params == 0.75


@pytest.mark.parametrize("output", ["average", "sampled"])
def test_a_run_can_be_split_there(output):
    with pytest.warns(UserWarning, match="the last iterate is returned"):
        first = train(epochs=2, output=output, output_weights=[0, 0])
    second = train(epochs=3, output=output, output_weights=[0, 1, 1], state=first.state)
    whole = train(epochs=5, output=output, output_weights=[0, 0, 0, 1, 1])
    assert_same_bits((second.params, second.state), (whole.params, whole.state))


@pytest.mark.parametrize("run", [train, search])
def test_memory_is_that_of_the_history(run):
    options = {"patience": 3, "min_delta": 1e-3}
    run(epochs=30, **options)
    tracemalloc.start()
    result = run(epochs=10**7, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.epochs_run < 30
    assert peak < 1.5 * result.history["loss"].nbytes


class Pruned(Exception):
    result = "the user's own"


def test_an_exception_keeps_a_result_of_its_own():
    def prune(*_):
        raise Pruned

    for run in (
        functools.partial(train, epochs=3),
        functools.partial(search, epochs=3),
        functools.partial(
            linear.fit, [[1.0]], [1.0], loss="squared", learning_rate=0.1, epochs=3, key=key()
        ),
        functools.partial(linear.solve, np.eye(2), [0, 1], l2=0.1),
    ):
        with pytest.raises(Pruned) as caught:
            run(callback=prune)
        assert caught.value.result == "the user's own"
        assert caught.value.smg_jax_result.epochs_run == 1


@pytest.mark.parametrize("run", [train, search])
def test_ctrl_c_during_tracing(run):
    def interrupted(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run(interrupted, epochs=3)
    assert caught.value.result is None


def test_an_interrupt_in_an_inner_call_gives_the_outer_result():
    with pytest.raises(KeyboardInterrupt) as caught:
        train(epochs=3, on_epoch=lambda _: train(epochs=3, callback=interrupt_after_two))
    assert caught.value.result.epochs_run == 1
