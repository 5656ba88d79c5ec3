"""The product with A^T A for eight vectors, in one pass over a CSR matrix.

The vectors are interleaved, so that an entry of A meets all eight in one cache line and one SIMD
instruction, with a lane for each vector. LLVM does not find that form in a plain loop over the
eight, so three intrinsics write its instructions directly.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from .jit import HAS_INTERNALS, kernel

Array = np.ndarray
WIDTH = 8  # floats in a cache line of 64 bytes
_STRIP = 256  # rows of `WIDTH` floats: 16 kB, which stay in the first-level cache
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(numba.types.Type):
    """Numba's type for `WIDTH` floats that are held in SIMD registers."""

    def __init__(self) -> None:
        super().__init__("sr3nb.lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _row_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    """Emit a pointer to a row of a C-ordered array with `WIDTH` columns."""
    data = context.make_array(array_type)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _multiply_add(builder: Any, factor: Any, lanes: Any, plus: Any) -> Any:
    """Emit ``plus + factor * lanes``, for a scalar factor."""
    first = builder.insert_element(_VECTOR(ir.Undefined), factor, _INT32(0))
    broadcast = builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))
    return builder.fadd(
        plus, builder.fmul(broadcast, lanes, flags=["contract"]), flags=["contract"]
    )


@intrinsic
def _zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def _gather(_: Any, array_type: Any, row: Any, factor: Any, total: Any) -> Any:
    """Return ``total + factor * array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, row, factor, total = values
        pointer = _row_pointer(context, builder, signature.args[0], array, row)
        return _multiply_add(builder, factor, builder.load(pointer, align=8), total)

    return _LANES(array_type, numba.intp, numba.float64, _LANES), generate


@intrinsic
def _scatter(_: Any, array_type: Any, row: Any, factor: Any, lanes: Any) -> Any:
    """Add ``factor * lanes`` to ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, row, factor, lanes = values
        pointer = _row_pointer(context, builder, signature.args[0], array, row)
        updated = _multiply_add(builder, factor, lanes, builder.load(pointer, align=8))
        builder.store(updated, pointer, align=8)

    return numba.void(array_type, numba.intp, numba.float64, _LANES), generate


def is_available() -> bool:
    """Tell whether `gram` can run: its intrinsics need the JIT and Numba's private `make_array`."""
    return HAS_INTERNALS


def interleaved(rows: int) -> Array:
    """Return an uninitialised array of shape (rows, `WIDTH`), with each row in one cache line."""
    buffer = np.empty((rows + 1) * WIDTH)
    start = -buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def interleave(x: Array, out: Array) -> None:
    """Copy up to eight rows of x into the columns of `out`, and zero its other columns."""
    for j in range(len(out)):
        for lane in range(WIDTH):
            out[j, lane] = x[lane, j] if lane < len(x) else 0.0


@kernel
def add_apart(lanes: Array, out: Array) -> None:
    """Add the columns of `lanes` to the rows of `out`."""
    for start in range(0, len(lanes), _STRIP):
        strip = lanes[start : start + _STRIP]
        for lane in range(len(out)):
            row = out[lane, start : start + _STRIP]
            for j in range(row.size):
                row[j] += strip[j, lane]


@kernel
def gram(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """Add A^T A x to `out`, for interleaved x and `out`. A is given as in `sparse`."""
    for i in range(indptr.size - 1):
        first, last = indptr[i], indptr[i + 1]
        total: Any = _zeros()  # type: ignore[call-arg]
        if data.size:
            for e in range(first, last):
                total = _gather(x, indices[e], data[e], total)
            for e in range(first, last):
                _scatter(out, indices[e], data[e], total)
        else:
            for e in range(first, last):
                total = _gather(x, indices[e], 1.0, total)
            for e in range(first, last):
                _scatter(out, indices[e], 1.0, total)
