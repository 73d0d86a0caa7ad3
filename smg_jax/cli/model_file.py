"""Saved linear models: plain NumPy archives that load without pickle."""

import contextlib
import io
import tokenize
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np

from smg_jax.linear import Model
from smg_jax.linear.losses import LOSSES

# Version 1 has a row of weights for every feature, and version 2 only for those in `columns`.
_FULL_VERSION, _COMPACT_VERSION = 1, 2
# Up to this many weights, a model is written in full, which any release reads.
_MOST_IN_FULL = 1 << 27

# NumPy and zipfile report damage in many ways.
_DAMAGE = (
    *(ValueError, TypeError, KeyError, EOFError, OSError, RuntimeError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


class SavedModel(NamedTuple):
    """A model for LIBSVM files.

    Attributes:
        model: Its weights have a row for each of `columns`.
        index_base: That of the files on which it was trained.
        width: The number of features.
        columns: The sorted features that have a weight, counted from 0; or None for all.
    """

    model: Model
    index_base: int
    width: int
    columns: np.ndarray | None

    def widened(self) -> np.ndarray:
        """The weights of all features."""
        weights = np.asarray(self.model.weights)
        wide = np.zeros((self.width, *weights.shape[1:]), weights.dtype)
        wide[slice(None) if self.columns is None else self.columns] = weights
        return wide


def encode_model(saved: SavedModel) -> bytes:
    if saved.width * np.size(saved.model.intercept) <= _MOST_IN_FULL:
        with contextlib.suppress(MemoryError):
            return _encode(saved, format_version=_FULL_VERSION, weights=saved.widened())
    return _encode(
        saved,
        format_version=_COMPACT_VERSION,
        weights=saved.model.weights,
        columns=saved.columns,
        width=saved.width,
    )


def _encode(saved: SavedModel, **arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer,
        **arrays,
        intercept=np.asarray(saved.model.intercept),
        loss=saved.model.loss,
        classes=np.asarray(saved.model.classes or (), np.float64),
        index_base=saved.index_base,
    )
    return buffer.getvalue()


def read_model(path: str) -> SavedModel:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= _COMPACT_VERSION:
                    return _decode(archive, version)
        except _DAMAGE:
            raise ValueError(
                f"{path}: not a model file, or a damaged one. Give a file that 'smg-jax fit' or "
                "'smg-jax compare' wrote, and then the data."
            ) from None
    raise ValueError(f"{path}: format version {version} is newer than this release. Upgrade it.")


def _decode(archive: Any, version: int) -> SavedModel:
    weights, intercept, loss = archive["weights"], archive["intercept"], str(archive["loss"])
    classes, index_base = tuple(archive["classes"].tolist()), int(archive["index_base"])
    outputs = (len(classes),) if loss == "softmax" else ()
    consistent = (
        loss in LOSSES
        and index_base in (0, 1)
        and (loss == "softmax" or len(classes) == (0 if loss == "squared" else 2))
        and (weights.ndim, weights.shape[1:], intercept.shape)
        == (1 + len(outputs), outputs, outputs)
        and np.isfinite(weights).all()
        and np.isfinite(intercept).all()
    )
    if not consistent:
        raise ValueError("its arrays contradict each other")
    model = Model(weights, intercept, loss, classes or None)
    if version < _COMPACT_VERSION:
        return SavedModel(model, index_base, len(weights), None)
    columns, width = archive["columns"], int(archive["width"])
    is_list = columns.dtype.kind == "i" and columns.shape == (len(weights),)
    if not is_list or not len(columns) or (np.diff([-1, *columns, width]) <= 0).any():
        raise ValueError("its columns are not those of its weights")
    return SavedModel(model, index_base, width, columns)
