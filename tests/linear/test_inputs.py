import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from smg_jax import linear
from tests.helpers import assert_close, key

X, Y = np.array([[0.5, 0, 1], [2, 1, 0], [1, 0, 1], [3, 1, 0]]), ["a", "b", "a", "b"]


@pytest.fixture
def frame():
    import pandas as pd

    return pd.get_dummies(pd.DataFrame({"size": X[:, 0], "colour": list("rgrg")}))


def fit(X, y, **options):
    return linear.fit(X, y, **{"learning_rate": 0.3, "epochs": 3, "key": key()} | options)


@pytest.fixture(params=[fit, lambda X, y: linear.solve(X, y, l2=0.1)], ids=["fit", "solve"])
def train(request):
    return lambda X, y=Y: request.param(X, y).params


def test_mixed_frames_and_jax_sparse_arrays(train, frame):
    padded = sparse.BCOO.fromdense(jnp.asarray(X), nse=11)
    for form in frame, frame.convert_dtypes(), padded, sparse.BCSR.fromdense(jnp.asarray(X)):
        assert_close(train(form).margins(form), train(X).margins(X))


def test_a_frames_columns_are_read_by_name(train, frame):
    model = train(frame)
    np.testing.assert_array_equal(model.margins(frame.iloc[:, ::-1]), model.margins(X))
    with pytest.raises(ValueError, match=r"lacks \['size'\] and adds \['age'\]"):
        model.predict(frame.rename(columns={"size": "age"}))


@pytest.mark.parametrize("is_missing", [False, True])
def test_a_value_that_is_no_number_is_named(train, frame, is_missing):
    import pandas as pd

    with pytest.raises(ValueError, match=r"column 'odd' holds .* in row 1"):
        train(frame.assign(odd=[1, pd.NA if is_missing else "red", 2, 3]))


def test_a_missing_label_is_named(train):
    import pandas as pd

    for missing, container in itertools.product([None, np.nan, pd.NA], [list, pd.Series]):
        with pytest.raises(ValueError, match="row 2 is missing"):
            train(X, container(["a", "b", missing, "a"]))


def test_classes_hold_for_all_chunks():
    y, options = np.array(list("abcc")), {"loss": "softmax", "classes": list("cab"), "epochs": 30}
    first = fit(X[:2], y[:2], **options)
    second = fit(X[2:], y[2:], state=first.state, **options)
    assert first.params.classes == second.params.classes == ("a", "b", "c")
    assert first.params.predict(X[:2]).tolist() == ["a", "b"]
    assert second.params.predict(X[2:]).tolist() == ["c", "c"]
    with pytest.raises(ValueError, match=r"y\[2\] is c, which is not in classes"):
        fit(X, y, classes=["a", "b"])
