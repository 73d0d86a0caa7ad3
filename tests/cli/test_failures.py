import errno
import os
import select
import signal
import sys
import termios
from pathlib import Path

import pytest

from smg_jax.cli import commands, main
from tests.helpers import FIXTURES, finish, run_python, start_python

QUICK = "compare", "train", "--epochs", "1", "--seeds", "1", "--methods", "smg"


def snapshot():
    return {path.name: path.read_bytes() for path in Path("results").iterdir()}


@pytest.fixture
def earlier(files):
    Path("results").mkdir()
    for name in ("results.json", "figure.png", "weights.npz"):
        Path("results", name).write_text("earlier")
    return snapshot()


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        ("", 2, "required"),
        ("compare --epochs 0", 2, "--epochs: must be a positive integer, got '0'"),
        ("compare --beta 1", 2, "must be in [0, 1)"),
        ("compare --rates nan", 2, "finite"),
        ("compare --order best", 2, "invalid choice"),
        ("compare absent", 1, "absent: no such file, nor one of the named sets"),
        ("compare .", 1, "Is a directory"),
        ("compare train --test absent", 1, "absent: No such file"),
        ("compare w8a --test test", 1, "has its own test part"),
        ("compare - --test -", 1, "Only one"),
        ("compare one", 1, "one: Every label is 1.0, one class only"),
        ("compare three", 1, "three: The logistic loss needs two classes"),
        ("compare three", 1, "run 'smg-jax fit' with --loss softmax"),
        ("compare breast_cancer --max-index 3", 1, "--max-index"),
        ("fit train --l1 1 --epochs 20", 2, "--l1 is an option of the solver, but --epochs"),
        ("fit train --class-weight 3", 2, "LABEL:WEIGHT such as 1:5, got '3'"),
        ("fit huge", 1, "huge, line 2: the value 1e+300 is too large"),
        ("compare bare", 1, "no line has a feature"),
        ("compare train --test three", 1, "three, line 3: the label 4 is unknown to training"),
        ("compare train --max-index 3", 1, "--max-index"),
        ("compare train --out test/sub", 1, "Cannot write to the folder"),
        ("fit train --out .", 1, "not a regular file"),
        ("fit train --out folder/", 1, "got the folder 'folder/'"),
        ("fit train --out -", 1, "writes binary files"),
        ("compare train --out -", 1, "writes binary files"),
        ("fit train --out train", 1, "would overwrite an input"),
        ("predict train test", 1, "train: not a model file"),
    ],
)
def test_a_users_error_is_one_line_before_training(
    command, files, monkeypatch, args, status, message
):
    Path("huge").write_text("1 1:1\n2 1:1e300")
    for name, text in {"one": "1 1:1", "three": "3 1:1\n\n4 1:1\n7 1:1", "bare": "1\n2"}.items():
        Path(name).write_text(text)
    for name in ("compare", "fit_best", "solve"):
        monkeypatch.setattr(commands, name, lambda *_, **__: pytest.fail("it began to train"))
    out, err = command(*args.split(), status=status)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_divergence_is_one_line(command, files):
    _, err = command("fit", "train", "--loss", "squared", "--learning-rate", "1e9", status=1)
    assert "diverged, even at the rate 1e+09" in err


@pytest.mark.parametrize("args", ["--help", "fit --help", "--version", "fit --l1 -1"])
def test_help_and_usage_errors_import_nothing_heavy(args):
    status = 2 * args.endswith("-1")
    _, imports = run_python("-X", "importtime", "-m", "smg_jax", *args.split(), status=status)
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"jax", "sklearn", "numpy", "tqdm"}


def test_a_missing_extra_says_how_to_install_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert 'pip install ".[experiments]"' in command("compare", status=1)[1]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), 1, "No space left"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failure_in_the_last_file_keeps_all_earlier_ones(
    command, earlier, monkeypatch, fault, status, message
):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise fault

    monkeypatch.setattr(os, "fsync", fsync)
    out, err = command(*QUICK, status=status)
    assert message in err
    assert "SMG" in out
    assert snapshot() == earlier


def test_sigterm_leaves_no_partial_file(earlier, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        main(["fit", "train", "--l2", "0.1", "--out", "results/weights.npz"])
    assert snapshot() == earlier
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("mode", ["w", "a"])
def test_a_stream_is_written_where_it_stands(command, mode):
    Path("new").write_text("7 1:1\n")
    with open("log", mode, buffering=1) as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write("before\n")
        command("predict", FIXTURES / "weights-v1.npz", "new", "--out", "link")
        log.write("after\n")
    assert Path("log").read_text() == "before\n7\nafter\n"
    command("predict", FIXTURES / "weights-v1.npz", "new", "--out", os.devnull)


def test_a_model_on_standard_output_is_not_mixed_with_the_report(command, files):
    with open("piped.npz", "ab") as file:
        args = "-m", "smg_jax", "fit", "train", "--l2", "0.1", "--out", "/dev/stdout"
        assert "Converged" in run_python(*args, stdout=file)[1]
        assert os.path.samestat(os.fstat(file.fileno()), os.stat("piped.npz"))
    assert len(command("predict", "piped.npz", "test")[0].split()) == 20


def test_a_terminal_shows_progress_and_ctrl_c_ends_training(earlier):
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    # A background job inherits an ignored SIGINT, so the usual handler is put back first.
    script = "import runpy, signal; signal.signal(2, signal.default_int_handler); "
    args = "-c", script + "runpy.run_module('smg_jax', run_name='__main__')", "compare", "train"
    process = start_python(*args, "--epochs", "1000000", stderr=theirs, env={"TERM": "xterm"})
    try:
        shown = b""
        while b"SMG" not in shown and select.select([ours], [], [], 60)[0]:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown and select.select([ours], [], [], 60)[0]:
            shown += os.read(ours, 4096)
        finish(process, 130, timeout=60)
    finally:
        process.kill()
        os.close(ours), os.close(theirs)
    assert b"0%" in shown
    assert b"Traceback" not in shown
    assert snapshot() == earlier


def test_a_closed_pipe_is_no_error_message():
    Path("new").write_text("7 1:1\n")
    read_end, write_end = os.pipe()
    os.close(read_end)
    args = "-m", "smg_jax", "predict", FIXTURES / "weights-v1.npz", "new"
    assert run_python(*args, stdout=write_end, status=141)[1] == ""
    os.close(write_end)


@pytest.mark.parametrize("args", ["predict model - --out train", "fit - --out train"])
def test_a_file_on_standard_input_is_not_replaced(command, files, monkeypatch, args):
    command("fit", "train", "--out", "model")
    before = Path("train").read_bytes()
    with open("train") as redirected:
        monkeypatch.setattr("sys.stdin", redirected)
        assert "would overwrite an input" in command(*args.split(), status=1)[1]
    assert Path("train").read_bytes() == before
