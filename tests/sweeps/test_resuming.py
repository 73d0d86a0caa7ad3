"""A search that goes on from its result equals the unbroken one."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from smg_jax import adaptive_smg, datasets, linear, smg, sweep
from tests import reference
from tests.helpers import assert_close, key

P, HELD = reference.LeastSquares(12), reference.LeastSquares(12, seed=1)
GRID = {"learning_rate": [0.02, 0.1, 0.4], "beta": [0.0, 0.5]}
EPOCHS = 8


def run(grid=GRID, **options):
    options = {"epochs": EPOCHS, "key": key(), "eval_data": HELD.data, "batch_size": 4} | options
    if "batch_size" in options.get("static", ()):
        del options["batch_size"]
    return sweep(P.loss, P.start, P.data, smg, grid, **options)


def assert_same_search(actual, expected):
    """The configs may come in any order."""
    assert actual.configs[actual.best()] == expected.configs[expected.best()]
    seeds = len(expected.keys)
    for config, values in enumerate(actual.configs):
        other = expected.configs.index(values)
        assert (config in actual.dropped) == (other in expected.dropped)
        for seed in range(seeds):
            rows = actual.table()[config * seeds + seed], expected.table()[other * seeds + seed]
            for row in rows:
                del row["epochs_run"]  # It counts one call's.
            assert rows[0] == pytest.approx(rows[1], rel=1e-3, nan_ok=True)
        for field in "params", "state", "stopped", "diverged":
            own = jax.tree.map(lambda x, at=config: np.asarray(x)[at], getattr(actual, field))
            wanted = jax.tree.map(lambda x, at=other: np.asarray(x)[at], getattr(expected, field))
            assert_close(own, wanted, 1e-3, equal_nan=bool(actual.diverged[config].any()))


def is_low(record, _):
    return record["loss"] < 1.1


def stop_after(epochs):
    def on_epoch(result):
        if result.epochs_run.max() == epochs:
            raise StopIteration

    return on_epoch


@pytest.mark.parametrize(
    "options",
    [
        {"patience": 1, "min_delta": 0.02},
        {"patience": 2, "min_delta": 0.02, "output": "best", "seeds": 2},
        {"stop": is_low, "output": "average", "chunk_size": 2},
        {"patience": 2, "min_delta": 0.02, "halving": 2, "first_cut": 1},
    ],
)
@settings(max_examples=6, phases=[Phase.generate])  # Shrinking would compile for minutes.
@given(data=st.data())
def test_split_equals_unbroken_in_any_order(options, data):
    rates = st.sampled_from([0.003, 0.02, 0.1, 0.2, 0.4, 0.8, 1e30])
    pairs = st.lists(
        st.tuples(rates, st.sampled_from([0.0, 0.3, 0.5])), min_size=4, max_size=4, unique=True
    )
    configs = [{"learning_rate": rate, "beta": beta} for rate, beta in data.draw(pairs)]
    cuts = sorted(data.draw(st.sets(st.integers(2, EPOCHS - 1), min_size=1, max_size=2)))
    split = None
    for start, end in itertools.pairwise([0, *cuts, EPOCHS]):
        length = {"epochs": end - start}
        if data.draw(st.booleans()) and end < EPOCHS:
            length = {"epochs": EPOCHS - start, "on_epoch": stop_after(end - start)}
        shuffled = [dict(reversed(c.items())) for c in data.draw(st.permutations(configs))]
        split = run(shuffled, state=pickle.loads(pickle.dumps(split)), **length, **options)
    assert_same_search(split, run(configs, **options))


@pytest.mark.parametrize("epochs", [2, 3])
def test_a_cut_is_still_to_come_after_on_epoch_stopped_the_sweep(epochs):
    options = {"halving": 2, "first_cut": 3}
    first = run(on_epoch=stop_after(epochs), **options)
    assert (first.dropped, first.last_cut) == ((), 0)
    assert_same_search(run(state=first, epochs=EPOCHS - epochs, **options), run(**options))


def test_an_exact_tie_does_not_follow_the_grids_order():
    """In the first epoch the anchor is zero, so both configs take the same steps."""
    configs = [{"learning_rate": 0.25, "beta": 0.0}, {"learning_rate": 0.5, "beta": 0.5}]
    assert (run(configs, epochs=1).best(), run(configs[::-1], epochs=1).best()) == (0, 1)


def test_a_stopped_member_counts_with_its_last_epoch():
    """The quick rate passes the validation's optimum, and patience stops it far beyond."""

    def search(**options):
        grid = {"learning_rate": [0.1, 0.6]}
        options |= {"eval_data": np.full(1, 0.6), "patience": 1, "key": key()}
        return sweep(lambda w, x: (w - x[0]) ** 2 / 2, 0.0, np.ones(1), optax.sgd, grid, **options)

    first = search(epochs=3)
    assert search(epochs=6).best() == search(epochs=3, state=first).best() == 0
    with pytest.warns(UserWarning, match="not trained"):
        assert search(epochs=3, state=first.state).best() == 0


def test_a_part_of_the_grid_with_static_values():
    grid, options = {"learning_rate": [0.02, 0.1], "batch_size": [2, 4]}, {"static": ["batch_size"]}
    first, whole = run(grid, epochs=3, **options), run(grid, **options)
    second = run([first.configs[3], first.configs[0]], epochs=5, state=first, **options)
    assert_close(second.params, whole.params[np.array([3, 0])])


def test_models_of_several_sizes_with_a_metric_for_each_weight():
    def search(depths, **options):
        options |= {
            "static": ["depth"],
            "init_params": lambda _, depth: jnp.zeros(depth),
            "metrics": lambda w, _: {"array": w, "list": list(w)},
            "stop": lambda record, _: record["array"].sum() + record["list"][0] > 2.5,
        }
        problem = lambda w, _: jnp.sum((w - 1) ** 2) / 2, None, np.zeros(1), lambda: optax.sgd(0.5)
        return sweep(*problem, {"depth": depths}, key=key(), **options)

    second = search([3, 1], epochs=2, state=search([1, 3], epochs=3))
    assert second.epochs_run[:, 0].tolist() == [0, 2]
    assert_close(
        [second.member(i).params for i in (0, 1)], [np.full(3, 0.75), [1 - 0.5**5] * np.ones(1)]
    )


def test_what_stopped_a_member_is_asked_again():
    def end(_):
        raise StopIteration

    assert (run(state=run(on_epoch=end), epochs=2).epochs_run == 2).all()
    first = run(stop=is_low)
    assert first.stopped.any()
    assert (
        run(state=first, epochs=1, stop=lambda record, _: record["loss"] < 0).epochs_run == 1
    ).all()
    first = run(patience=1, min_delta=0.02)
    assert first.stopped.any()
    assert (run(state=first, epochs=1, patience=9).epochs_run == 1).all()


def test_dropped_configs_stay_dropped_until_they_are_taken_up():
    first = run(halving=3)
    second = run(state=first, epochs=2)
    assert second.dropped == first.dropped == tuple(np.flatnonzero(second.epochs_run == 0))
    loser = [first.configs[first.dropped[0]]]
    with pytest.raises(ValueError, match=r"dropped every config.*dropped=\(\)"):
        run(loser, state=first)
    assert run(loser, state=dataclasses.replace(first, dropped=())).epochs_run == EPOCHS


def test_refusals():
    first = run(epochs=1)
    with pytest.raises(ValueError, match=r"no config \{'learning_rate': 0.5, 'beta': 0.0\}"):
        run(GRID | {"learning_rate": [0.02, 0.1, 0.5]}, state=first)
    with pytest.raises(ValueError, match="state has 1 seeds, but seeds is 2"):
        run(state=first, seeds=2)
    with pytest.raises(ValueError, match=r"another key.* key=result\.keys\[0\]"):
        run(state=first, key=key(1))
    with pytest.raises(ValueError, match=r"Call sweep directly, or pass result\.state"):
        jax.jit(lambda state: run(state=state).params)(first)


def cut_off(call, after, **options):
    """What Ctrl-C in that call of the callback leaves, or the result if it never comes."""
    calls = itertools.count(1)

    def interrupt(*_):
        if next(calls) == after:
            raise KeyboardInterrupt

    try:
        return call(callback=interrupt, **options)
    except KeyboardInterrupt as error:
        return error.result


@pytest.mark.parametrize(
    "options",
    [
        {"halving": 2, "first_cut": 2, "chunk_size": 2},
        {"cv": 2, "eval_data": None, "output": "best", "halving": 2, "first_cut": 3},
        {"patience": 2, "min_delta": 0.02, "seeds": 2, "chunk_size": 4},
    ],
    ids=lambda options: " ".join(options),
)
@settings(max_examples=5, phases=[Phase.generate])
@given(interruptions=st.lists(st.integers(1, 14), min_size=1, max_size=2))
def test_after_interruptions_a_search_ends_as_an_unbroken_one(options, interruptions):
    part, left = None, EPOCHS
    for after in interruptions:
        part = cut_off(run, after, epochs=left, state=part, **options)
        left = EPOCHS - int(part.state.epoch.max())
    more, whole = run(epochs=left, state=part, **options), run(**options)
    assert (more.best(), more.dropped) == (whole.best(), whole.dropped)
    for field in "params", "state", "scores", "stopped":
        assert_close(getattr(more, field), getattr(whole, field), 1e-4)
    assert more.summary() == [pytest.approx(row, rel=1e-3, nan_ok=True) for row in whole.summary()]


def test_members_that_catch_up_record_those_epochs_and_keep_their_schedule():
    def search(**options):
        grid = {"weight_decay": [0.0, 0.1, 1.0]}
        options |= {"key": key(), "batch_size": 2, "chunk_size": 1}
        return sweep(P.loss, P.start, P.data, adaptive_smg, grid, **options)

    part, whole = cut_off(search, 3, epochs=30), search(epochs=30)
    more = search(epochs=27, state=part)
    assert more.epochs_run[:, 0].tolist() == [27, 30, 30]
    assert_close(more.history["loss"][1:], whole.history["loss"][1:], 1e-4)
    assert_close(more.params, whole.params, 1e-4)
    assert [row["epoch"] for row in more.curves()] == [*range(4, 31), *range(1, 31), *range(1, 31)]


def test_members_that_on_epoch_stops_while_they_catch_up_are_still_behind():
    part = run(state=cut_off(run, 3, chunk_size=3), epochs=5, on_epoch=stop_after(1))
    assert part.state.epoch[:, 0].tolist() == [3, 3, 3, 1, 1, 1]
    assert_close(run(state=part, epochs=5).state, run().state)


def test_configs_with_their_own_epochs_catch_up_no_further_than_those():
    def search(**options):
        grid = {"epochs": [6, 2], "learning_rate": [0.1]}
        return sweep(P.loss, P.start, P.data, smg, grid, key=key(), static=["epochs"], **options)

    assert search(state=cut_off(search, 4)).state.epoch[:, 0].tolist() == [4 + 6, 2 + 2]


def test_epochs_that_have_no_entry_cannot_be_caught_up():
    options = {"output": "average", "chunk_size": 3}
    part = cut_off(run, 3, output_weights=np.ones(EPOCHS), **options)
    with pytest.raises(ValueError, match=r"3 epochs behind .* no entries"):
        run(state=part, epochs=5, output_weights=np.ones(5), **options)


def test_a_linear_sweep_catches_up_and_keeps_what_was_dropped():
    def search(**options):
        grid = {"learning_rate": [0.1, 0.01], "fit_intercept": [False, True]}
        options |= {"loss": "squared", "key": key(), "static": ["fit_intercept"]}
        return linear.sweep(*P.data, grid, **options)

    whole = search(epochs=5)
    assert_close(search(epochs=2, state=cut_off(search, 3, epochs=5)).state, whole.state)
    more = search(epochs=1, state=dataclasses.replace(whole, dropped=(0,)))
    assert (more.dropped, more.monitor, more.epochs_run[:, 0].tolist()) == (
        (0,),
        "loss",
        [0, 1, 1, 1],
    )


def test_a_result_from_other_data():
    first, other = run(patience=9), (HELD.X, HELD.y + 3)
    second = run(state=first, epochs=1, patience=9, eval_data=other)
    assert second.state.best.metrics["eval_loss"].min() > 3 > first.history["eval_loss"].max()


def test_a_linear_sweep():
    def search(rates, **options):
        return linear.sweep(*P.data, {"learning_rate": rates}, loss="squared", key=key(), **options)

    second = search([0.1, 0.01, 1e30], epochs=2, state=search([1e30, 0.01, 0.1], epochs=3))
    whole = search([0.1, 0.01, 1e30], epochs=5)
    assert_close(second.params.weights, whole.params.weights)
    assert (second.best(), second.diverged.tolist()) == (whole.best(), whole.diverged.tolist())


def test_two_stages_on_a9a(real_data):
    X, y = datasets.load_libsvm(real_data("a9a"))
    X = X.toarray()

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean()

    def clipped(rate):
        return optax.chain(optax.clip_by_global_norm(1.0), smg(rate))

    def search(grid, **options):
        options |= {"key": key(), "batch_size": 16, "eval_data": (X[400:], y[400:]), "patience": 5}
        return sweep(loss, jnp.zeros(123), (X[:400], y[:400]), clipped, grid, **options)

    grid = {"rate": [1e-3, 0.01, 0.03, 0.1, 0.3, 1.0]}
    first, whole = search(grid, epochs=10), search(grid, epochs=60)
    held_out = [loss(w, (X[400:], y[400:])) for w in whole.params[:, 0]]
    assert whole.best() == np.argmin(held_out) != whole.best("loss")
    second = search(first.configs[:0:-1], epochs=50, state=first)
    assert second.configs[second.best()] == whole.configs[whole.best()]
    assert_close(second.params[::-1], whole.params[1:], 1e-3)
