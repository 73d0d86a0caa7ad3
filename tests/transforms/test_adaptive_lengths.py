"""adaptive_smg in runs of any length, and where that length comes from."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, datasets, fit, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, compilations, key, on_cpu

P = reference.LeastSquares(64, 4)
DATA = P.X, P.X @ np.float32([1, -1.2, 0.8, 3]) + 0.1 * P.y
ZERO = np.zeros(4, "f4")
OPTIONS = {"key": key(), "batch_size": 8}


def train(optimizer, epochs, **options):
    return fit(P.loss, ZERO, DATA, optimizer, epochs=epochs, **OPTIONS | options)


def gap(params):
    """With a ten-thousandth of the first gap, below which no gain shows."""
    lowest = P.loss(np.linalg.lstsq(*DATA)[0], DATA)
    return P.loss(params, DATA) - lowest + 1e-4 * (P.loss(ZERO, DATA) - lowest)


@pytest.mark.parametrize(("batch_size", "epochs"), [(64, 16), (64, 20), (8, 3), (8, 5)])
def test_a_run_of_16_to_40_steps_keeps_up_with_tuned_adam(batch_size, epochs):
    cosine = optax.cosine_decay_schedule(1.0, epochs * 64 // batch_size)

    def adam(rate):
        return optax.adam(lambda step: rate * cosine(step))

    options = {"epochs": epochs, "key": key(), "batch_size": batch_size}
    tuned = sweep(P.loss, ZERO, DATA, adam, {"rate": np.geomspace(0.01, 10, 10)}, **options)
    ours = train(adaptive_smg(), epochs, batch_size=batch_size)
    assert gap(ours.params) < 3 * min(map(gap, tuned.params[:, 0]))


@on_cpu
def test_the_papers_experiment_on_w8a(real_data):
    X, y = datasets.load_libsvm(real_data("w8a"))
    data = X.toarray().astype("f4"), y.astype("f4")

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean()

    result = fit(loss, jnp.zeros(300), data, adaptive_smg(), epochs=100, key=key())
    assert result.history["loss"].max() < 0.2
    assert loss(result.params, data) - 0.110811 < 1e-4  # Tuned smg leaves 8.5e-4.


@pytest.mark.parametrize("precondition", [False, True])
def test_two_parts_whose_scales_are_far_apart(precondition):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(256, 6))
    Y = X @ rng.normal(size=(6, 2)) + 0.1 * rng.normal(size=(256, 2))

    def loss(w, batch, ratio):
        units = 0.01 * jnp.array([1, ratio])
        return ((batch[0] @ w / units - batch[1]) ** 2).mean(axis=0).sum()

    ratios = [100.0, 2000.0, 10_000.0]
    runs = sweep(
        loss,
        jnp.zeros((6, 2)),
        (X, Y),
        lambda: adaptive_smg(precondition=precondition),
        {"ratio": ratios},
        loss_options=["ratio"],
        epochs=50,
        key=key(),
        batch_size=32,
    )
    ends = [loss(w, (X, Y), ratio) for w, ratio in zip(runs.params[:, 0], ratios, strict=True)]
    assert max(ends) < 1.05 * np.linalg.lstsq(X, Y)[1].sum() / 256


@pytest.mark.usefixtures("optimised")
def test_a_recommender_with_rare_ids_generalises_nearly_as_under_tuned_adam():
    rng = np.random.default_rng(1)
    users, items = (800 ** rng.random((2, 16_000))).astype(int) - 1
    left, right, bias = rng.normal(0, 0.6, (3, 800, 2))
    stars = 3 + bias[items, 0] + (left[users] * right[items]).sum(1) + rng.normal(0, 0.5, 16_000)
    data, held_out = zip(*(np.split(x, [14_000]) for x in (users, items, stars)), strict=True)
    start = *(0.1 * jax.random.normal(key(), (2, 800, 4))), jnp.zeros(800), 0.0

    def loss(p, batch):
        user, item, rating = batch
        return jnp.mean(((p[0][user] * p[1][item]).sum(1) + p[2][item] + p[3] - rating) ** 2)

    def adam(rate):
        return optax.adam(lambda step: rate * optax.cosine_decay_schedule(1.0, 4380)(step))

    options = {"epochs": 10, "key": key(), "batch_size": 32, "eval_data": held_out}
    tuned = sweep(loss, start, data, adam, {"rate": [0.003, 0.01, 0.03]}, **options)
    ours = fit(loss, start, data, adaptive_smg(), **options)
    assert ours.history["eval_loss"][-1] < 1.3 * tuned.history["eval_loss"][..., -1].min()


@pytest.mark.parametrize(
    "build",
    [
        adaptive_smg,
        lambda epochs: adaptive_smg(epochs, precondition=True),
        lambda epochs: optax.chain(optax.clip(1.0), adaptive_smg(epochs)),
        lambda epochs: optax.apply_if_finite(adaptive_smg(epochs), 2),
        lambda epochs: optax.MultiSteps(adaptive_smg(epochs, 4), 2),
        lambda epochs: optax.inject_hyperparams(adaptive_smg)(epochs, rate_factor=0.5),
    ],
)
def test_the_run_lasts_to_the_end_of_the_call(build):
    planned = train(build(30), 30).params
    assert gap(planned) < 1e-3
    assert_close(train(build(None), 30).params, planned, 1e-4)
    assert_same_bits(train(build(3), 30).params, planned)


def test_so_it_does_under_jit_and_vmap():
    def end(factor):
        return train(adaptive_smg(rate_factor=factor), 6).params

    assert_close(jax.jit(jax.vmap(end))(jnp.ones(2))[1], train(adaptive_smg(6), 6).params, 1e-3)


def test_earlier_epochs_count():
    first = train(adaptive_smg(9), 4).state
    assert_close(train(adaptive_smg(), 5, state=first).params, train(adaptive_smg(9), 9).params)


def test_a_new_optimizer_state_in_an_old_run_counts_from_its_own_start():
    fresh = adaptive_smg(5).init(ZERO)
    state = train(adaptive_smg(5), 5).state._replace(params=ZERO, opt_state=fresh)
    last = train(adaptive_smg(5), 5, state=state).state.opt_state[1]
    assert last.damping == pytest.approx(np.sin(np.pi / 80) ** 2, rel=1e-3)


@pytest.mark.parametrize("more", [5, 500])
def test_to_train_longer_one_resumes(more):
    first = train(adaptive_smg(), 3)
    longer = train(adaptive_smg(), more, state=first.state)
    assert gap(longer.params) < min(gap(first.params), 2 * gap(train(adaptive_smg(), more).params))


WITHOUT_EPOCHS = [
    adaptive_smg(),
    adaptive_smg(precondition=True, rate_factor=3.0),
    optax.chain(optax.clip(1.0), adaptive_smg()),
    optax.MultiSteps(adaptive_smg(steps_per_epoch=4), 2),
]
TAIL = r"ended with the last call, at epoch 20.*adaptive_smg\(epochs\).*at least 4 epochs"


@pytest.mark.parametrize("optimizer", WITHOUT_EPOCHS)
def test_a_short_call_after_the_schedules_end_is_refused(optimizer):
    state = train(optimizer, 20).state
    with pytest.raises(ValueError, match=TAIL):
        train(optimizer, 3, state=state, donate=True)
    assert train(optimizer, 4, state=state).state.epoch == 24


def test_so_it_is_in_a_sweep_and_under_jit():
    def search(epochs, **options):
        grid = {"rate_factor": [0.5, 1.0]}
        return sweep(P.loss, ZERO, DATA, adaptive_smg, grid, epochs=epochs, **OPTIONS | options)

    runs = search(20)
    with pytest.raises(ValueError, match=TAIL):
        search(1, state=runs)
    assert_same_bits(search(0, state=runs).params, runs.params)

    go_on = jax.jit(lambda state, n: train(None, n, state=state).state.epoch, static_argnums=1)
    with pytest.raises(Exception, match=TAIL):
        jax.block_until_ready(go_on(runs.member(1).state, 1))
    assert go_on(runs.member(1).state, 4) == 24


def test_the_remedy_and_a_run_past_given_epochs_go_on():
    assert train(adaptive_smg(50), 1, state=train(None, 20).state).state.epoch == 21
    planned = optax.chain(optax.clip(1.0), adaptive_smg(20))
    assert train(planned, 1, state=train(planned, 20).state).state.epoch == 21


@pytest.mark.parametrize("batch_size", [8, 64])
def test_a_run_that_was_cut_off_goes_on_for_its_last_epoch(batch_size):
    def cut_off(result):
        if result.epochs_run == 29:
            raise StopIteration

    first = train(None, 30, batch_size=batch_size, on_epoch=cut_off)
    last = train(None, 1, batch_size=batch_size, state=first.state)
    assert_same_bits(last.state, train(None, 30, batch_size=batch_size).state)


def test_a_new_length_compiles_nothing():
    for optimizer in adaptive_smg(), optax.chain(optax.clip(1.0), adaptive_smg()):
        state = train(optimizer, 5).state
        train(optimizer, 5, state=state)
        with compilations() as seen:
            train(optimizer, 7)
            train(optimizer, 9, state=state)
        assert not seen


def test_a_sweeps_rounds_and_groups_keep_their_calls_length():
    def build(factor):
        return adaptive_smg(rate_factor=factor)

    grid = {"factor": [0.0, 1.0]}
    halved = sweep(P.loss, ZERO, DATA, build, grid, epochs=8, halving=2, **OPTIONS)
    assert_close(halved.member(1).params, train(adaptive_smg(8), 8).params, 1e-3)
    grid = {"factor": [1.0], "epochs": [5, 8]}
    runs = sweep(P.loss, ZERO, DATA, build, grid, static=["epochs"], **OPTIONS)
    for config, epochs in enumerate(grid["epochs"]):
        assert_close(runs.member(config).params, train(adaptive_smg(epochs), epochs).params, 1e-3)


def test_past_its_epochs_a_loop_of_ones_own_goes_on_gently():
    optimizer = adaptive_smg(3, 2)
    state, update = optimizer.init(ZERO), jax.jit(optimizer.update)
    for _ in range(13):
        _, state = update(P.start, state, ZERO)
    assert state[1].damping == pytest.approx(0.01 * 3 / 6)


def test_a_length_that_cannot_be_known_is_refused():
    optimizer = adaptive_smg(steps_per_epoch=8)
    with pytest.raises(ValueError, match=r"needs the run's length.*adaptive_smg\(epochs,"):
        optimizer.update(ZERO, optimizer.init(ZERO), ZERO)
    with pytest.raises(ValueError, match="needs the run's length"):
        train(optax.contrib.sam(optimizer, optax.sgd(0.01)), 3)
    with pytest.raises(ValueError, match="steps_per_epoch is 3, but the data has 8 batches"):
        train(adaptive_smg(steps_per_epoch=3), 3)
