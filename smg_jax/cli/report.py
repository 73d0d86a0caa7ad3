"""The comparison as a table, as the paper's figure and as `results.json`."""

import dataclasses
import io
import json
import warnings
from typing import Any

import numpy as np

from smg_jax._base.choices import BALANCED
from smg_jax.cli.compare import Comparison
from smg_jax.cli.settings import LABELS, RATE_FREE
from smg_jax.cli.terminal import printable

FORMAT_VERSION = 1
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = {
    "smg": "#D55E00",
    "sgd": "#0072B2",
    "sgdm": "#009E73",
    "adam": "#CC79A7",
    "nasg": "#555",
    "auto": "#E69F00",
    "adaptive": "#000",
}


def heading(comparison: Comparison) -> str:
    inputs, settings = comparison.inputs, comparison.settings
    parts = [
        f"{len(inputs.train.y):,} examples",
        f"{inputs.width:,} features",
        f"{settings.epochs} epoch{'s' * (settings.epochs > 1)}",
        f"{settings.seeds} seed{'s' * (settings.seeds > 1)}",
    ]
    if settings.l2:
        parts.append(f"l2 = {settings.l2:g}")
    if settings.order == BALANCED:
        parts.append("balanced order (not the paper's)")
    return f"{printable(inputs.name)}: {', '.join(parts)}"


def print_table(comparison: Comparison) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    headers = "method", "rate", "training loss", "gap", f"{comparison.accuracy_on} accuracy"
    table = Table(*headers, box=box.MARKDOWN, show_edge=False)
    for method, curves in comparison.methods.items():
        loss, accuracy = curves.train_loss[:, -1], curves.test_accuracy[:, -1]
        table.add_row(
            LABELS[method],
            "its own" if method in RATE_FREE else f"{curves.learning_rate:g}",
            f"{loss.mean():.6f} ± {loss.std():.6f}",
            f"{loss.mean() - comparison.reference_loss:.1e}",
            f"{accuracy.mean():.4f} ± {accuracy.std():.4f}",
        )
    print(heading(comparison), flush=True)
    Console(highlight=False).print(table)
    print(
        f"Mean ± deviation over seeds; gap to the reference loss {comparison.reference_loss:.6f}."
    )
    for method in (method for method in RATE_FREE if method in comparison.methods):
        print(f"* {method} is {method}_smg, which is not the paper's and was given no rate.")
    if comparison.inputs.test is None:
        print("Without --test, accuracy is measured on the training data.")
    for method, reason in comparison.skipped.items():
        print(f"{LABELS[method]} skipped: {reason}.")


def encode_results(comparison: Comparison) -> bytes:
    inputs = comparison.inputs
    data = {
        "dataset": printable(inputs.name),
        "num_examples": len(inputs.train.y),
        "num_features": inputs.width,
        "index_base": inputs.index_base,
        "accuracy_on": comparison.accuracy_on,
    }
    methods = {
        method: {
            "learning_rate": curves.learning_rate,
            "train_loss": curves.train_loss.mean(axis=0).tolist(),
            "train_loss_std": curves.train_loss.std(axis=0).tolist(),
            "test_accuracy": curves.test_accuracy.mean(axis=0).tolist(),
            "test_accuracy_std": curves.test_accuracy.std(axis=0).tolist(),
        }
        for method, curves in comparison.methods.items()
    }
    results = {
        "format_version": FORMAT_VERSION,
        "settings": data | dataclasses.asdict(comparison.settings),
        "reference_loss": comparison.reference_loss,
        "methods": methods,
        "skipped": comparison.skipped,
    }
    return json.dumps(results, indent=1, allow_nan=False).encode() + b"\n"


def draw(comparison: Comparison) -> Any:
    """Lines are means over seeds, and bands reach from the lowest seed to the highest."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = figure.subplots(1, 3)
    epochs = np.arange(1, comparison.settings.epochs + 1)
    for method, curves in comparison.methods.items():
        gap = curves.train_loss - comparison.reference_loss
        series = curves.train_loss, np.where(gap > 0, gap, np.nan), curves.test_accuracy
        style = {"color": COLOURS[method], "zorder": 3 if method == "smg" else 2}
        label, marker = f"{LABELS[method]}, rate {curves.learning_rate:g}", "o" * (len(epochs) < 6)
        if method in RATE_FREE:
            label = f"{method}_smg (not the paper's)"
        # At a tenth of the rate, SGD-M often runs exactly on SGD's curve and would hide it.
        line = {"label": label, "marker": marker, "ls": "--" if method == "sgdm" else "-"}
        for panel, values in zip(panels, series, strict=True):
            panel.plot(epochs, values.mean(axis=0), lw=1.3, **line, **style)
            panel.fill_between(epochs, values.min(0), values.max(0), alpha=0.15, lw=0, **style)
    titles = "training loss", "gap to the reference loss", f"{comparison.accuracy_on} accuracy"
    for panel, title in zip(panels, titles, strict=True):
        panel.set(xlabel="epoch", title=title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5], min_n_ticks=1))
        panel.grid(alpha=0.25)
    panels[0].legend(loc="upper right")
    panels[1].set_yscale("log")
    figure.suptitle(heading(comparison), parse_math=False, usetex=False)
    return figure


def encode_figure(comparison: Comparison) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values")
        draw(comparison).savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
