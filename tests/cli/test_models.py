import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import FIXTURES, assert_close, key, orders_of
from tests.reference import dense_linear


@pytest.mark.parametrize("loss", ["logistic", "squared", "squared_hinge", "softmax"])
def test_fit_then_predict(command, files, loss):
    options = "--epochs 2 --learning-rate 0.1 1e-6 --l2 0.01 --fit-intercept --test test"
    out, _ = command("fit", "train", "--loss", loss, *options.split())
    assert out.startswith("Rate 0.1,")
    targets = {"squared": 5 + 2 * files.signs, "softmax": (files.signs + 1) // 2}
    orders = orders_of(key(), 2, 40, "fisher_yates")
    y = targets.get(loss, files.signs)
    weights, intercept, _, _ = dense_linear(files.X, y, loss, orders, 0.1, 0.5, 0.01, True)
    margins = files.X_test @ weights + intercept
    command("predict", "model.npz", "test", "--margins", "--out", "margins")
    assert_close(np.loadtxt("margins"), margins)
    printed, score = command("predict", "model.npz", "test")
    second = margins[:, 1] > margins[:, 0] if loss == "softmax" else margins > 0
    assert_close(np.loadtxt(printed.split()), margins if loss == "squared" else 3 + 4 * second)
    assert f"test {score}" in out


def test_the_index_base_is_stored_with_the_model(command):
    Path("train").write_text("1 0:1\n2 1:1\n1 2:1\n")
    Path("new").write_text("0 1:1\n0 2:1 8:1\n")
    command("fit", "train")
    out, err = command("predict", "model.npz", "new")
    assert out == "2\n1\n"
    assert "warning: new: dropped 1 feature(s)" in err
    assert "No accuracy" in err


def test_files_of_format_1_still_open(command):
    Path("new").write_text("7 1:1\n3 2:1\n")
    out, _ = command("predict", FIXTURES / "weights-v1.npz", "new", "--probabilities")
    # One epoch at rate 1 and β = 0.5 on those two examples gives the weights ±0.25.
    high = 1 / (1 + np.exp(-0.25))
    assert_close(np.loadtxt(out.splitlines()), np.array([[1 - high, high], [high, 1 - high]]))
    command("compare", "new", "--epochs", "1", "--seeds", "1", "--rates", "1", "--methods", "smg")
    old, new = (
        json.loads(p.read_text())
        for p in (FIXTURES / "results-v1.json", Path("results/results.json"))
    )
    assert old.keys() <= new.keys()
    assert old["settings"].items() <= new["settings"].items()
    for field, value in old["methods"]["smg"].items():
        assert new["methods"]["smg"][field] == pytest.approx(value)


def test_damaged_and_newer_models_are_refused(command):
    content = (FIXTURES / "weights-v1.npz").read_bytes()
    with np.load(FIXTURES / "weights-v1.npz") as archive:
        fields = dict(archive)
    Path("cut.npz").write_bytes(content[: len(content) // 2])
    np.savez("pickled.npz", **fields | {"weights": np.array([{}, {}])})
    np.savez("odd.npz", **fields | {"classes": np.arange(3)})
    np.save("array.npy", np.ones(2))
    for name in ("cut.npz", "pickled.npz", "odd.npz", "array.npy"):
        assert f"{name}: not a model file" in command("predict", name, "-", status=1)[1]
    np.savez("newer.npz", **fields | {"format_version": 2})
    assert "format version 2 is newer" in command("predict", "newer.npz", "-", status=1)[1]
