"""The command's arguments."""

import argparse
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from smg_jax import __version__
from smg_jax._base.choices import (
    BALANCED,
    BUNDLED_SET,
    INT32_MAX,
    LOSS_NAMES,
    MAX_BYTES,
    MAX_EPOCHS,
    MAX_INDEX,
    MAX_LINE_BYTES,
    ORDERS,
    SET_NAMES,
    TOLERANCE,
)
from smg_jax.cli.settings import DEFAULT_RUN_L2, LABELS, Settings

# The two ways in which `fit` trains: each one's own options, and their defaults.
SOLVER_OPTIONS = {"l1": 0.0, "tol": TOLERANCE, "max_epochs": MAX_EPOCHS, "class_weight": None}
SMG_OPTIONS = {
    "learning_rate": None,
    "epochs": 20,
    "beta": Settings.beta,
    "anchor_decay": Settings.anchor_decay,
    "order": "fisher_yates",
}


class UsageError(ValueError):
    """The arguments are wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def _option(group: Any, flag: str, *, help: str, **options: Any) -> None:
    default = options.get("default")
    shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
    group.add_argument(flag, help=help + f" (default: {shown})" * (default is not None), **options)


class _Given(argparse.Action):
    """Notes that the option was given, even at its default."""

    def __call__(self, parser: Any, args: Any, values: Any, flag: str | None = None) -> None:
        setattr(args, self.dest, values)
        args.given = {**args.given, self.dest: flag}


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


def _class_weight(text: str) -> str | tuple[float, float]:
    try:
        label, _, weight = text.partition(":")
        return text if text == "balanced" else (float(label), _AMOUNT(weight))
    except (ValueError, argparse.ArgumentTypeError):
        message = f"must be balanced, or LABEL:WEIGHT such as 1:5, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="smg-jax", description="Shuffling Momentum Gradient on LIBSVM data.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="{compare,fit,predict}")
    for name, add_options, summary in (
        ("compare", _compare, "run the paper's experiment"),
        ("fit", _fit, "train and save one linear model"),
        ("predict", _predict, "apply a saved model to a file"),
    ):
        # Without abbreviations, a later option cannot break a script that uses one.
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=name, given={})
        add_options(command)
        _limits(command)
    # Without a space before it, argparse would take a class weight such as -1:5 for an option.
    args = parser.parse_args([re.sub(r"^(?=-[\d.]+:)", " ", word) for word in argv])
    smg, solver = (
        [args.given[n] for n in own if n in args.given] for own in (SMG_OPTIONS, SOLVER_OPTIONS)
    )
    if smg and solver:
        raise UsageError(
            f"{solver[0]} is an option of the solver, but {smg[0]} asks for SMG. Leave one out; "
            "the solver's limit is --max-epochs."
        )
    args.uses_solver = not smg
    return args


def _compare(parser: _Parser) -> None:
    paper, option = Settings(), functools.partial(_option, parser)
    sources = f"a LIBSVM file with two classes, - for standard input, or {', '.join(SET_NAMES)}"
    default = f"{BUNDLED_SET} with --l2 {DEFAULT_RUN_L2}"
    option("source", nargs="?", metavar="NAME_OR_FILE", help=f"{sources} (default: {default})")
    option("--out", metavar="DIR", default="results", help="where the three files go")
    _training(option)
    _smg(option, vars(paper), (*ORDERS, BALANCED))
    option("--seeds", type=_COUNT, metavar="N", default=paper.seeds, help="repetitions")
    option("--methods", nargs="+", choices=LABELS, default=paper.methods, help="smg always runs")
    grid: dict[str, Any] = {"nargs": "+", "type": _AMOUNT, "metavar": "RATE"}
    option("--rates", **grid, default=paper.rates, help="the grid of all methods but Adam")
    option("--adam-rates", **grid, default=paper.adam_rates, help="Adam's grid")
    option("--batch-size", type=_COUNT, metavar="N", default=paper.batch_size, help="rows a step")
    option("--run-slow", action="store_true", help="run dense methods on very wide data too")


def _fit(parser: _Parser) -> None:
    option = functools.partial(_option, parser)
    option("source", metavar="FILE", help="a LIBSVM file, - for standard input, or a named set")
    option("--out", metavar="MODEL", default="model.npz", help="the model's file")
    _training(option)
    option("--loss", choices=LOSS_NAMES, default="logistic", help="squared is for regression")
    switch = argparse.BooleanOptionalAction
    option("--fit-intercept", action=switch, default=True, help="learn an unpenalised intercept")

    group, defaults = parser.add_argument_group("the solver, which needs no tuning"), SOLVER_OPTIONS
    option = functools.partial(_option, group, action=_Given)
    option("--l1", type=_AMOUNT, default=defaults["l1"], help="the weight of the L1 penalty")
    option("--tol", type=_AMOUNT, default=defaults["tol"], help="the relative gap at which to stop")
    limit = defaults["max_epochs"]
    option("--max-epochs", type=_COUNT, metavar="N", default=limit, help="when to give up")
    weights = "balanced, or pairs such as 1:5; other classes have weight 1"
    option("--class-weight", nargs="+", type=_class_weight, metavar="LABEL:WEIGHT", help=weights)

    group = parser.add_argument_group("SMG, which any of these selects instead")
    option = functools.partial(_option, group, action=_Given)
    rates = "the best by training loss is kept (default: four, scaled to the data)"
    option("--learning-rate", nargs="+", type=_AMOUNT, metavar="RATE", help=rates)
    _smg(option, SMG_OPTIONS, ORDERS)


def _predict(parser: _Parser) -> None:
    _option(parser, "model", metavar="MODEL", help="a file that fit or compare wrote")
    _option(parser, "source", metavar="FILE", help="a LIBSVM file, or - for standard input")
    _option(parser, "--out", metavar="FILE", help="where to write (default: -, standard output)")
    outputs = parser.add_mutually_exclusive_group()
    for name in ("margins", "probabilities"):
        outputs.add_argument(
            f"--{name}", dest="output", action="store_const", const=name, help=f"print {name}"
        )
    parser.set_defaults(output="predict")


def _training(option: Callable[..., None]) -> None:
    option("--test", metavar="FILE", help="a LIBSVM file to evaluate on")
    option("--seed", type=_SEED, metavar="N", default=0, help="decides the shuffles")
    option("--l2", type=_AMOUNT, help="the weight of the L2 penalty (default: 0)")
    base = "the first feature's index (default: 0 if either file uses index 0)"
    option("--index-base", type=int, choices=(0, 1), help=base)


def _smg(option: Callable[..., None], defaults: dict[str, Any], orders: Sequence[str]) -> None:
    epochs = defaults["epochs"]
    option("--epochs", type=_COUNT, metavar="N", default=epochs, help="passes over the data")
    option("--beta", type=_BETA, default=defaults["beta"], help="the anchor's share of a step")
    decay = "the old anchor's share of the new one; at least 2*beta - 1 keeps SMG stable"
    option("--anchor-decay", type=_BETA, default=defaults["anchor_decay"], help=decay)
    option("--order", choices=orders, default=defaults["order"], help="how each epoch is shuffled")


def _limits(parser: _Parser) -> None:
    for flag, default, what in (
        ("--max-index", MAX_INDEX, "largest feature index"),
        ("--max-line-bytes", MAX_LINE_BYTES, "longest line"),
        ("--max-bytes", MAX_BYTES, "largest unpacked file"),
    ):
        _option(
            parser, flag, type=_SIZE, metavar="N", default=default, help=f"the {what} to accept"
        )
