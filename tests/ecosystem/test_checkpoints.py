import signal

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from smg_jax import nasg
from tests import reference
from tests.ecosystem.resumable import P, halfway, hand_loop, train, train_linear
from tests.helpers import FIXTURES, assert_close, assert_same_bits, key, orders_of, run_python


@pytest.fixture(scope="module")
def killed_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    run_python("-m", "tests.ecosystem.resumable", folder, status=-signal.SIGKILL)
    return folder


def resume(library, folder):
    template = jax.tree.map(jax.numpy.zeros_like, halfway())
    if library == "flax":
        saved = serialization.from_bytes(template, (folder / "state.msgpack").read_bytes())
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            saved = checkpointer.restore(folder / "orbax", template)
    return {
        "fit": train(2, saved["fit"]),
        "nasg": train(2, saved["nasg"], nasg(0.1)),
        "linear": train_linear(2, saved["linear"]),
        "loop": hand_loop(50, saved["loop"]),
    }


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_a_killed_run_resumes_in_another_process_with_the_same_bits(killed_run, library):
    whole = {"fit": train(5), "nasg": train(5, optimizer=nasg(0.1)), "linear": train_linear(5)}
    assert_same_bits(resume(library, killed_run), whole | {"loop": hand_loop(50)})


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_checkpoints_of_format_1_still_resume(library):
    runs, orders = resume(library, FIXTURES / "checkpoint-v1"), orders_of(key(), 5, 10)
    ends = reference.algorithm_1(P.gradient, P.start, orders, 0.1)[0][1:]
    assert_close([runs["fit"].params, runs["loop"]["params"]], [ends[-1]] * 2)
    assert_close(runs["fit"].average, ends.mean(axis=0))
    assert_close(runs["nasg"].params, reference.nasg(P.gradient, P.start, orders, 0.1)[1])
    lazy = reference.algorithm_1(
        P.gradient, np.zeros(3), orders_of(key(), 5, 10, "fisher_yates"), 0.1
    )
    assert_close(runs["linear"].params.weights, lazy[0][-1])


def test_a_loop_can_stop_at_any_step():
    whole = hand_loop(21)
    for step in range(21):
        saved = serialization.to_bytes(hand_loop(step))
        assert_same_bits(hand_loop(21, serialization.from_bytes(hand_loop(0), saved)), whole)
