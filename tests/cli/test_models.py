import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from tests.helpers import (
    FIXTURES,
    assert_close,
    key,
    logistic_regression,
    orders_of,
    run_page,
    run_python,
)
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
    command("fit", "train", "--l2", "0.1")
    out, err = command("predict", "model.npz", "new")
    assert out == "2\n1\n"
    assert "warning: new: dropped 1 feature(s)" in err
    assert "No accuracy" in err


def test_files_of_format_1_still_open(command):
    Path("new").write_text("7 1:1\n3 2:1\n")
    out, err = command("predict", FIXTURES / "weights-v1.npz", "new", "--probabilities")
    assert "the columns are the classes 3 7" in err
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
    np.savez("newer.npz", **fields | {"format_version": 3})
    assert "format version 3 is newer" in command("predict", "newer.npz", "-", status=1)[1]


@pytest.mark.parametrize(
    ("name", "loss", "accuracy"),
    [("australian", 0.333, 0.862), ("german.numer", 0.472, 0.776), ("a9a", 0.323, 0.849)],
)
def test_the_solver_reaches_the_optimum(command, real_data, name, loss, accuracy):
    out, err = command("fit", real_data(name), "--no-fit-intercept")
    found = re.match(r"Converged .* loss (\S+), training accuracy (\S+)", out).groups()
    assert (list(map(float, found)), err) == (pytest.approx([loss, accuracy], abs=5e-4), "")


def test_smg_says_when_it_ends_far_from_the_optimum(command, files):
    common = "fit", "train", "--l2", "0.01", "--learning-rate"
    assert "far from the optimum" in command(*common, "1e-4")[1]
    assert command(*common, "0.3", "--epochs", "100")[1] == ""


@pytest.mark.parametrize(
    ("flags", "weights"), [("balanced", "balanced"), ("-1:4 3:2", {-1: 4, 3: 2})]
)
def test_class_weights_and_l1(command, files, flags, weights):
    from sklearn.datasets import dump_svmlight_file
    from sklearn.utils.class_weight import compute_sample_weight

    y = np.where(files.signs > 0, 3, -1)
    dump_svmlight_file(files.X, y, "train", zero_based=False)
    options = "--no-fit-intercept --l1 0.01 --l2 0.01 --tol 1e-10 --class-weight " + flags
    out, _ = command("fit", "train", *options.split())
    total = compute_sample_weight(weights, y).sum()
    peer = logistic_regression(
        0.02 * total, l1_ratio=0.5, solver="saga", fit_intercept=False, class_weight=weights
    ).fit(files.X, y)
    with np.load("model.npz") as model:
        assert_close(model["weights"], peer.coef_[0], 1e-3)
    assert f"{np.count_nonzero(peer.coef_)} non-zero weights" in out
    assert "the label 5, which no" in command("fit", "train", "--class-weight", "5:1", status=1)[1]


def test_the_solver_says_when_it_does_not_converge(command, files):
    out, err = command("fit", "train", "--l2", "1e-4", "--max-epochs", "2")
    assert out.startswith("Not converged after 2 epochs")
    assert re.fullmatch(r"smg-jax: warning: .*--max-epochs.*--l2.*\n", err)


def test_the_intercept_is_fitted_unless_it_is_turned_off(command):
    from sklearn.datasets import dump_svmlight_file

    x = np.random.default_rng(0).normal(size=(200, 1))
    dump_svmlight_file(x, 2 * x.ravel() + 5, "train", zero_based=False)
    for flags, expected in ((), 5), (["--no-fit-intercept"], 0):
        assert command("fit", "train", "--loss", "squared", *flags)[1] == ""
        with np.load("model.npz") as model:
            assert model["intercept"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "text", ["a,b,y\n1,0,7\n", "\ufeff1;0;yes\r\n", "1\t0\t7\n", "a\tb\n1\t0\n"]
)
def test_a_csv_file_is_refused_with_a_pointer_to_a_sample_that_converts_it(command, text):
    Path("table").write_bytes(text.encode())
    assert "'From CSV' of docs/data.md" in command("fit", "table", status=1)[1]
    run_page("docs/data.md#From CSV")
    command("fit", "table.svm", "--l2", "0.1")
    assert command("predict", "model.npz", "table.svm")[0] == "1\n0\n"


def test_a_softmax_model_with_hashed_indices_is_saved_without_its_zeros(command):
    labels = np.arange(100) % 50
    Path("train").write_text("".join(f"{y} {2**24 - 7 * y}:1\n" for y in labels))
    command("fit", "train", "--loss", "softmax", "--l2", "1e-3")
    with np.load("model.npz") as archive:
        assert (archive["format_version"], archive["width"]) == (2, 2**24)
        assert archive["weights"].shape == (50, 50)
        assert archive["columns"].tolist() == sorted(2**24 - 1 - 7 * np.arange(50))
    Path("new").write_text(f"3 5:9 {2**24 - 21}:1\n8 {2**24 - 56}:1 {2**24 - 1}:9 {2**25}:1\n")
    assert command("predict", "model.npz", "new")[0] == "3\n8\n"


def test_a_model_is_saved_without_its_zeros_if_memory_is_short(command, files, monkeypatch):
    def predictions():
        command("fit", "train", "--l2", "0.1")
        return command("predict", "model.npz", "test", "--margins")[0]

    def fail(*_):
        raise MemoryError

    expected = predictions()
    monkeypatch.setattr("smg_jax.cli.model_file.SavedModel.widened", fail)
    assert_close(*(np.array(text.split(), float) for text in (predictions(), expected)), 1e-12)


def test_out_follows_a_link_and_keeps_the_mode(command, files):
    real, link = Path("kept/real.npz"), Path("link.npz")
    real.parent.mkdir()
    real.touch(0o600)
    link.symlink_to(real)
    command("fit", "train", "--l2", "0.1", "--out", link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert command("predict", real, "test", "--out", "-") == command("predict", link, "test")
    assert not Path("-").exists()


@pytest.fixture
def _without_the_suites_cache():
    """The command leaves a user's own cache alone, and then keeps none."""
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.mark.usefixtures("_without_the_suites_cache")
def test_the_program_cache_drops_its_oldest_entries(command, files):
    jax.clear_caches()
    folder = Path("cache/programs")
    folder.mkdir(parents=True)
    for age in 1, 2, 3:
        with open(folder / f"{age}-cache", "wb") as entry:
            entry.truncate(30 << 20)
        (folder / f"{age}-atime").write_bytes((9 - age).to_bytes(8, "little"))
    (folder / "4-cache").write_text("It has no time stamp.")
    command("fit", "train", "--epochs", "1")
    assert {entry.name for entry in folder.glob("?-cache")} == {"1-cache", "2-cache"}


def test_a_second_run_finds_its_programs_in_the_cache(files, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    args = "-m", "smg_jax", "fit", "train", "--epochs", "200", "--l2"
    listen = "import jax; jax.monitoring.register_event_listener(lambda name, **_: print(name))"
    run = "import runpy; runpy.run_module('smg_jax', run_name='__main__')"
    script = "-c", f"{listen}; {run}", *args[2:]
    assert "cache_misses" in run_python(*script, "0.1")[0]
    events, errors = run_python(*script, "0.2")
    assert ("cache_hits" in events, "cache_misses" in events, errors) == (True, False, "")
    for program in Path("cache/programs").iterdir():
        program.write_bytes(program.read_bytes()[:100])
    assert run_python(*args, "0.1")[1] == ""
    assert run_python(*args, "0.1", env={"SMG_JAX_CACHE": "train"})[1] == ""
