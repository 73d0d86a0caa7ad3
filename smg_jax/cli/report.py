"""The comparison as a table and as `results.json`."""

import dataclasses
import json

from smg_jax._base.choices import BALANCED
from smg_jax.cli.compare import Comparison
from smg_jax.cli.settings import LABELS, RATE_FREE
from smg_jax.cli.text import printable

FORMAT_VERSION = 1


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
