"""The command's data: a named set or files, checked for the loss that will be trained."""

import dataclasses
import os

import numpy as np

from smg_jax._base.choices import SET_NAMES
from smg_jax.cli.model_file import SavedModel
from smg_jax.cli.terminal import format_label
from smg_jax.datasets.libsvm import ParsedFile, Part, decide_index_base, keep_entries, parse_file
from smg_jax.datasets.limits import DataError, Limits
from smg_jax.datasets.named import load
from smg_jax.linear import Model
from smg_jax.linear.losses import encode_labels


@dataclasses.dataclass(frozen=True)
class Inputs:
    """`train` and `test` hold only the columns in `used`: the others' weights stay at zero."""

    name: str
    train: Part
    test: Part | None
    index_base: int
    width: int
    used: np.ndarray

    def saved(self, model: Model) -> SavedModel:
        """`model` was trained on these inputs."""
        return SavedModel(model, self.index_base, self.width, self.used)


def read_inputs(
    source: str, test_path: str | None, loss: str, index_base: int | None, limits: Limits
) -> Inputs:
    # Alone, a known name means the set, even beside a file of that name; write ./w8a for the file.
    if source in SET_NAMES and (test_path is None or not os.path.isfile(source)):
        if test_path is not None:
            raise ValueError(f"{source} has its own test part. Give a training file with --test.")
        parts = load(source, index_base=index_base, limits=limits)
        return _compacted(source, *parts, index_base=1 if index_base is None else index_base)
    if source != "-" and not os.path.exists(source):
        raise ValueError(
            f"{source}: no such file, nor one of the named sets {', '.join(SET_NAMES)}."
        )
    if source == test_path == "-":
        raise ValueError("Only one of the training and test files can be standard input.")
    files = [parse_file(path, limits) for path in (source, test_path) if path is not None]
    _check_labels(files, loss)
    _check_range(files[0])
    base = decide_index_base(files, index_base)
    train = files[0].columns(base)
    if not train.X.data.any():
        raise DataError(f"{files[0].name}: no line has a feature, so there is nothing to learn.")
    test = files[1].columns(base, train.X.shape[1]) if test_path is not None else None
    return _compacted(os.path.basename(files[0].name), train, test, base)


def _check_range(file: ParsedFile) -> None:
    too_large = np.flatnonzero(np.abs(file.matrix.data) > np.finfo(np.float32).max)
    if too_large.size:
        value = file.matrix.data[too_large[0]]
        cause = f"the value {value:g} is too large for training in float32. Scale the features."
        raise file.entry_error(too_large[0], cause)


def _check_labels(files: list[ParsedFile], loss: str) -> None:
    train, *tests = files
    if loss in ("logistic", "squared_hinge") and (count := len(np.unique(train.labels))) > 2:
        raise DataError(
            f"{train.name}: The {loss} loss needs two classes, but there are {count}. Relabel them "
            "as two, or run 'smg-jax fit' with --loss softmax, or --loss squared for regression."
        )
    try:
        classes = encode_labels(train.labels, loss, len(train.labels)).classes
    except ValueError as error:
        raise DataError(f"{train.name}: {error}") from None
    if classes is None:
        return
    for test in tests:
        unknown = np.flatnonzero(~np.isin(test.labels, classes))
        if unknown.size:
            known = ", ".join(map(format_label, classes[:10])) + ", ..." * (len(classes) > 10)
            raise test.error(
                int(unknown[0]),
                f"the label {format_label(test.labels[unknown[0]])} is unknown to training, which "
                f"has {known}. Use the same labels in both files.",
            )


def _compacted(name: str, train: Part, test: Part | None, index_base: int) -> Inputs:
    used = np.unique(train.X.indices)
    parts = with_columns(train, used), test and with_columns(test, used)
    return Inputs(name, *parts, index_base, train.X.shape[1], used)


def with_columns(part: Part, columns: np.ndarray | None) -> Part:
    """Keeps these sorted columns, or all. SciPy's indexing would allocate for the full width."""
    if columns is None or len(columns) == part.X.shape[1]:
        return part
    positions = np.minimum(np.searchsorted(columns, part.X.indices), len(columns) - 1)
    return keep_entries(part, columns[positions] == part.X.indices, positions, len(columns))
