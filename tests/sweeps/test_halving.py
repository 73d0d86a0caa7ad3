"""Successive halving, against cuts replayed by hand on the whole sweep."""

import pickle

import jax
import numpy as np
import pytest

from smg_jax import ConvergenceWarning, smg, sweep
from tests import reference
from tests.helpers import assert_close, key, on_cpu

P, HELD = reference.LeastSquares(24), reference.LeastSquares(24, seed=1)
RATES = np.geomspace(1e-4, 0.3, 9).tolist()


def scheduled(rate):
    return smg(lambda step: rate / (1 + step / 20))


def run(grid=None, **options):
    options = {"epochs": 9, "key": key(), "batch_size": 4, "seeds": 2} | options
    if "epochs" in (grid or {}):
        del options["epochs"]
    if "batch_size" in (grid or {}):
        del options["batch_size"]
    return sweep(P.loss, P.start, P.data, scheduled, grid or {"rate": RATES}, **options)


def replay(values, cuts, epochs=9):
    """The epoch after which each config ends. `values` has axes (config, seed, epoch)."""
    going, ends = list(range(len(values))), np.full(len(values), epochs)
    for cut in cuts:
        going.sort(key=lambda config: float(np.mean(values[config, :, cut - 1])))
        ends[going[-(-len(going) // 3) :]] = cut
        going = going[: -(-len(going) // 3)]
    return ends


@pytest.mark.parametrize(
    ("options", "first_cut", "cuts"),
    [
        ({}, None, [1, 3]),
        ({"chunk_size": 2, "eval_data": HELD.data}, 2, [2, 6]),
        ({"grid": {"rate": RATES[::2], "batch_size": [2, 12]}, "static": "batch_size"}, 4, [4]),
    ],
)
def test_the_best_go_on_as_if_unbroken(options, first_cut, cuts):
    whole, halved = run(**options), run(halving=3, first_cut=first_cut, **options)
    name = "eval_loss" if "eval_data" in options else "loss"
    ends = replay(np.asarray(whole.history[name]), cuts)
    assert [row["epochs_run"] for row in halved.table()] == np.repeat(ends, 2).tolist()
    assert [row["dropped"] for row in halved.table()] == np.ravel(halved.stopped).tolist()
    assert halved.dropped == tuple(np.flatnonzero(ends < 9))
    seen = np.arange(9) < ends[:, None, None]
    expected = np.where(seen, whole.history[name], np.nan)
    assert_close(halved.history[name], expected, equal_nan=True)
    best = pickle.loads(pickle.dumps(halved)).best(name)
    assert ends[best] == 9
    assert_close(halved.member(best, 1).state, whole.member(best, 1).state, 1e-4)


@on_cpu
@pytest.mark.parametrize(
    ("chunk_size", "widths"), [(None, [[2] * 9, [2] * 3, [2]]), (18, [[18], [6], [2]])]
)
def test_all_rounds_share_a_program_unless_a_chunk_size_is_given(chunk_size, widths):
    seen = {epoch: [] for epoch in range(1, 10)}
    run(
        {"rate": np.geomspace(1e-4, 0.3, 18)},
        halving=3,
        chunk_size=chunk_size,
        callback=lambda epoch, record: seen[epoch].append(len(record["loss"])),
    )
    assert [seen[1], seen[3], seen[9]] == widths


def test_best_passes_over_a_dropped_config_with_a_lower_loss():
    options = {"metrics": lambda w, d: {"far": P.loss(w, d)}, "monitor": "far", "maximize": True}
    halved = run(halving=3, **options)
    assert halved.best() == 0 == np.argmax(halved.history["loss"][:, 0, 0])


def test_diverged_configs_go_first():
    halved = run({"rate": [1e30, 1e30, 1e-9, 1e30]}, halving=2)
    assert (halved.dropped, halved.best()) == ((0, 1, 3), 2)
    assert not halved.stopped.any()
    with pytest.warns(ConvergenceWarning, match="All 2 configs diverged"):
        run({"rate": [1e30, 1e31]}, halving=2)


def test_patience_the_best_epoch_and_a_resumed_state():
    options = {"eval_data": HELD.data, "patience": 1, "output": "best"}
    options["state"] = run({"rate": RATES}, epochs=1, **options).state
    whole, halved = run(**options), run(halving=2, first_cut=4, **options)
    kept = [config for config in range(9) if config not in halved.dropped]
    assert (len(kept), whole.epochs_run[np.array(kept)].min() < 8) == (3, True)
    for config in kept:
        assert_close(halved.member(config), whole.member(config), 1e-4, equal_nan=True)


def test_configs_with_fewer_epochs_compete_with_their_last():
    halved = run({"rate": [1e-4, 0.1], "epochs": [2, 9]}, static="epochs", halving=2, first_cut=3)
    assert halved.epochs_run[:, 0].tolist() == [2, 3, 2, 9]


@pytest.mark.parametrize("error", [KeyboardInterrupt, StopIteration])
def test_an_interrupt_keeps_every_config(error):
    def interrupt(result):
        if result.history["loss"].shape == (9, 2, 2):
            raise error

    try:
        result = run(halving=3, on_epoch=interrupt)
    except KeyboardInterrupt as caught:
        result = caught.result
    assert result.epochs_run[:, 0].tolist() == [1] * 6 + [2] * 3
    assert result.dropped == tuple(range(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halving": 1}, "at least 2"),
        ({"halving": 2.5}, "halving must be a positive integer"),
        ({"first_cut": 2}, "Pass halving=3 too"),
        ({"halving": 3, "first_cut": 9}, "has only 9"),
        ({"halving": 3, "monitor": "nothing"}, "monitor must be a key"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_under_jit_it_says_so():
    with pytest.raises(ValueError, match="halving narrows the batch in Python"):
        jax.jit(lambda key: run(halving=3, key=key).params)(key())
