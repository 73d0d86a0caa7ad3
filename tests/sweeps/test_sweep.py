import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, fit, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, compilations, in_both_forms, key, on_cpu

P = reference.LeastSquares(30)
GRID = {"learning_rate": [0.01, 0.1, 0.3], "beta": [0.0, 0.5]}


def run(grid=GRID, **options):
    return sweep(P.loss, P.start, P.data, smg, grid, **{"epochs": 4, "key": key()} | options)


@pytest.mark.parametrize(
    ("seeds", "options"),
    [(1, {}), (2, {"batch_size": 4, "output": "sampled"}), (3, {"order": "shuffle_once"})],
)
@in_both_forms
def test_each_member_equals_its_own_fit(seeds, options):
    result = run(seeds=seeds, **options)
    assert result.configs[1] == {"learning_rate": 0.01, "beta": 0.5}
    assert result.history["loss"].shape == (6, seeds, 4)
    assert len(np.unique(result.state.params[0], axis=0)) == seeds
    for config, seed in np.ndindex(6, seeds):
        optimizer, own_key = smg(**result.configs[config]), result.keys[seed] if seed else key()
        alone = fit(P.loss, P.start, P.data, optimizer, epochs=4, key=own_key, **options)
        assert_close(result.params[config, seed], alone.params)
        assert_close(result.history["loss"][config, seed], alone.history["loss"])
    losses = [np.mean([P.loss(w, P.data) for w in own]) for own in np.asarray(result.params)]
    assert (result.best(), result.best(maximize=True)) == (np.argmin(losses), np.argmax(losses))


def test_a_diverged_member_is_flagged_never_best_and_harmless():
    healthy = run({"learning_rate": [0.2, 0.1, 0.01]})
    with compilations() as seen:
        result = run({"learning_rate": [1e6, 0.1, 0.01]})
    assert not seen
    assert result.diverged.tolist() == [[True], [False], [False]]
    assert result.best() != 0 != result.best(maximize=True)
    assert_same_bits(result.params[1:], healthy.params[1:])
    assert_same_bits(result.params[0, 0], P.start)
    with pytest.warns(ConvergenceWarning, match="All 3 configs diverged") as caught:
        lost = run({"learning_rate": [1e6, 1e7, 1e8]}, chunk_size=2)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="All 3 configs diverged"):
        lost.best()


@on_cpu
def test_configs_share_their_gathered_rows():
    def lowered(data):
        grid = {"learning_rate": np.linspace(0.01, 0.1, 11)}
        options = {"epochs": 2, "key": key(), "seeds": 2, "batch_size": 1}
        return sweep(P.loss, jnp.zeros(7), data, smg, grid, **options)

    text = jax.jit(lowered).lower(reference.LeastSquares(600, 7).data).as_text()
    gathers = [line.split("->")[-1] for line in text.splitlines() if "stablehlo.gather" in line]
    assert any("2x256x1x7x" in shape for shape in gathers)
    assert not any("11x" in shape for shape in gathers)


@pytest.mark.usefixtures("optimised")
def test_resuming_gives_the_same_bits():
    rest = run(epochs=2, seeds=2, state=run(epochs=2, seeds=2).state)
    assert_same_bits(rest.state, run(seeds=2).state)


def test_members_that_stopped_in_different_epochs_resume_where_they_stopped():
    def stop(_, state):
        return state.epoch == jnp.where(state.opt_state[0].anchor[0] == first_anchor, 1, 2)

    grid = {"learning_rate": [0.0, 0.1]}
    first_anchor = run(grid, epochs=1).state.opt_state[0].anchor[1, 0, 0]
    stopped = run(grid, stop=stop)
    assert stopped.epochs_run.tolist() == [[2], [1]]
    assert_close(run(grid, epochs=3, state=stopped.state).params[1], run(grid).params[1])


def test_seeds_can_vary_the_initial_parameters():
    def init_params(key):
        return jax.random.normal(key, (3,), jnp.float32)

    params = run({"learning_rate": [0.0, 0.0]}, seeds=3, init_params=init_params).params
    assert_same_bits(params[0], params[1])
    assert len(np.unique(params[0], axis=0)) == 3


def test_chunks_give_the_same_members():
    shapes = []
    result = run(chunk_size=4, callback=lambda _, record: shapes.append(record["loss"].shape))
    jax.effects_barrier()
    assert shapes == [(4, 1)] * 8
    assert_close((result.params, result.history), (run().params, run().history))


def test_a_memory_limit_shrinks_the_chunks():
    problem, sizes = reference.LeastSquares(4, 20_000), []
    arguments = problem.loss, problem.start, problem.data, smg, {"learning_rate": [0.1] * 16}
    options = {"epochs": 1, "key": key(), "callback": lambda _, r: sizes.append(len(r["loss"]))}
    result = sweep(*arguments, memory_limit=4_000_000, **options)
    jax.effects_barrier()
    assert result.params.shape == (16, 1, 20_000)
    # A member holds at least its parameters, anchor and average.
    assert 1 < len(sizes) <= 16
    assert max(sizes) * 3 * problem.start.nbytes <= 4_000_000
    with pytest.raises(ValueError, match="smallest chunk needs"):
        sweep(*arguments, memory_limit=1000, **options)


def test_a_traced_hyperparameter_does_not_widen_the_state():
    grid = {"learning_rate": [0.01], "momentum": [0.9]}
    expected = fit(P.loss, P.start, P.data, optax.sgd(0.01, 0.9), epochs=2, key=key()).params
    with jax.enable_x64():
        result = sweep(P.loss, P.start, P.data, optax.sgd, grid, epochs=2, key=key())
    assert result.state.opt_state[0].trace.dtype == np.float32
    assert_close(np.asarray(result.params)[0, 0], expected)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match=r"unknown option 'batch'.*batch_size"):
        run(batch=3)
