"""Sparse data sets, real and generated."""

import numpy as np
import scipy.sparse

from benchmarks.problems.files import data_file
from smg_jax import datasets
from smg_jax.datasets.libsvm import Part

_NEWS20 = (
    "It is the training part of scikit-learn's fetch_20newsgroups in its default TF-IDF features, "
    "with labels from 1 to 20, written by dump_svmlight_file and compressed with xz."
)


def real_sets(quick: bool, names: tuple[str, ...] = ("w8a", "ijcnn1")) -> dict[str, Part]:
    if quick:
        return {"tiny": skewed(300, 20, 5)}
    return {name: read(name) for name in names}


def read(name: str) -> Part:
    """A LIBSVM file from the folder that SMG_JAX_DATA names. news20 becomes two classes."""
    if name in ("w8a", "ijcnn1"):
        return datasets.load(name).train
    if name == "news20":
        path = data_file("news20.tfidf.xz", _NEWS20)
    else:
        path = data_file(name, "Download it from csie.ntu.edu.tw/~cjlin/libsvmtools/datasets.")
    X, y = datasets.load_libsvm(path)
    return Part(X, np.where(y <= 10, 1.0, -1.0) if name == "news20" else y)


def wide_set(quick: bool) -> Part:
    return skewed(100, 40_000, 10) if quick else skewed(20_000, 1_000_000, 75)


def skewed(size: int, width: int, per_row: int) -> Part:
    """Rows of distinct columns whose frequencies follow Zipf's law, as words do."""
    rng = np.random.default_rng(0)
    names = rng.permutation(width)
    draws = (width ** rng.random((size, 4 * per_row))).astype(int) - 1
    rows = [list(dict.fromkeys(row.tolist()))[:per_row] for row in draws]
    columns, bounds = names[np.concatenate(rows)], np.cumsum([0, *map(len, rows)])
    values = rng.standard_normal(len(columns)) / per_row**0.5
    X = scipy.sparse.csr_matrix((values, columns, bounds), (size, width)).sorted_indices()
    scores = X @ rng.standard_normal(width) + 0.3 * rng.standard_normal(size)
    return Part(X, np.where(scores > 0, 1.0, -1.0))
