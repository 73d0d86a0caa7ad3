"""The three commands, from parsed arguments to output and files."""

import dataclasses
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from smg_jax._base.choices import BUNDLED_SET
from smg_jax._base.extras import require
from smg_jax.cli.compare import compare
from smg_jax.cli.files import check_writable, stream_at, write_together
from smg_jax.cli.inputs import Inputs, read_inputs, with_columns
from smg_jax.cli.model_file import encode_model, read_model
from smg_jax.cli.parser import SMG_OPTIONS, SOLVER_OPTIONS
from smg_jax.cli.program_cache import cached_programs
from smg_jax.cli.report import encode_figure, encode_results, print_table
from smg_jax.cli.settings import DEFAULT_RUN_L2, Settings
from smg_jax.cli.single import fit_best, score, solve
from smg_jax.cli.terminal import format_label, printable
from smg_jax.datasets.libsvm import parse_file
from smg_jax.datasets.limits import Limits


def run(args: Namespace) -> None:
    if args.out == "-" and args.command != "predict":
        raise ValueError(
            f"--out - is standard output, but {args.command} writes binary files. Give a name; "
            "for a pipe, fit takes /dev/stdout."
        )
    {"compare": run_compare, "fit": run_fit, "predict": run_predict}[args.command](args)


def run_compare(args: Namespace) -> None:
    require("sklearn", "matplotlib", "rich", "filelock")
    if args.l2 is None:
        args.l2 = DEFAULT_RUN_L2 if args.source is None else 0.0
    args.source = args.source or BUNDLED_SET
    settings = Settings(**{f.name: getattr(args, f.name) for f in dataclasses.fields(Settings)})
    paths = [Path(args.out, name) for name in ("results.json", "figure.png", "weights.npz")]
    inputs = _inputs(args, "logistic")
    check_writable(paths)
    with cached_programs():
        comparison = compare(inputs, settings)
    model = encode_model(inputs.saved(comparison.best_model()))
    contents = encode_results(comparison), encode_figure(comparison), model
    try:
        write_together(dict(zip(paths, contents, strict=True)))
    finally:
        print_table(comparison)  # On a full disk it is all that is left of the run.
    print(f"Wrote results.json, figure.png and weights.npz to {printable(args.out)}")


def run_fit(args: Namespace) -> None:
    require("sklearn", "filelock")
    args.l2, inputs = args.l2 or 0.0, _inputs(args, args.loss)
    _check_output(args.out, args.source, args.test)
    train, own = (solve, SOLVER_OPTIONS) if args.uses_solver else (fit_best, SMG_OPTIONS)
    options = {name: getattr(args, name) for name in ("loss", "l2", "fit_intercept", *own)}
    with cached_programs():
        model, summary = train(inputs, key=jax.random.key(args.seed), **options)
    write_together({Path(args.out): encode_model(inputs.saved(model))})
    parts = {"training": inputs.train, "test": inputs.test}
    scores = [f"{name} {score(model, part)}" for name, part in parts.items() if part is not None]
    report = sys.stdout if stream_at(Path(args.out)) is None else sys.stderr
    print(", ".join([summary, *scores]), f"Wrote {printable(args.out)}", sep="\n", file=report)


def run_predict(args: Namespace) -> None:
    model, index_base, width, columns = read_model(args.model)
    part = with_columns(parse_file(args.source, _limits(args)).columns(index_base, width), columns)
    is_to_file = args.out not in (None, "-")
    if is_to_file:
        _check_output(args.out, args.model, args.source)
    values = getattr(model, args.output)(part.X).reshape(len(part.y), -1)
    text = "".join(" ".join(map(format_label, row)) + "\n" for row in values.tolist())
    if args.output == "probabilities":
        classes = " ".join(map(format_label, model.classes or ()))
        print(f"the columns are the classes {classes}", file=sys.stderr)
    if is_to_file:
        write_together({Path(args.out): text.encode()})
    else:
        print(text, end="", flush=True)
    # Unlabelled files carry a dummy label, so an unknown one is no reason to refuse.
    if model.classes is None or np.isin(part.y, model.classes).all():
        print(score(model, part), file=sys.stderr)
    else:
        warnings.warn("No accuracy: the file has labels unknown to training.", stacklevel=1)


def _inputs(args: Namespace, loss: str) -> Inputs:
    return read_inputs(args.source, args.test, loss, args.index_base, _limits(args))


def _limits(args: Namespace) -> Limits:
    return Limits(args.max_index, args.max_line_bytes, args.max_bytes)


def _check_output(out: str, *inputs: str | None) -> None:
    if os.path.basename(out) == "":
        raise ValueError(f"--out needs a file, but got the folder {out!r}. Add the file's name.")
    if os.path.isfile(out) and any(_is_read_from(out, path) for path in inputs if path):
        raise ValueError(f"--out {out} would overwrite an input. Choose another name.")
    check_writable([Path(out)])


def _is_read_from(file: str, source: str) -> bool:
    """Also through a link, or through standard input that the shell has redirected."""
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
    except OSError:  # A named set has no file.
        return False
    return os.path.samestat(os.stat(file), read)
