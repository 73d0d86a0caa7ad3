"""LIBSVM files and named data sets. Needs the `experiments` extra."""

from smg_jax.datasets.libsvm import load_libsvm, load_libsvm_pair
from smg_jax.datasets.limits import DataError, Limits
from smg_jax.datasets.named import load

__all__ = ["DataError", "Limits", "load", "load_libsvm", "load_libsvm_pair"]
