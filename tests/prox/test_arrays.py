"""Strengths, masks and bounds that are arrays or trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections

from smg_jax import fit, prox, smg
from tests import reference
from tests.helpers import assert_close, key

W = {"b": jnp.array(-3.0), "w": jnp.array([[3.0, -4.0], [0.6, 0.8]])}
FIRST_ROW = {"b": False, "w": np.array([[True], [False]])}
CASES = [
    (prox.l1({"b": 1, "w": np.array([0, 1.0])}), -2, [[3, -3], [0.6, 0]]),
    (prox.l1(1, mask=FIRST_ROW), -3, [[2, -3], [0.6, 0.8]]),
    (prox.l1(1, mask=lambda p: jax.tree.map(lambda x: x < 0, p)), -2, [[3, -3], [0.6, 0.8]]),
    (prox.elastic_net(0, {"b": 2, "w": jnp.array([0, 1])}), -1, [[3, -2], [0.6, 0.4]]),
    (
        prox.group_l2({"b": 0, "w": np.array([[5], [0.5]])}, 1, mask={"b": 0, "w": 1}),
        -3,
        [[0, 0], [0.3, 0.4]],
    ),
    (prox.projection(projections.projection_box, 0.0, 1.0), 0, [[1, 0], [0.6, 0.8]]),
    (
        prox.projection(projections.projection_box, lower={"b": -1, "w": 0.7}, upper=2),
        -1,
        [[2, 0.7], [0.7, 0.8]],
    ),
    (
        prox.projection(projections.projection_box, 0.0, 0.5, mask=FIRST_ROW),
        -3,
        [[0.5, 0], [0.6, 0.8]],
    ),
    (
        prox.projection(projections.projection_simplex, 8.0, mask=FIRST_ROW),
        -3,
        [[7.5, 0.5], [0.6, 0.8]],
    ),
]


@pytest.mark.parametrize(("operator", "b", "w"), CASES)
def test_closed_forms(operator, b, w):
    assert_close(jax.jit(operator)(W, 1.0), {"b": b, "w": np.array(w)})


def test_a_penalty_for_each_feature_is_a_lasso_on_scaled_columns():
    from sklearn.linear_model import Lasso

    P, strengths = reference.LeastSquares(60), np.array([0.001, 0.5, 0.004])
    expected = Lasso(1.0, fit_intercept=False, tol=1e-10).fit(P.X / strengths, P.y).coef_
    optimizer = smg(0.5, prox=prox.l1(strengths))
    result = fit(P.loss, P.start, P.data, optimizer, epochs=200, key=key(), batch_size=60)
    assert_close(result.params, expected / strengths, 1e-4)
    assert result.params[1] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.l1(np.array([1, -2.0])), "strength must be finite and at least 0, got -2"),
        (lambda: prox.l1(np.array([1, np.nan])), "got nan"),
        (lambda: prox.l1(np.ones(2)), r"strength has shape \(2,\).*to \(\).*a tree like params"),
        (lambda: prox.l1(1, mask={"w": True}), "mask must be an array, or a tree like params"),
        (lambda: prox.group_l2({"b": 0, "w": np.ones(2)}, None), r"shape \(2,\).*\(1, 1\)"),
    ],
)
def test_bad_arrays(make, message):
    with pytest.raises(ValueError, match=message):
        make()(W, 1.0)
