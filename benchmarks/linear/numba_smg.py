"""The lazy logistic epoch in numba, as the practical limit of a scalar loop."""

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np
import scipy.sparse
from llvmlite import ir
from numba.extending import intrinsic

_ROWS_AHEAD = 8


def _emit_prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """The processor's prefetch instruction, which JAX has no way to emit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])

    return numba.void(array, index), generate


_prefetch: Any = intrinsic(_emit_prefetch)


@numba.njit(fastmath=True)
def _epoch(
    bounds: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    signs: np.ndarray,
    order: np.ndarray,
    table: np.ndarray,
    pull: np.float32,
    push: np.float32,
) -> None:
    firsts, lasts, signs = bounds[order], bounds[order + 1], signs[order]
    for step in range(len(order)):
        ahead = min(step + _ROWS_AHEAD, len(order) - 1)
        for entry in (firsts[ahead], lasts[ahead]):
            _prefetch(columns, entry)
            _prefetch(values, entry)
        drift, margin, sign = pull * np.float32(step), np.float32(0), signs[step]
        for entry in range(firsts[step], lasts[step]):
            j = columns[entry]
            margin += values[entry] * (table[j, 0] - drift * table[j, 1] - push * table[j, 2])
        slope = -sign / (np.float32(1) + np.exp(min(sign * margin, np.float32(80))))
        for entry in range(firsts[step], lasts[step]):
            table[columns[entry], 2] += slope * values[entry]
    size = np.float32(len(order))
    for j in range(len(table)):
        table[j, 0] -= pull * size * table[j, 1] + push * table[j, 2]
        table[j, 1], table[j, 2] = table[j, 2] / size, 0


def numba_fit(
    X: scipy.sparse.csr_matrix, y: np.ndarray, rate: float, orders: Iterable[np.ndarray]
) -> np.ndarray:
    """SMG with β = 0.5. Unlike `linear.fit` it checks nothing and records no loss."""
    arrays = X.indptr.astype(np.uint32), X.indices.astype(np.uint32), X.data.astype(np.float32)
    table, half = np.zeros((X.shape[1], 3), np.float32), np.float32(rate / 2)
    signs = y.astype(np.float32)
    for order in orders:
        _epoch(*arrays, signs, order, table, half, half)
    return table[:, 0]
