"""Cholesky within an envelope, compiled. Imported late, since numba is slow to load.

Row i of the factor is ``rows[starts[i] : starts[i + 1]]`` and ends at the diagonal. Before the
diagonal it holds a multiple of ``LANES`` entries, padded with zeros on the left.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from xstpca._compiled import compiled

# Right-hand sides that are solved at once, as one SIMD vector; also the entries taken per call.
LANES = 8

_compile = compiled(fastmath=True, error_model="numpy")


def _emit(context: Any, builder: Any, signature: Any, arguments: Any, gather: bool) -> Any:
    """numba will not vectorise a loop this short, and doing so makes a solve three times faster."""
    x, rows = (
        context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1)
    )
    own, first, entry = arguments[2:]
    vector, fast = ir.VectorType(ir.DoubleType(), LANES), ("fast",)
    x = builder.bitcast(x, vector.as_pointer())
    lane, same_lane = ir.IntType(32)(0), ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    target = builder.gep(x, [own])
    value, total = builder.load(target, align=8), ir.Constant(vector, None)
    for k in range(LANES):
        factor = builder.load(builder.gep(rows, [builder.add(entry, entry.type(k))]))
        factor = builder.insert_element(ir.Constant(vector, None), factor, lane)
        factor = builder.shuffle_vector(factor, factor, same_lane)
        pointer = builder.gep(x, [builder.add(first, first.type(k))])
        other = builder.load(pointer, align=8)
        if gather:
            total = builder.fadd(total, builder.fmul(factor, other, flags=fast), flags=fast)
        else:
            other = builder.fsub(other, builder.fmul(factor, value, flags=fast), flags=fast)
            builder.store(other, pointer, align=8)
    if gather:
        builder.store(builder.fsub(value, total), target, align=8)
    return context.get_dummy_value()


@intrinsic
def _gather(_: Any, x: Any, rows: Any, own: Any, first: Any, entry: Any) -> Any:
    """x[own] -= Σ rows[entry + k] · x[first + k], for k below ``LANES``."""
    return numba.void(x, rows, own, first, entry), lambda *given: _emit(*given, gather=True)  # type: ignore[misc]


@intrinsic
def _scatter(_: Any, x: Any, rows: Any, own: Any, first: Any, entry: Any) -> Any:
    """x[first + k] -= rows[entry + k] · x[own], for k below ``LANES``."""
    return numba.void(x, rows, own, first, entry), lambda *given: _emit(*given, gather=False)  # type: ignore[misc]


@_compile
def factor(rows: np.ndarray, starts: np.ndarray) -> None:
    """In place. The diagonal is left as its inverse."""
    for i in range(len(starts) - 1):
        own = rows[starts[i] : starts[i + 1]]
        first = i + 1 - len(own)
        for j in range(max(first, 0), i + 1):
            other = rows[starts[j] : starts[j + 1]]
            length = min(j - first, len(other) - 1)
            a, b = own[j - first - length : j - first], other[len(other) - 1 - length : -1]
            value = own[j - first]
            for k in range(length):
                value -= a[k] * b[k]
            own[j - first] = 1 / np.sqrt(value) if j == i else value * other[-1]


@_compile
def solve(rows: np.ndarray, starts: np.ndarray, order: np.ndarray, rhs: np.ndarray) -> None:
    """Solve in place for each row of ``rhs``. Row i of the factor is node ``order[i]``."""
    n = len(order)
    spare = np.zeros((n + LANES + 1) * LANES)
    shift = np.int64(-np.int64(spare.ctypes.data) % 64 // 8)  # vectors on cache lines
    x = spare[shift : shift + (n + LANES) * LANES].reshape(n + LANES, LANES)
    for group in range(0, len(rhs), LANES):
        width = min(LANES, len(rhs) - group)
        x[:] = 0
        for lane in range(width):
            for i in range(n):
                x[LANES + i, lane] = rhs[group + lane, order[i]]
        for i in range(n):
            last = starts[i + 1] - 1
            for entry in range(starts[i], last, LANES):
                _gather(x, rows, LANES + i, LANES + i - last + entry, entry)  # type: ignore[call-arg]
            for lane in range(LANES):
                x[LANES + i, lane] *= rows[last]
        for i in range(n - 1, -1, -1):
            last = starts[i + 1] - 1
            for lane in range(LANES):
                x[LANES + i, lane] *= rows[last]
            for entry in range(last - LANES, starts[i] - 1, -LANES):
                _scatter(x, rows, LANES + i, LANES + i - last + entry, entry)  # type: ignore[call-arg]
        for lane in range(width):
            for i in range(n):
                rhs[group + lane, order[i]] = x[LANES + i, lane]
