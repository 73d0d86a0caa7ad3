"""Saved linear models: plain NumPy archives that load without pickle."""

import io
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np

from smg_jax.linear import Model
from smg_jax.linear.losses import LOSSES

FORMAT_VERSION = 1

# NumPy and zipfile report damage in many ways.
_DAMAGE = (
    *(ValueError, TypeError, KeyError, EOFError, OSError, RuntimeError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


def encode_model(model: Model, index_base: int) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer,
        format_version=FORMAT_VERSION,
        weights=np.asarray(model.weights),
        intercept=np.asarray(model.intercept),
        loss=model.loss,
        classes=np.asarray(model.classes or (), np.float64),
        index_base=index_base,
    )
    return buffer.getvalue()


def read_model(path: str) -> tuple[Model, int]:
    """The model, and the index base of the files that it was trained on."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= FORMAT_VERSION:
                    return _decode(archive)
        except _DAMAGE:
            raise ValueError(
                f"{path}: not a model file, or a damaged one. Give a file that 'smg-jax fit' or "
                "'smg-jax compare' wrote, and then the data."
            ) from None
    raise ValueError(f"{path}: format version {version} is newer than this release. Upgrade it.")


def _decode(archive: Any) -> tuple[Model, int]:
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
    return Model(weights, intercept, loss, classes or None), index_base
