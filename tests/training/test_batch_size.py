"""The default batch size of 1 is for losses that do not couple their rows."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, key

P = reference.LeastSquares(40)


def errors(w, batch):
    return (batch[0] @ w - batch[1]) ** 2


def cox(w, batch):
    risk, at_risk = batch[0] @ w, batch[1][None] >= batch[1][:, None]
    return jnp.mean(jax.nn.logsumexp(jnp.where(at_risk, risk, -jnp.inf), axis=1) - risk)


def batch_norm(w, batch):
    """At w = 0, where training starts, its value shows nothing."""
    return errors(w, (batch[0] - batch[0].mean(axis=0), batch[1])).mean()


def weighted(w, batch):
    return jnp.average(errors(w, batch), weights=jnp.abs(batch[1]))


def train(loss, start=None, data=P.data, **options):
    start = np.zeros(3, np.float32) if start is None else start
    return fit(loss, start, data, smg(0.01), epochs=1, key=key(), **options)


@pytest.mark.parametrize("loss", [cox, batch_norm, weighted, lambda w, b: P.loss(w, b) ** 0.5])
def test_a_loss_that_couples_rows_needs_a_batch_size(loss):
    with pytest.raises(ValueError, match=r"batch_size is missing.*not a mean over rows"):
        train(loss)
    assert train(loss, batch_size=1).epochs_run == 1


def test_so_it_does_under_jit_and_in_a_sweep():
    with pytest.raises(ValueError, match="not a mean over rows"):
        jax.jit(lambda start: train(cox, start).params)(P.start)
    assert_close(
        jax.jit(lambda start: train(P.loss, start).params)(P.start), train(P.loss, P.start).params
    )

    def mixed(w, batch, share):
        return P.loss(w, batch) + share * cox(w, batch)

    options = {"loss_options": ["share"], "init_params": lambda _: jnp.zeros(3), "key": key()}
    with pytest.raises(ValueError, match="batch_size is missing"):
        sweep(mixed, None, P.data, lambda: smg(0.1), {"share": [0.0, 1.0]}, epochs=1, **options)


def in_bfloat16(w, batch):
    return jnp.float32(errors(*optax.tree.cast((w, batch), jnp.bfloat16)).mean())


def with_dropout(w, batch, key):
    return P.loss(w, (batch[0] * jax.random.bernoulli(key, 0.5, batch[0].shape), batch[1]))


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda w, batch: errors(w, batch).sum() + w @ w, {}),
        (lambda w, batch: errors(w, batch).reshape(()), {}),
        (in_bfloat16, {}),
        (jax.jit(in_bfloat16), {}),
        (jax.checkpoint(in_bfloat16), {}),
        (with_dropout, {"with_key": True}),
    ],
)
def test_other_losses_train_on_single_rows(loss, options):
    assert_same_bits(train(loss, **options), train(loss, batch_size=1, **options))


BALANCED = {"order": "balanced", "batch_size": 16}


@pytest.mark.parametrize("options", [{}, BALANCED])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("row", [0, 3210, 5002])
def test_one_row_with_a_class_weight_is_found(row, dtype, options):
    X, y = np.random.default_rng(0).normal(size=(5003, 3)), np.arange(5003) == row

    def loss(w, batch):
        scores = jnp.float32(batch[0].astype(dtype) @ w.astype(dtype))
        losses = optax.sigmoid_binary_cross_entropy(scores, batch[1])
        return jnp.average(losses, weights=jnp.where(batch[1], 200.0, 1.0))

    with pytest.raises(ValueError, match="not a mean over rows"):
        train(loss, data=(X, y), **options)


@pytest.mark.parametrize("options", [{}, BALANCED])
@pytest.mark.parametrize(
    ("level", "spread", "size", "factor"),
    [(10, 0, 0.1, 1e-6), (13, 0, 0.1, 1e-7), (8, 2, 0.1, 1e-7), (10, 2, 1e-4, 1.0)],
)
def test_a_mean_whose_large_terms_cancel_is_one(level, spread, size, factor, options):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(0, size, (400, 3)), rng.normal(level, spread, 400)

    def loss(w, batch):
        scores, counts = batch[0] @ w + batch[1], batch[2]
        constant = jax.scipy.special.gammaln(counts + 1).mean()
        return factor * (jnp.exp(scores).mean() - (counts * scores).mean() + constant)

    data = X, offset, np.float32(rng.poisson(np.exp(offset)))
    assert train(loss, data=data, **options).epochs_run == 1


def test_a_loss_that_is_finite_only_near_the_start_is_tried_there():
    def loss(w, batch):
        return weighted(jnp.log(w), batch)

    with pytest.raises(ValueError, match="not a mean over rows"):
        train(lambda w, batch: loss(w[3:], batch), np.full(6, 0.01, "f4"))


@pytest.mark.parametrize("options", [{}, BALANCED])
def test_a_target_that_broadcasts_is_named(options):
    with pytest.raises(ValueError, match=r"shape \(n, 1\) broadcasts"):
        train(P.loss, data=(P.X, P.y[:, None]), **options)


def test_what_cannot_be_tried_needs_a_batch_size_and_may_be_balanced():
    def printing(w, batch):
        jax.debug.callback(lambda: None)
        return P.loss(w, batch)

    calls = [
        lambda **options: train(printing, **options).params,
        lambda **options: jax.jit(lambda data: train(P.loss, data=data, **options).params)(P.data),
        lambda **options: jax.jit(
            lambda y: train(lambda w, b: P.loss(w, (b[0], b[1] + 0 * y)), **options).params
        )(1.0),
        lambda **options: jax.vmap(lambda X: train(P.loss, data=(X, P.y), **options).params)(
            P.X[None]
        )[0],
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"batch_size is missing.*cannot be tried"):
            call()
        assert jax.eval_shape(call).shape == (3,)  # A checkpoint's template trains nothing.
        assert_close(call(**BALANCED), train(P.loss, **BALANCED).params)
