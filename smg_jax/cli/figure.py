"""The paper's figure."""

import io
import warnings
from typing import Any

import numpy as np

from smg_jax.cli.compare import Comparison
from smg_jax.cli.report import heading
from smg_jax.cli.settings import LABELS, RATE_FREE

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
