import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import StabilityWarning, fit, linear, scale_by_smg, smg, sweep
from tests import reference
from tests.helpers import assert_close, assert_same_bits, key, orders_of

P = reference.LeastSquares()


def test_swept_decays_equal_numpy():
    grid = {"learning_rate": [0.1], "anchor_decay": [0.0, 0.7]}
    runs = sweep(P.loss, P.start, P.data, smg, grid, epochs=4, key=key())
    for config, decay in enumerate(grid["anchor_decay"]):
        ends, anchor = reference.algorithm_1(
            P.gradient, P.start, orders_of(key(), 4, 10), 0.1, decay=decay
        )
        member = runs.member(config)
        assert_close((member.params, member.state.opt_state[0].anchor), (ends[-1], anchor))


def test_zero_decay_adds_no_operation_and_no_injected_state():
    def operations(**options):
        optimizer = smg(0.1, 3, **options)
        return len(jax.make_jaxpr(optimizer.update)(P.start, optimizer.init(P.start)).eqns)

    assert operations() == operations(anchor_decay=0.0) < operations(anchor_decay=0.1)
    injected = optax.inject_hyperparams(smg)(0.1).init(P.start)
    assert set(injected.hyperparams) == {"learning_rate", "beta"}


@pytest.mark.parametrize("beta", [0.6, 0.9])
def test_the_threshold_on_a_quadratic(beta):
    """Each epoch settles, so the anchor is multiplied by δ − (1 − δ)·β/(1 − β)."""

    def growth(decay):
        optimizer = scale_by_smg(20_000, beta, anchor_decay=decay)

        def step(carry, _):
            direction, state = optimizer.update(carry[0], carry[1])
            return (carry[0] - direction, state), state.anchor

        anchors = jax.lax.scan(step, (jnp.ones(()), optimizer.init(0.0)), length=200_000)[1]
        return anchors[-1] / anchors[-20_001]

    decays = 2 * beta - 1 + jnp.array([-0.02, 0.02])
    below, above = found = jax.vmap(growth)(decays)
    assert abs(below) > 1 > abs(above)
    assert_close(found, decays - (1 - decays) * beta / (1 - beta), 0.01)


@pytest.mark.parametrize(
    "run",
    [
        lambda **o: fit(P.loss, P.start, P.data, smg(1e-3, beta=0.9), **o),
        lambda **o: sweep(
            P.loss, P.start, P.data, smg, {"learning_rate": [1e-3], "beta": [0.9, 0.8]}, **o
        ),
        lambda **o: linear.sweep(P.X, P.y > 0, {"beta": [0.9, 0.8]}, learning_rate=1e-3, **o),
    ],
)
def test_an_unstable_pair_warns_once(run):
    with pytest.warns(StabilityWarning, match="Pass anchor_decay=0.9") as caught:
        run(epochs=1, key=key())
    assert len(caught) == 1


def test_the_threshold_itself_is_quiet_and_a_wrong_decay_is_refused():
    with warnings.catch_warnings(action="error"):
        smg(0.1, beta=0.8, anchor_decay=0.6)
    with pytest.raises(ValueError, match=r"anchor_decay must be in \[0, 1\), got 1"):
        smg(0.1, anchor_decay=1)


@pytest.mark.parametrize("decay", [0.0, 0.5])
@pytest.mark.parametrize("size", [2, 131_072])
def test_one_nan_gradient_is_gone_after_an_epoch(size, decay):
    optimizer, ones = (
        optax.chain(smg(1.0, 2, anchor_decay=decay), optax.zero_nans()),
        jnp.ones(size),
    )
    state, update, moves = optimizer.init(ones), jax.jit(optimizer.update), []
    for step in range(10):
        move, state = update(ones * (np.nan if step == 0 else 1), state)
        moves.append(float(move[0]))
    assert moves[2:] == [0, 0] + [-1] * 6


@pytest.mark.parametrize("weight", [0, jnp.zeros(())])
def test_a_nan_gradient_of_weight_zero_is_ignored(weight):
    optimizer = scale_by_smg(2)
    _, state = optimizer.update(jnp.float32(3), optimizer.init(0.0))
    _, state = optimizer.update(jnp.float32(np.nan), state, batch_weight=weight)
    assert_same_bits(state.anchor, np.float32(3))
