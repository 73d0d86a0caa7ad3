import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import sparse

from smg_jax import linear
from tests.helpers import assert_close, key

FRAME = pd.get_dummies(pd.DataFrame({"size": [0.5, 2, 1, 3], "colour": list("rgrg")}))
X, Y = FRAME.to_numpy(float), ["a", "b", "a", "b"]


def fit(X, y, **options):
    return linear.fit(X, y, **{"learning_rate": 0.3, "epochs": 3, "key": key()} | options)


@pytest.fixture(params=[fit, lambda X, y: linear.solve(X, y, l2=0.1)], ids=["fit", "solve"])
def train(request):
    return lambda X, y=Y: request.param(X, y).params


def test_mixed_frames_and_jax_sparse_arrays(train):
    padded = sparse.BCOO.fromdense(jnp.asarray(X), nse=11)
    for form in FRAME, FRAME.convert_dtypes(), padded, sparse.BCSR.fromdense(jnp.asarray(X)):
        assert_close(train(form).margins(form), train(X).margins(X))


def test_a_frames_columns_are_read_by_name(train):
    model = train(FRAME)
    np.testing.assert_array_equal(model.margins(FRAME.iloc[:, ::-1]), model.margins(X))
    with pytest.raises(ValueError, match=r"lacks \['size'\] and adds \['age'\]"):
        model.predict(FRAME.rename(columns={"size": "age"}))


@pytest.mark.parametrize("odd", ["red", pd.NA])
def test_a_value_that_is_no_number_is_named(train, odd):
    with pytest.raises(ValueError, match=r"column 'odd' holds .* in row 1"):
        train(FRAME.assign(odd=[1, odd, 2, 3]))


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
@pytest.mark.parametrize("container", [list, pd.Series])
def test_a_missing_label_is_named(train, missing, container):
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
