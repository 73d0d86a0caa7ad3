"""Every score belongs to the parameters that a sweep returns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

from smg_jax import StabilityWarning, fit, linear, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, import_nnx, in_both_forms, key

P = reference.LeastSquares(603)
RATES = {"learning_rate": [0.003, 0.03, 0.3]}


def run(grid=RATES, loss=P.loss, data=P.data, make=smg, **options):
    return sweep(loss, P.start, data, make, grid, **{"epochs": 3, "key": key()} | options)


def true_losses(params, data=P.data):
    X, y = map(np.float64, data)
    return np.mean((np.float64(params) @ X.T - y) ** 2, axis=-1) / 2


def column(rows, name):
    return np.array([row[name] for row in rows])


@in_both_forms
@pytest.mark.parametrize(
    ("output", "batch_size"), [("last", 1), ("average", 7), ("sampled", 300), ("best", 603)]
)
def test_the_table_has_the_losses_of_the_returned_parameters(output, batch_size):
    held_out = reference.LeastSquares(9, seed=1).data
    runs = run(output=output, batch_size=batch_size, eval_data=held_out, seeds=2)
    assert_close(column(runs.table(), "loss"), true_losses(runs.params).ravel(), 1e-6)
    assert_close(column(runs.table(), "eval_loss"), true_losses(runs.params, held_out).ravel())
    assert runs.best("loss") == true_losses(runs.params).mean(axis=1).argmin()


def test_the_winner_and_the_cuts_do_not_follow_the_running_loss():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 50)).astype(np.float32)
    data = X, X[:, :5].sum(axis=1) + 2 * rng.normal(size=100).astype(np.float32)

    def search(**options):
        grid = {"learning_rate": np.geomspace(2e-3, 0.2, 5)}
        return sweep(P.loss, jnp.zeros(50), data, smg, grid, key=key(), batch_size=4, **options)

    runs = search(epochs=30, seeds=5)
    ranked = true_losses(runs.params, data).mean(axis=1).argsort()
    assert runs.best() == ranked[0] != np.mean(runs.history["loss"][..., -1], axis=1).argmin()
    assert search(epochs=31, seeds=5, halving=5, first_cut=30).dropped == tuple(sorted(ranked[1:]))


def test_a_member_that_diverged_has_the_same_scores_after_resuming():
    options = {"eval_data": P.data, "batch_size": 20}
    whole = run({"learning_rate": [0.03, 1e30, 20.0]}, epochs=9, **options)
    assert whole.diverged[:, 0].tolist() == [False, True, True]
    assert np.isnan(whole.scores["eval_loss"][:, 0]).tolist() == [False, True, False]
    more = run(whole.configs, epochs=1, state=whole, **options)
    np.testing.assert_allclose(more.scores["eval_loss"][1:], whole.scores["eval_loss"][1:], 1e-4)


def test_so_it_is_under_jit_and_in_on_epoch():
    seen = []
    runs = run(on_epoch=seen.append, output="average")
    assert_close(seen[0].scores["loss"], true_losses(seen[0].params), 1e-6)
    assert_close(jax.jit(lambda: run(output="average"))().scores, runs.scores)


def test_auxiliary_outputs_are_measured_and_a_skipped_batch_does_not_count():
    def loss(w, batch):
        return P.loss(w, batch), {"size": w @ w}

    y = np.where(np.arange(603) == 5, np.nan, P.y).astype(np.float32)
    guarded = lambda learning_rate: optax.apply_if_finite(optax.sgd(learning_rate), 9)  # noqa: E731
    runs = run(loss=loss, data=(P.X, y), make=guarded, has_aux=True, batch_size=1)
    clean = np.delete(P.X, 5, 0), np.delete(P.y, 5)
    assert_close(
        runs.scores, {"loss": true_losses(runs.params, clean), "size": (runs.params**2).sum(-1)}
    )


def test_a_loss_that_couples_rows_is_measured_in_the_callers_batches():
    def spread(w, batch):
        return jnp.var(batch[0] @ w - batch[1])

    runs = run(loss=spread, batch_size=3, order="incremental")
    errors = (np.float64(runs.params) @ P.X.T - P.y).reshape(3, 1, -1, 3)
    assert_close(runs.scores["loss"], errors.var(axis=-1).mean(axis=-1))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_a_linear_sweep_scores_its_models(wrap):
    def search(key):
        options = {"loss": "squared", "l2": 0.1, "fit_intercept": True, "epochs": 3, "seeds": 2}
        return linear.sweep(*P.data, RATES, key=key, **options)

    runs = wrap(search)(key())
    w, b = np.float64(runs.params.weights), np.float64(runs.params.intercept)
    expected = np.mean((w @ P.X.T + b[..., None] - P.y) ** 2, -1) / 2 + 0.05 * (w**2).sum(-1)
    assert_close(column(runs.table(), "loss"), expected.ravel(), 1e-6)


def test_the_summary_has_means_and_standard_errors():
    runs = run(seeds=3)
    losses = true_losses(runs.params)
    assert list(runs.summary()[0]) == ["learning_rate", "diverged", "epoch", "loss", "loss_se"]
    assert_close(column(runs.summary(), "loss"), losses.mean(axis=1))
    assert_close(column(runs.summary(), "loss_se"), scipy.stats.sem(losses, axis=1), 1e-2)
    assert column(runs.summary(), "epoch").tolist() == [3, 3, 3]
    assert np.isnan(run().summary()[0]["loss_se"])
    folded = run(cv=3, seeds=2, batch_size=8)
    by_fold = np.float64(folded.history["eval_loss"][..., -1]).mean(axis=1)
    assert_close(column(folded.summary(), "eval_loss_se"), scipy.stats.sem(by_fold, axis=1), 1e-3)


def test_the_repr_gives_the_error_and_an_end_of_a_range():
    runs = run(seeds=3)
    assert f"± {runs.summary()[runs.best()]['loss_se']:.2g}, config {runs.best()}" in repr(runs)
    assert "with the highest learning_rate" in repr(run({"learning_rate": [1e-5, 1e-4, 1e-3]}))
    assert "end of the range" not in repr(run({"learning_rate": [1e-5, 0.003, 0.3]}))


def test_the_best_for_several_keys():
    grid = RATES | {"beta": [0.0, 0.5], "order": ["reshuffle", "incremental"]}
    runs = run(grid, static=["order"])
    winners = true_losses(runs.params).reshape(3, 4).argmin(axis=0) * 4 + np.arange(4)
    pairs = [(beta, order) for beta in grid["beta"] for order in grid["order"]]
    assert runs.best(by=["beta", "order"]) == dict(zip(pairs, winners, strict=True))
    assert list(runs.best(by=["beta"])) == [(0.0,), (0.5,)]


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_a_score_that_no_config_has_decides_nothing(value, word):
    def metrics(w, data):
        return {"error": jnp.where(len(data[1]) == 1, value, P.loss(w, data))}

    options = {"metrics": metrics, "monitor": "error", "cv": [([0, 1], [2, 3]), ([0, 1], [4])]}
    with pytest.raises(ValueError, match=f"'error' ends as {word} in fold 1 of each config"):
        run(**options).best()
    with pytest.raises(ValueError, match=f"'error' ends as {word} in fold 1") as caught:
        run(halving=3, **options)
    assert (caught.value.result.dropped, caught.value.result.epochs_run.max()) == ((), 1)


def coin_flips(**options):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 20)).astype("f4"), rng.integers(0, 2, 100).astype("f4")
    options = {"epochs": 30, "key": key(), "batch_size": 10, "cv": 10, "output": "best"} | options
    return sweep(
        lambda w, batch: optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean(),
        *(jnp.zeros(20), data, smg, {"learning_rate": [0.01, 0.1, 1.0, 3.0]}),
        metrics=lambda w, batch: {"accuracy": jnp.mean((batch[0] @ w > 0) == batch[1])},
        **{"monitor": "accuracy", "maximize": True} | options,
    )


@pytest.mark.parametrize("options", [{}, {"patience": 5}], ids=str)
def test_folds_are_scored_at_the_best_epoch_of_their_mean_curve(options):
    runs = coin_flips(**options)
    curves = np.float64(runs.history["accuracy"]).mean(axis=(1, 2))
    assert_close(column(runs.summary(), "accuracy"), np.nanmax(curves, axis=1))
    assert_same_bits(column(runs.summary(), "epoch"), np.nanargmax(curves, axis=1) + 1)
    assert runs.summary()[runs.best()]["accuracy"] == np.nanmax(curves) < 0.65
    assert column(runs.table(), "accuracy").reshape(4, 10).mean(axis=1).max() > 0.65


def test_halving_cuts_by_that_curve_too():
    curves = np.float64(coin_flips(epochs=15).history["accuracy"]).mean(axis=(1, 2))
    dropped = list(coin_flips(halving=2, first_cut=15).dropped)
    assert len(dropped) == 2
    assert curves[dropped].max() <= np.delete(curves, dropped, 0).max(axis=1).min()


def test_without_the_earlier_curves_it_is_refused():
    state = coin_flips(epochs=3).state
    with pytest.raises(ValueError, match="not on record") as caught:
        coin_flips(state=state, halving=2)
    assert caught.value.result is None
    with pytest.raises(ValueError, match="Resume with the earlier result"):
        coin_flips(epochs=2, state=state).best()


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_each_seed_draws_its_own_noise_from_a_key_in_the_model_state(make_key):
    def loss(w, batch, model_state):
        key, own = jax.random.split(model_state["key"])
        return (w.sum() - jax.random.normal(own)) ** 2, model_state | {"key": key}

    first = {"key": make_key(7), "count": jnp.uint32(3)}
    options = {"loss": loss, "model_state": first, "order": "incremental", "batch_size": 300}
    runs = run({"learning_rate": [0.1]}, seeds=3, **options)
    assert len(np.unique(runs.params[0, :, 0])) == 3
    assert runs.model_state["count"].tolist() == [[3, 3, 3]]
    options.pop("loss")
    alone = fit(loss, P.start, P.data, smg(0.1), epochs=3, key=key(), **options)
    assert_close(runs.params[0, 0], alone.params)


def test_so_it_does_with_nnx_dropout():
    nnx = import_nnx()
    graph, rest = nnx.split(nnx.Dropout(0.5, rngs=nnx.Rngs(0)))

    def loss(w, batch, model_state):
        dropout = nnx.merge(graph, model_state, copy=True)
        return P.loss(w, (dropout(batch[0]), batch[1])), nnx.split(dropout)[1]

    runs = run(loss=loss, model_state=rest, order="incremental", batch_size=100, seeds=3)
    assert len(np.unique(runs.params[0, :, 0])) == 3


def test_a_large_grid_is_checked_at_its_corners():
    built = []

    def make(**config):
        built.append(config)
        return smg(**config)

    grid = {"learning_rate": np.geomspace(1e-3, 0.1, 50), "anchor_decay": [0.9, 0.5, 0.0]}
    with pytest.warns(StabilityWarning):
        run(grid | {"beta": [0.0, 0.6, 0.1]}, make=make, epochs=1, batch_size=603)
    assert len(built) < 40
    for bad in -1.0, np.nan:
        with pytest.raises(ValueError, match="learning_rate"):
            run({"learning_rate": [0.1, 0.2, bad, 0.3]})
