"""Data as users hold it: in float64, and in the frames of pandas, polars and pyarrow."""

import importlib

import jax
import numpy as np
import pytest

from smg_jax import fit, linear, smg
from tests.helpers import assert_close, assert_same_bits, key

RNG = np.random.default_rng(0)
TIMES = 1.7e9 + 60 * RNG.random(2000)
COLUMNS = {"size": [0.5, 1, 2, 0], "is_new": [True, False] * 2, "rooms": [1, 2, 3, 1]}
X, Y = np.column_stack(list(COLUMNS.values())), np.array([1.0, 0, 2, 1])


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def frame(request):
    library = importlib.import_module(request.param)
    return library.table if request.param == "pyarrow" else library.DataFrame


def accepts(data, **options):
    options |= {"epochs": 1, "key": key(), "batch_size": 1000}
    return fit(lambda w, _: w**2, 1.0, data, smg(0.1), **options).epochs_run == 1


def test_a_frame_trains_as_its_array_does(frame):
    def history(data, eval_data):
        def loss(w, batch):
            return ((batch[0] @ w - batch[1]) ** 2).mean()

        options = {"epochs": 2, "key": key(), "eval_data": eval_data}
        return fit(loss, np.zeros(3), data, smg(0.01), **options).history

    series, backwards = frame({"y": Y})["y"], frame(dict(reversed(COLUMNS.items())))
    assert_same_bits(
        history((frame(COLUMNS), series), (backwards, series)), history((X, Y), (X, Y))
    )


def test_a_model_reads_a_frame_by_name(frame):
    model = linear.solve(frame(COLUMNS), Y, loss="squared", l2=0.1).params
    assert model.feature_names == tuple(COLUMNS)
    assert_close(model.predict(frame(dict(reversed(COLUMNS.items())))), model.predict(X))


@pytest.mark.parametrize("odd", [["1", "2"] * 2, np.arange(4).astype("datetime64[ns]")])
def test_a_column_that_holds_no_numbers_is_named(frame, odd):
    with pytest.raises(ValueError, match=r"In data, the column 'odd' holds"):
        accepts(frame(COLUMNS | {"odd": odd}))


def test_pandas_may_repeat_a_name_and_have_sparse_columns():
    import pandas as pd

    assert accepts(pd.DataFrame(X, columns=["a", "a", 3]))
    assert accepts(pd.get_dummies(pd.DataFrame({"x": Y, "colour": list("rgrg")}), sparse=True))


@pytest.mark.parametrize(
    "column",
    [
        TIMES,
        np.where(RNG.random(2000) < 0.1, 0, TIMES),
        np.where(RNG.random(2000) < 0.6, np.nan, TIMES),
        1.7e9 + (RNG.random(2000) < 0.1),
        -1 - 1e-8 * np.arange(2000) / 2000,
    ],
)
def test_a_column_that_float32_would_destroy_is_refused(column):
    data = {"x": np.column_stack([RNG.normal(size=2000), column])}
    with pytest.raises(ValueError, match=r"data\['x'\] in its column '1'.*offset.*jax_enable_x64"):
        accepts(data)
    with pytest.raises(ValueError, match="eval_data has values"):
        accepts(Y, eval_data=column)
    assert accepts(column.astype("f4"))
    with jax.enable_x64():
        assert accepts(data)


def test_so_are_a_frames_integers_beside_floats(frame):
    with pytest.raises(ValueError, match=r"column 'id'.* 4 distinct ones would become 1"):
        accepts(frame(COLUMNS | {"id": 1_700_000_000 + np.arange(4)}))


def test_ordinary_float64_passes():
    columns = [
        RNG.normal(size=2000),
        RNG.integers(1990, 2030, 2000),
        np.full(2000, 0.1),
        np.where(RNG.random(2000) < 0.5, 0.1 + 0.2, 0.3),
        1.7e9 + 3e7 * RNG.random(2000),
        40.7 + 0.01 * RNG.normal(size=2000),
        np.exp(-200 * RNG.random(2000)),
        2.0**23 + RNG.integers(3, size=2000),
    ]
    assert accepts(np.column_stack(columns))
