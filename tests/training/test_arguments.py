from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental import sparse

from smg_jax import ConvergenceWarning, fit, smg, sweep
from tests import reference
from tests.helpers import assert_same_bits, key

P = reference.LeastSquares(4)


def arguments(**changes):
    defaults = {"loss_fn": P.loss, "params": P.start, "data": P.data, "epochs": 2, "key": key()}
    return defaults | changes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epochs": 0}, "epochs must be a positive integer.*got 0"),
        ({"epochs": 2.5}, "epochs must be a positive integer"),
        ({"batch_size": -1}, "batch_size must be a positive integer"),
        ({"batch_size": True}, "batch_size must be a positive integer"),
        ({"data": (P.X, P.y[:3])}, r"data\[0\] has 4, data\[1\] has 3"),
        ({"data": (P.X[:0], P.y[:0])}, "data is empty"),
        ({"data": {}}, "data is empty"),
        ({"data": (P.X, 1.0)}, r"data\[1\] must be an array"),
        ({"params": np.zeros(3, np.int32)}, "dtype int32"),
        ({"params": 0}, "type int"),
        ({"loss_fn": lambda w, batch: batch[0] @ w}, r"real scalar, got float.. of shape \(1,\)"),
        ({"loss_fn": lambda w, batch: (w[0], {})}, "has_aux"),
        ({"has_aux": True}, r"must return \(loss, aux\)"),
        ({"order": "random"}, "order must be one of"),
        ({"order": [0, 1, 1, 3]}, "not a permutation of 0 to 3: it lacks 2"),
        ({"order": [[0, 1, 2, 3], [-1, 0, 1, 2]]}, r"order\[1\] is not a permutation"),
        ({"order": [0, 1, 2]}, r"shape \(4,\) or \(2, 4\)"),
        ({"order": [0.0, 1.0, 2.0, 3.0]}, "integer permutation"),
        ({"output": "first"}, "output must be one of"),
        ({"output_weights": [1, 2, 3]}, r"shape \(2,\)"),
        ({"output_weights": [1, -1]}, "got -1 at index 1"),
        ({"output_weights": [1, np.nan]}, "must be finite"),
        ({"output_weights": [0, 0]}, "all 0"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"metrics": lambda w, data: w[0]}, "must be a dict"),
        ({"metrics": lambda w, data: {"loss": w[0]}}, "history already has"),
        ({"optimizer": smg}, "must be an optax transformation"),
        ({"state": {"params": P.start}}, "template"),
        ({"mesh": 2}, "mesh must be"),
    ],
)
def test_fit_explains_wrong_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments(optimizer=smg(0.1)) | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": P.start[:2]}, r"state.params does not match.*shape \(3,\).*shape \(2,\)"),
        ({"params": P.start.astype(np.float16)}, "float16"),
        ({"optimizer": optax.adam(0.1)}, "state.opt_state does not match"),
        ({"output": "average"}, "state.average does not match"),
    ],
)
def test_a_state_from_another_run_is_refused(changes, message):
    state = fit(**arguments(optimizer=smg(0.1))).state
    with pytest.raises(ValueError, match=message):
        fit(**arguments(optimizer=smg(0.1), state=state) | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {}}, "missing.*learning_rate"),
        ({"grid": [0.1]}, "a list of dicts"),
        ({"grid": {"learning_rate": []}}, "non-empty list"),
        ({"grid": {"learning_rate": 0.1}}, "non-empty list"),
        ({"grid": {"rate": [0.1]}}, "Unknown grid key 'rate'.*learning_rate"),
        ({"grid": {"beta": [0.1]}}, "missing.*learning_rate"),
        ({"grid": {"learning_rate": [0.1, -1]}}, "learning_rate must be finite"),
        ({"grid": {"learning_rate": [0.1], "beta": [0.5, 1]}}, "beta must be in"),
        ({"grid": {"learning_rate": [optax.constant_schedule(1)]}}, "must hold numbers"),
        ({"seeds": 0}, "seeds must be a positive integer"),
        ({"make_optimizer": smg(0.1)}, "builds an optimizer"),
    ],
)
def test_sweep_explains_wrong_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        sweep(**arguments(make_optimizer=smg, grid={"learning_rate": [0.1]}) | changes)


def test_numpy_values_and_old_keys_are_accepted():
    plain = fit(**arguments(optimizer=smg(0.5), data=jax.device_put(P.data)))
    changes = {"epochs": np.int64(2), "batch_size": np.int32(1), "key": jax.random.PRNGKey(0)}
    assert_same_bits(fit(**arguments(optimizer=smg(np.float32(0.5)), **changes)), plain)


def test_the_epoch_counter_does_not_wrap():
    state = fit(**arguments(optimizer=smg(0.1))).state._replace(epoch=jnp.int32(2**31 - 2))
    assert fit(**arguments(optimizer=smg(0.1), state=state)).state.epoch == 2**31 - 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.full(4, 3_000_000_000), r"data\['x'\] holds 3000000000.*int32"),
        (lambda: np.full(4, 2**32, np.uint64), r"data\['x'\] holds 4294967296.*uint32"),
        (lambda: sparse.BCOO.fromdense(np.eye(4)), r"BCOO.*\.todense\(\)"),
        (lambda: scipy.sparse.eye(4, format="csr"), r"\.toarray\(\)"),
        (
            lambda: import_module("pandas").DataFrame({"a": [1], "town": ["x"]}),
            "column 'town' .* needs numbers",
        ),
        (
            lambda: import_module("pandas").Series([1], name="kind", dtype="category"),
            "column 'kind' of dtype category",
        ),
        (lambda: (np.ones(3) for _ in range(2)), "generator.*Data larger than memory"),
        (lambda: import_module("grain").MapDataset.range(4).batch(2), "Data larger than memory"),
    ],
)
def test_data_that_jax_would_mangle_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda w, batch: w**2, 1.0, {"x": make()}, smg(0.1), epochs=1, key=key())


def test_frames_and_series_are_arrays_by_position():
    import pandas as pd

    X = pd.DataFrame(
        {"size": [0.5, 1, 2, 0], "is_new": [True, False] * 2, "rooms": pd.array([1, 2, 3, 1])},
        index=[3, 1, 0, 2],
    )
    y = pd.Series([0, 1, 1, 0])  # Its index is in another order, and it stays whole numbers.

    def loss(w, batch):
        return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()

    def both(data):
        problem, options = (loss, np.zeros((3, 2), np.float32), data), {"epochs": 2, "key": key()}
        single = fit(*problem, smg(0.1), eval_data=data, **options)
        measured = {"eval_data": data, "metrics": lambda w, data: {"full": loss(w, data)}}
        runs = sweep(*problem, smg, {"learning_rate": [0.1]}, **measured, **options)
        return single.history, runs.history

    assert_same_bits(both((X, y)), both((X.to_numpy(float), y.to_numpy())))


def test_a_missing_value_in_a_frame_is_named():
    import pandas as pd

    y = pd.Series([1, None, 3], dtype="Int64")
    with pytest.warns(ConvergenceWarning, match="data holds NaN in row 1"):
        fit(lambda w, batch: ((w - batch) ** 2).mean(), 0.0, y, smg(0.1), epochs=1, key=key())


def test_a_line_search_is_refused_with_a_remedy_that_works():
    def run(optimizer):
        data = np.float32([1, 3])
        options = {"epochs": 20, "key": key(), "batch_size": 2}
        return fit(lambda w, b: ((w - b) ** 2).mean(), 0.0, data, optimizer, **options).params

    with pytest.raises(ValueError, match=r"needs 'grad' and 'value_fn'.*linesearch=None"):
        run(optax.lbfgs())
    assert float(run(optax.lbfgs(0.5, linesearch=None))) == pytest.approx(2, abs=1e-3)
