"""Cholesky within an envelope, compiled. Imported late, since numba is slow to load.

Row i of the factor is ``rows[starts[i] : starts[i + 1]]`` and ends at the diagonal. Before the
diagonal it holds a multiple of ``LANES`` entries, padded with zeros on the left.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from xstpca._compiled import aligned_zeros, compiled

# Right-hand sides that are solved at once, as one SIMD vector; also the entries taken per call.
LANES = 8
_FLOAT_BYTES = 8

_compile = compiled(allocates=False, fastmath=True, error_model="numpy")


def _emit(context: Any, builder: Any, signature: Any, arguments: Any, gather: bool) -> Any:
    """numba will not vectorise a loop this short, and doing so makes a solve three times faster."""
    x, rows = (
        context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1)
    )
    pivot, first, entry = arguments[2:]
    vector = ir.VectorType(ir.DoubleType(), LANES)
    fast = ("fast",)
    first_lane = ir.IntType(32)(0)
    from_first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    x = builder.bitcast(x, vector.as_pointer())
    pivot_pointer = builder.gep(x, [pivot])
    pivot_value = builder.load(pivot_pointer, align=_FLOAT_BYTES)
    total = ir.Constant(vector, None)
    for k in range(LANES):
        factor = builder.load(builder.gep(rows, [builder.add(entry, entry.type(k))]))
        factor = builder.insert_element(ir.Constant(vector, None), factor, first_lane)
        factor = builder.shuffle_vector(factor, factor, from_first_lane)
        pointer = builder.gep(x, [builder.add(first, first.type(k))])
        value = builder.load(pointer, align=_FLOAT_BYTES)
        if gather:
            total = builder.fadd(total, builder.fmul(factor, value, flags=fast), flags=fast)
        else:
            value = builder.fsub(value, builder.fmul(factor, pivot_value, flags=fast), flags=fast)
            builder.store(value, pointer, align=_FLOAT_BYTES)
    if gather:
        builder.store(builder.fsub(pivot_value, total), pivot_pointer, align=_FLOAT_BYTES)
    return context.get_dummy_value()


@intrinsic
def _gather(_: Any, x: Any, rows: Any, pivot: Any, first: Any, entry: Any) -> Any:
    """x[pivot] -= Σ rows[entry + k] · x[first + k], for k below ``LANES``."""
    signature = numba.void(x, rows, pivot, first, entry)
    return signature, lambda *given: _emit(*given, gather=True)  # type: ignore[misc]


@intrinsic
def _scatter(_: Any, x: Any, rows: Any, pivot: Any, first: Any, entry: Any) -> Any:
    """x[first + k] -= rows[entry + k] · x[pivot], for k below ``LANES``."""
    signature = numba.void(x, rows, pivot, first, entry)
    return signature, lambda *given: _emit(*given, gather=False)  # type: ignore[misc]


@_compile
def factor(rows: np.ndarray, starts: np.ndarray) -> None:
    """In place. The diagonal is left as its inverse."""
    for i in range(len(starts) - 1):
        row_i = rows[starts[i] : starts[i + 1]]
        first_column = i + 1 - len(row_i)
        for j in range(max(first_column, 0), i + 1):
            row_j = rows[starts[j] : starts[j + 1]]
            overlap = min(j - first_column, len(row_j) - 1)
            overlap_i = row_i[j - first_column - overlap : j - first_column]
            overlap_j = row_j[len(row_j) - 1 - overlap : -1]
            value = row_i[j - first_column]
            for k in range(overlap):
                value -= overlap_i[k] * overlap_j[k]
            row_i[j - first_column] = 1 / np.sqrt(value) if j == i else value * row_j[-1]


def solve(rows: np.ndarray, starts: np.ndarray, order: np.ndarray, rhs: np.ndarray) -> None:
    """Solve in place for each row of ``rhs``. Row i of the factor is node ``order[i]``."""
    # x has ``LANES`` leading rows of zeros to meet the factor's padding, and lies on cache lines.
    x = aligned_zeros((len(order) + LANES, LANES), np.float64)
    _solve(rows, starts, order, rhs, x)


@_compile
def _solve(
    rows: np.ndarray, starts: np.ndarray, order: np.ndarray, rhs: np.ndarray, x: np.ndarray
) -> None:
    n = len(order)
    for group in range(0, len(rhs), LANES):
        # In a last, narrow group the other lanes solve for what was left there, and are ignored.
        width = LANES if group + LANES < len(rhs) else len(rhs) - group
        for lane in range(width):
            for i in range(n):
                x[LANES + i, lane] = rhs[group + lane, order[i]]
        for i in range(n):  # forward substitution
            diagonal = starts[i + 1] - 1
            for entry in range(starts[i], diagonal, LANES):
                _gather(x, rows, LANES + i, LANES + i - diagonal + entry, entry)  # type: ignore[call-arg]
            for lane in range(LANES):
                x[LANES + i, lane] *= rows[diagonal]
        for i in range(n - 1, -1, -1):  # back substitution
            diagonal = starts[i + 1] - 1
            for lane in range(LANES):
                x[LANES + i, lane] *= rows[diagonal]
            for entry in range(diagonal - LANES, starts[i] - 1, -LANES):
                _scatter(x, rows, LANES + i, LANES + i - diagonal + entry, entry)  # type: ignore[call-arg]
        for lane in range(width):
            for i in range(n):
                rhs[group + lane, order[i]] = x[LANES + i, lane]
