"""Runs that would be wrong, or go wrong, without a word."""

import collections
import gc
import signal
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import ConvergenceWarning, datasets, fit, linear, nasg, smg, sweep
from smg_jax._xla import programs
from smg_jax._xla.threads import at_once
from smg_jax.sweeps.members import seed_keys
from tests import reference
from tests.helpers import assert_close, assert_same_bits, compilations, key, orders_of

P = reference.LeastSquares(30)


def train(optimizer, data=P.data, loss=P.loss, **options):
    return fit(loss, P.start, data, optimizer, **{"epochs": 3, "key": key()} | options)


@pytest.mark.parametrize("kind", [float, np.array, jnp.array, (), (1,)])
def test_a_loss_that_reads_a_changing_value(kind):
    class Model:
        l2 = None if callable(kind) else np.zeros(kind)

        def loss(self, w, _):
            return (w - 1) ** 2 + jnp.sum(self.l2 * w**2)

    model, found = Model(), []
    for l2 in (0.0, 1.0, 3.0):
        if callable(kind):
            model.l2 = kind(l2)
        else:  # The same array, changed in place.
            model.l2[...] = l2
        found.append(fit(model.loss, 0.0, np.zeros(9), smg(0.05), epochs=40, key=key()).params)
    assert found == pytest.approx([1, 0.5, 0.25], abs=1e-4)


def test_every_other_function_is_read_afresh_too():
    value = None

    @jax.custom_vjp
    def scaled(w):
        return w

    scaled.defvjp(lambda w: (w, None), lambda _, g: (value * g,))
    optimizer = smg(lambda _: value, beta=0.0)
    options = {"metrics": lambda *_: {"value": value}, "stop": lambda _, s: s.epoch >= value}
    for value in (1.0, 2.0):
        result = fit(
            lambda w, _: scaled(w), 0.0, np.zeros(1), optimizer, epochs=3, key=key(), **options
        )
        assert (result.params, result.history["value"][0]) == (-(value**3), value)


def test_equal_functions_and_new_constants_compile_nothing():
    def run(scale):
        return train(optax.adam(0.1), loss=lambda w, batch: P.loss(scale * w, batch)).params

    scales = np.ones(3, np.float32), np.full(3, 2, np.float32)
    first = run(scales[0])
    with compilations() as seen:
        assert not np.array_equal(run(scales[1]), first)
    assert not seen


def test_the_cache_is_bounded_and_frees_programs(monkeypatch):
    monkeypatch.setattr(programs, "_CAPACITY", 3)
    monkeypatch.setattr(programs, "_executables", collections.OrderedDict())

    def program(number):
        return programs.Program(seed_keys, key(), number, like=0).compile([key()])

    first = weakref.ref(program(1))
    assert first() is program(1)
    for number in range(2, 5):
        program(number)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize(
    "make",
    [
        lambda steps: smg(0.1, steps),
        lambda steps: optax.chain(optax.clip(10), smg(0.1, steps)),
        lambda steps: optax.inject_hyperparams(smg)(0.1, steps),
        lambda steps: nasg(0.1, steps),
    ],
)
def test_steps_per_epoch_may_leave_out_the_short_batch(make):
    assert_close(*(train(make(steps), batch_size=4).params for steps in (30 // 4, None)), 1e-6)


def test_the_short_batch_on_a9a(real_data):
    X, y = datasets.load_libsvm(real_data("a9a"))

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean()

    data, options = (X.toarray(), y), {"epochs": 10, "key": key(), "batch_size": 64}
    result = fit(loss, jnp.zeros(123), data, smg(0.3, len(y) // 64), **options)
    assert loss(result.params, data) == pytest.approx(0.326, abs=0.004)


@pytest.mark.parametrize(
    "optimizer",
    [
        smg(0.01, 5),
        smg(0.01, 99),
        optax.inject_hyperparams(smg)(0.01, 5),
        optax.MultiSteps(smg(0.01, 5), 2),
    ],
)
def test_other_epoch_lengths_warn_once(optimizer):
    with pytest.warns(UserWarning, match="epochs are not the data's") as caught:
        train(optimizer)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: optax.MultiSteps(inner, 2)])
def test_a_sweep_with_other_epoch_lengths(wrap):
    def run(steps):
        options = {"epochs": 3, "key": key()}
        return sweep(P.loss, P.start, P.data, lambda n: wrap(smg(0.01, n)), {"n": steps}, **options)

    right = 15 if isinstance(wrap(smg(0.01)), optax.MultiSteps) else 30
    run([right, right])
    with pytest.warns(UserWarning, match="epochs are not the data's") as caught:
        run([right, 5])
    assert len(caught) == 1


def test_a_wrapper_that_skips_every_epochs_end():
    def guarded(rate=0.1):
        return optax.apply_if_finite(smg(rate), 9)

    data = P.X, np.where(np.arange(30) == 29, np.nan, P.y)
    options = {"epochs": 3, "key": key(), "order": "incremental"}
    with pytest.warns(UserWarning, match="none ended in 3 passes"):
        train(guarded(), data, **options)
    with pytest.warns(UserWarning, match="none ended in 3 passes"):
        sweep(P.loss, P.start, data, guarded, {"rate": [0.1]}, **options)


def test_optimizers_with_two_sets_of_parameters():
    optimizer = optax.lookahead(optax.sgd(0.1), 5, 0.5)
    with pytest.raises(ValueError, match=r"optax\.lookahead keeps fast and slow"):
        train(optimizer)
    both = optax.LookaheadParams.init_synced(P.start)
    for loss in P.loss, lambda w, batch: P.loss(w.fast, batch):
        with pytest.raises(ValueError, match=r"optax\.lookahead keeps fast and slow"):
            fit(loss, both, P.data, optimizer, epochs=1, key=key())


def test_an_update_gets_the_extra_arguments_that_it_names():
    def update(grads, state, params, *, value):
        return -grads * value / 100, state

    plain = optax.GradientTransformationExtraArgs(lambda _: (), update)
    expected = train(plain).params
    assert P.loss(expected, P.data) < P.loss(P.start, P.data)
    assert_close(train(plain._replace(update=jax.jit(update))).params, expected)
    assert_close(train(optax.chain(optax.identity(), plain)).params, expected)


def test_updates_of_another_shape_are_refused():
    with pytest.raises(ValueError, match=r"has shape \(\), not \(3,\).*dpsgd"):
        train(optax.contrib.dpsgd(0.1, 1.0, 0.0, key()))


@pytest.mark.parametrize("opaque", [False, True])
def test_sam_equals_its_own_loop(opaque):
    optimizer = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=opaque)
    params, state = P.start, optimizer.init(P.start)
    for rows in orders_of(key(), 3, 30).reshape(-1, 5):

        def gradient(w, _=0, rows=rows):
            return jnp.asarray(P.gradient(w, rows), jnp.float32)

        updates, state = optimizer.update(gradient(params), state, params, grad_fn=gradient)
        params = params + updates
    assert_close(train(optimizer, batch_size=5).params, params)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.zero_nans(), optax.sgd(0.1)),
        optax.chain(optax.stateless(lambda g, _: jnp.nan_to_num(g)), optax.sgd(0.1)),
        optax.MultiSteps(optax.sgd(0.1), 1, should_skip_update_fn=optax.skip_not_finite),
    ],
)
def test_a_skipped_nan_batch_is_no_divergence(optimizer):
    data, losses = (P.X, np.where(np.arange(30) == 4, np.nan, P.y)), []

    def visit(w, rows):
        losses.append(P.loss(w, (P.X[rows], P.y[rows])))

    orders = [np.delete(np.arange(30), 4)] * 3
    ends = reference.algorithm_1(P.gradient, P.start, orders, 0.1, 0, visit=visit)[0]
    result = train(optimizer, data, order="incremental")
    assert_close(result.params, ends[-1])
    assert_close(result.history["loss"], np.reshape(losses, (3, -1)).mean(axis=1))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.chain(optax.zero_nans(), optax.sgd(0.1)), 2),
        optax.chain(optax.adam(0.1), optax.zero_nans()),
    ],
)
def test_a_nan_that_stays_in_the_state_is_divergence(optimizer):
    data = P.X, np.where(np.arange(30) == 4, np.nan, P.y)
    with pytest.warns(ConvergenceWarning, match="diverged in epoch 2.*NaN in row 4"):
        assert train(optimizer, data).diverged
    with pytest.warns(ConvergenceWarning, match="ended with a NaN.*NaN in row 4"):
        train(optimizer, data, epochs=1)


def test_a_nan_that_the_optimizer_clears_is_not():
    optimizer = optax.chain(smg(0.1), optax.zero_nans())
    first = train(optimizer, (P.X, np.where(np.arange(30) == 4, np.nan, P.y)), epochs=1)
    assert np.isnan(first.state.opt_state[0][0].anchor).all()
    assert not train(optimizer, state=first.state).diverged


def test_reduce_on_plateau_is_refused_where_it_would_see_batches():
    optimizer = optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau())
    with pytest.raises(ValueError, match="reduce_on_plateau needs an epoch's loss"):
        train(optimizer)
    assert_close(*(train(each, batch_size=30).params for each in (optimizer, optax.sgd(0.1))))


def test_nan_in_the_data_is_named():
    data = {"X": P.X, "y": np.where(np.arange(30) == 4, np.nan, P.y)}
    with pytest.warns(ConvergenceWarning, match=r"epoch 1.*data\['y'\] holds NaN in row 4"):
        result = train(optax.sgd(0.1), data, lambda w, b: P.loss(w, (b["X"], b["y"])))
    assert_same_bits(result.params, P.start)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, "vmap"])
@pytest.mark.filterwarnings("ignore::smg_jax.ConvergenceWarning")
def test_no_epoch_runs_after_divergence(wrap):
    epochs = []

    def run(rate):
        return train(
            smg(rate),
            epochs=50,
            metrics=lambda *_: jax.debug.callback(lambda: epochs.append(1)) or {},
        )

    result = jax.vmap(run)(jnp.full(2, 1e9)) if wrap == "vmap" else wrap(run)(1e9)
    jax.effects_barrier()
    assert result.diverged.all()
    assert len(epochs) == 1


def test_a_finite_run_far_above_its_start_warns():
    def logistic(w, batch):
        return jax.nn.softplus(-jnp.sign(batch[1]) * (batch[0] @ w)).mean()

    options = {"epochs": 3, "key": key()}
    for run in (
        lambda: train(smg(1e3), loss=logistic),
        lambda: sweep(logistic, P.start, P.data, smg, {"learning_rate": [1e3, 1e4]}, **options),
        lambda: linear.fit(P.X, P.y > 0, learning_rate=1e3, **options),
    ):
        with pytest.warns(ConvergenceWarning, match="far above the 0.[678]"):
            assert not run().diverged.any()


def test_sam_in_a_chain_and_a_type_error_of_the_optimizers_own():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))
    assert_close(train(optax.chain(optax.identity(), sam)).params, train(sam).params)

    def update(grads, state, params, value=None, **_):
        return grads if value is None else len(value), state

    with pytest.raises(TypeError, match="unsized"):
        train(optax.GradientTransformationExtraArgs(lambda _: (), update))


def test_a_sigterm_handler_that_raises_loses_nothing(monkeypatch):
    def preempted(stretches):
        results = at_once(stretches)  # This consumes the state.
        signal.raise_signal(signal.SIGTERM)
        return results

    expected = train(smg(0.1), epochs=1)
    monkeypatch.setattr("smg_jax._driver.host_run.at_once", preempted)
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit) as caught:
            train(smg(0.1))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert_same_bits(caught.value.result.state, expected.state)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_donating_what_the_loss_reads(wrap):
    start = {"read": jnp.asarray(P.start), "free": jnp.ones(2)}
    pull = wrap(lambda w: jnp.sum((w - start["read"]) ** 2))

    def run(donate):
        def loss(w, batch):
            return P.loss(w["read"], batch) + pull(w["read"])

        return fit(loss, start, P.data, smg(0.1), epochs=3, key=key(), donate=donate).params

    assert_close(run(False), run(True))
    assert start["free"].is_deleted()


def test_the_gradient_with_respect_to_the_model_state():
    def loss(w, batch, model_state):
        return P.loss(w * model_state, batch), model_state

    def final(scale):
        return train(smg(0.1), loss=loss, model_state=scale, batch_size=2).params.sum()

    slope = (final(1.01) - final(0.99)) / 0.02
    assert jax.grad(final)(1.0) == pytest.approx(float(slope), rel=1e-2)
