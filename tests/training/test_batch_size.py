"""The default batch size of 1 is for losses that do not couple their rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smg_jax import fit, smg, sweep
from tests import reference
from tests.helpers import assert_same_bits, key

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
    with pytest.raises(ValueError, match="batch_size is missing"):
        jax.jit(lambda start, data: train(cox, start, data).params)(P.start, P.data)

    def mixed(w, batch, share):
        return P.loss(w, batch) + share * cox(w, batch)

    options = {"loss_options": ["share"], "init_params": lambda _: jnp.zeros(3), "key": key()}
    with pytest.raises(ValueError, match="batch_size is missing"):
        sweep(mixed, None, P.data, lambda: smg(0.1), {"share": [0.0, 1.0]}, epochs=1, **options)


def with_dropout(w, batch, key):
    return P.loss(w, (batch[0] * jax.random.bernoulli(key, 0.5, batch[0].shape), batch[1]))


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda w, batch: errors(w, batch).sum() + w @ w, {}),
        (lambda w, batch: errors(w, batch).reshape(()), {}),
        (lambda w, b: jnp.float32(errors(w, b).astype(jnp.bfloat16).mean()), {}),
        (with_dropout, {"with_key": True}),
    ],
)
def test_other_losses_train_on_single_rows(loss, options):
    assert_same_bits(train(loss, **options), train(loss, batch_size=1, **options))
