import json
from pathlib import Path

import jax
import numpy as np
import pytest

from smg_jax import fit, smg
from smg_jax.cli import main, report, trainer
from tests import reference
from tests.helpers import assert_close, key, on_cpu, orders_of


def results():
    return json.loads(Path("results/results.json").read_text())


def gradient_of(files, l2):
    def gradient(w, batch):
        X, signs = files.X[batch], files.signs[batch]
        return X.T @ (-signs / (1 + np.exp(signs * (X @ w)))) / len(batch) + l2 * w

    return gradient


def objective(files, w, l2):
    return np.logaddexp(0, -files.signs * (files.X @ w)).mean() + l2 / 2 * w @ w


@pytest.mark.parametrize(("is_large", "batch_size"), [(False, 1), (True, 1), (True, 7)])
def test_curves_equal_numpy_on_every_path(command, files, monkeypatch, is_large, batch_size):
    if is_large:
        monkeypatch.setattr(trainer, "_DENSE_ENTRIES", 0)
    options = "--epochs 3 --seeds 1 --l2 0.01 --beta 0.7 --anchor-decay 0.5"
    options += " --rates 0.3 0.001 --methods sgd nasg"
    command("compare", "train", "--test", "test", "--batch-size", batch_size, *options.split())
    found = results()["methods"]
    problem = gradient_of(files, 0.01), np.zeros(12), orders_of(key(), 3, 40), 0.3
    for method, beta in (("sgd", 0), ("smg", 0.7)):
        ends = reference.algorithm_1(*problem, beta, batch_size, decay=0.5)[0][1:]
        assert found[method]["learning_rate"] == 0.3
        assert found[method]["train_loss"] == pytest.approx(
            [objective(files, w, 0.01) for w in ends]
        )
        correct = np.where(ends @ files.X_test.T > 0, 1, -1) == files.test_signs
        assert found[method]["test_accuracy"] == correct.mean(axis=1).tolist()
    x, _ = reference.nasg(*problem, batch_size)
    assert found["nasg"]["train_loss"][-1] == pytest.approx(objective(files, x, 0.01))
    with np.load("results/weights.npz", allow_pickle=False) as saved:
        assert_close(saved["weights"], ends[-1])
    predictions, _ = command("predict", "results/weights.npz", "test")
    assert predictions.split() == np.where(files.X_test @ ends[-1] > 0, "7", "3").tolist()


@pytest.mark.parametrize("is_large", [False, True])
def test_a_balanced_order(command, files, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(trainer, "_DENSE_ENTRIES", 0)
    options = "--epochs 3 --seeds 1 --l2 0.01 --rates 0.3 --methods smg --order balanced"
    out, _ = command("compare", "train", *options.split())
    with np.load("results/weights.npz") as saved:
        found = saved["weights"]

    def loss(w, batch):
        return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + 0.005 * w @ w

    problem = loss, np.zeros(12), (files.X, files.signs), smg(0.3)
    assert_close(found, fit(*problem, epochs=3, key=key(), order="balanced").params)
    assert "balanced order (not the paper's)" in out
    assert results()["settings"]["order"] == "balanced"


def assert_the_figure_shows(found, picture):
    """Its lines have the numbers of results.json, and the file shows each method's colour."""
    from matplotlib.colors import to_rgb
    from matplotlib.image import imread

    loss, gap, accuracy = ([line.get_ydata() for line in panel.lines] for panel in picture.axes)
    methods = found["methods"]
    np.testing.assert_allclose(loss, [curves["train_loss"] for curves in methods.values()])
    np.testing.assert_allclose(accuracy, [curves["test_accuracy"] for curves in methods.values()])
    np.testing.assert_allclose(
        np.array(gap)[:, :50], np.array(loss)[:, :50] - found["reference_loss"]
    )
    assert picture.axes[1].get_yscale() == "log"
    labels = [text.get_text() for text in picture.axes[0].get_legend().texts]
    assert labels[0] == f"SMG, rate {methods['smg']['learning_rate']:g}"
    assert labels[-1] == "adaptive_smg (not the paper's)"
    pixels = imread("results/figure.png")[..., :3]
    for method, line in zip(methods, picture.axes[1].lines, strict=True):
        assert line.get_color() == report.COLOURS[method]
        middle = np.array_split(pixels, 3, axis=1)[1]
        assert (np.abs(middle - to_rgb(line.get_color())).max(axis=-1) < 0.02).sum() > 50


def test_without_arguments_it_runs_offline_and_quietly(command, monkeypatch):
    drawn, draw = [], report.draw
    monkeypatch.setattr(report, "draw", lambda result: drawn.append(draw(result)) or drawn[0])
    out, err = command("compare")
    found = results()
    assert (found["format_version"], list(found["methods"])) == (
        1,
        ["smg", "sgd", "sgdm", "adam", "adaptive"],
    )
    assert found["reference_loss"] > 0.01
    for method, gap in {"smg": 2e-5, "adaptive": 6e-5}.items():
        assert found["methods"][method]["train_loss"][-1] - found["reference_loss"] < gap
    assert "not the paper's" in out
    for curves in found["methods"].values():
        assert len(curves["train_loss"]) == 100
        assert curves["test_accuracy"][-1] > 0.93
        assert f"{curves['train_loss'][-1]:.6f}" in out
    assert_the_figure_shows(found, *drawn)
    assert err == ""
    assert "\x1b" not in out


def test_adaptive_smg_can_be_compared(capsys):
    assert main(["compare", "--methods", "adaptive", "adam", "--epochs", "20", "--seeds", "1"]) == 0
    methods = results()["methods"]
    assert methods["adaptive"]["train_loss"][-1] < methods["adam"]["train_loss"][-1]
    assert "adaptive is adaptive_smg, which is not the paper's" in capsys.readouterr().out


@on_cpu
def test_the_papers_w8a_result_for_smg(command, real_data):
    real_data("w8a"), real_data("w8a.t")
    command("compare", "w8a", "--methods", "smg", "--rates", "0.1", "--seeds", "1")
    found = results()
    # From an independent float64 implementation, whose seeds scatter by 2e-4.
    assert found["methods"]["smg"]["train_loss"][-1] == pytest.approx(0.11153, abs=6e-4)
    assert found["methods"]["smg"]["test_accuracy"][-1] == pytest.approx(0.985, abs=1e-3)
    assert found["reference_loss"] == pytest.approx(0.110811, abs=1e-6)


@pytest.mark.usefixtures("optimised")
def test_a_very_wide_file_skips_the_dense_methods(command):
    columns = np.random.default_rng(0).permutation(1_000_000)[:100_000].reshape(20_000, 5) + 1
    lines = (f"{i % 2} " + " ".join(f"{j}:1" for j in sorted(row)) for i, row in enumerate(columns))
    Path("wide").write_text("\n".join(lines))
    out, _ = command("compare", "wide", "--epochs", "2", "--seeds", "1")
    assert (list(results()["methods"]), list(results()["skipped"])) == (
        ["smg", "sgd"],
        ["sgdm", "adam", "adaptive"],
    )
    assert "Adam skipped: it updates all 100,000 weights" in out
    assert "training accuracy" in out
    assert results()["methods"]["smg"]["test_accuracy"][-1] == 1


def test_a_name_stays_plain_text_and_a_diverged_method_is_noted(command, files):
    name = r"[bold]$\x^$ 数据.txt"
    Path("train").rename(name)
    options = "--epochs 1 --seeds 1 --l2 1 --methods adam --adam-rates 1e30"
    out, err = command("compare", name, *options.split())
    assert out.startswith(f"{name}: 40 examples")
    assert "Adam skipped: it diverged" in out
    assert "lower --adam-rates" in out
    assert (results()["settings"]["dataset"], err) == (name, "")


def test_each_warning_names_its_method(command, files):
    _, errors = command("compare", "train", "--epochs", 2, "--beta", 0.9, "--methods", "smg")
    assert "warning: SMG: With beta=0.9" in errors
    options = "--methods", "adam", "--adam-rates", 1e4
    assert "warning: Adam: No config" in command("compare", "train", "--epochs", 2, *options)[1]
