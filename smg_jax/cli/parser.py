"""The command's arguments."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from smg_jax import __version__
from smg_jax._checks import INT32_MAX
from smg_jax._choices import ORDERS
from smg_jax.cli import commands
from smg_jax.cli.settings import DEFAULT_RUN_L2, LABELS, Settings
from smg_jax.datasets.limits import DEFAULT_LIMITS
from smg_jax.datasets.named import BUNDLED, NAMES
from smg_jax.linear.losses import LOSSES


class UsageError(ValueError):
    """The arguments are wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")

    def option(self, *flags: str, help: str, **options: Any) -> None:
        default = options.get("default")
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        suffix = "" if default is None else f" (default: {shown})"
        self.add_argument(*flags, help=help + suffix, **options)


def _number(kind: type, low: float, below: float, expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if low <= kind(text) < below:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {expected}, got {text!r}")

    return parse


_COUNT = _number(int, 1, INT32_MAX, "a positive integer")
_SIZE = _number(int, 1, 2**63, "a positive integer")
_SEED = _number(int, 0, INT32_MAX, "an integer from 0 to 2**31 - 2")
_AMOUNT = _number(float, 0, 1e38, "a finite number of at least 0")
_BETA = _number(float, 0, 1, "in [0, 1)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="smg-jax", description="Shuffling Momentum Gradient on LIBSVM data.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="{compare,fit,predict}")
    for name, add_options, run, summary in (
        ("compare", _compare, commands.run_compare, "run the paper's experiment"),
        ("fit", _fit, commands.run_fit, "train and save one linear model"),
        ("predict", _predict, commands.run_predict, "apply a saved model to a file"),
    ):
        # Without abbreviations, a later option cannot break a script that uses one.
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=run)
        add_options(command)
        _limits(command)
    return parser


def _compare(parser: _Parser) -> None:
    paper, option = Settings(), parser.option
    sources = f"a LIBSVM file with two classes, - for standard input, or {', '.join(NAMES)}"
    default = f"{BUNDLED} with --l2 {DEFAULT_RUN_L2}"
    option("source", nargs="?", metavar="NAME_OR_FILE", help=f"{sources} (default: {default})")
    option("--out", metavar="DIR", default="results", help="where the three files go")
    _training(parser, paper.epochs, paper.order)
    option("--seeds", type=_COUNT, metavar="N", default=paper.seeds, help="repetitions")
    option("--methods", nargs="+", choices=LABELS, default=paper.methods, help="smg always runs")
    grid: dict[str, Any] = {"nargs": "+", "type": _AMOUNT, "metavar": "RATE"}
    option("--rates", **grid, default=paper.rates, help="the grid of all methods but Adam")
    option("--adam-rates", **grid, default=paper.adam_rates, help="Adam's grid")
    option("--batch-size", type=_COUNT, metavar="N", default=paper.batch_size, help="rows a step")
    option("--run-slow", action="store_true", help="run dense methods on very wide data too")


def _fit(parser: _Parser) -> None:
    option = parser.option
    option("source", metavar="FILE", help="a LIBSVM file, - for standard input, or a named set")
    option("--out", metavar="MODEL", default="model.npz", help="the model's file")
    _training(parser, 20, "fisher_yates")
    option("--loss", choices=LOSSES, default="logistic", help="squared is for regression")
    rates = "the best by training loss is kept (default: four, scaled to the data)"
    option("--learning-rate", nargs="+", type=_AMOUNT, metavar="RATE", help=rates)
    option("--fit-intercept", action="store_true", help="also learn an unpenalised intercept")


def _predict(parser: _Parser) -> None:
    parser.option("model", metavar="MODEL", help="a file that fit or compare wrote")
    parser.option("source", metavar="FILE", help="a LIBSVM file, or - for standard input")
    parser.option("--out", metavar="FILE", help="write here instead of standard output")
    outputs = parser.add_mutually_exclusive_group()
    for name in ("margins", "probabilities"):
        outputs.add_argument(
            f"--{name}", dest="output", action="store_const", const=name, help=f"print {name}"
        )
    parser.set_defaults(output="predict")


def _training(parser: _Parser, epochs: int, order: str) -> None:
    option = parser.option
    option("--test", metavar="FILE", help="a LIBSVM file to evaluate on")
    option("--epochs", type=_COUNT, metavar="N", default=epochs, help="passes over the data")
    option("--seed", type=_SEED, metavar="N", default=0, help="decides the shuffles")
    option("--beta", type=_BETA, default=Settings.beta, help="the anchor's share of a step")
    decay = "the old anchor's share of the new one; at least 2*beta - 1 keeps SMG stable"
    option("--anchor-decay", type=_BETA, default=Settings.anchor_decay, help=decay)
    option("--l2", type=_AMOUNT, help="the weight of the L2 penalty (default: 0)")
    option("--order", choices=ORDERS, default=order, help="how each epoch is shuffled")
    base = "the first feature's index (default: 0 if either file uses index 0)"
    option("--index-base", type=int, choices=(0, 1), help=base)


def _limits(parser: _Parser) -> None:
    for name, what in (
        ("max_index", "largest feature index"),
        ("max_line_bytes", "longest line"),
        ("max_bytes", "largest unpacked file"),
    ):
        flag, default = "--" + name.replace("_", "-"), getattr(DEFAULT_LIMITS, name)
        parser.option(flag, type=_SIZE, metavar="N", default=default, help=f"the {what} to accept")
