"""A product with A^T A for eight vectors in one pass over a CSR matrix.

The vectors are interleaved, so that an entry of A meets all eight in one cache line and one
vector instruction. LLVM does not find that form in a plain loop over the eight.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .jit import kernel

Array = np.ndarray
WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("sr3nb.lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _row(context: Any, builder: Any, signature: Any, array: Any, row: Any) -> Any:
    """A pointer to a row of a C-ordered array with `WIDTH` columns, for the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, array).data
    place = context.cast(builder, row, signature.args[1], numba.types.intp)
    first = builder.gep(data, [builder.mul(place, place.type(WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _times(builder: Any, factor: Any, lanes: Any, plus: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), factor, cgutils.int32_t(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))
    return builder.fadd(plus, builder.fmul(spread, lanes, flags=["contract"]), flags=["contract"])


@intrinsic
def _zeros(_: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def _gather(_: Any, array: Any, row: Any, factor: Any, total: Any) -> Any:
    """total + factor * array[row]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.load(_row(context, builder, signature, *values[:2]), align=8)
        return _times(builder, values[2], lanes, values[3])

    return _LANES(array, row, numba.types.float64, total), generate


@intrinsic
def _scatter(_: Any, array: Any, row: Any, factor: Any, lanes: Any) -> Any:
    """array[row] += factor * lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row(context, builder, signature, *values[:2])
        builder.store(
            _times(builder, values[2], values[3], builder.load(pointer, align=8)), pointer, align=8
        )
        return context.get_dummy_value()

    return numba.types.none(array, row, numba.types.float64, lanes), generate


def is_available() -> bool:
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def interleaved(rows: int) -> Array:
    """Room for eight vectors, with each row in one cache line."""
    room = np.empty((rows + 1) * WIDTH)
    start = -room.ctypes.data // 8 % WIDTH
    return room[start : start + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def interleave(x: Array, out: Array) -> None:
    """Up to eight rows of x become the columns of `out`, and zeros the others."""
    for j in range(len(out)):
        for lane in range(WIDTH):
            out[j, lane] = x[lane, j] if lane < len(x) else 0.0


@kernel
def add_apart(lanes: Array, out: Array) -> None:
    """Add the columns of `lanes` to the rows of `out`."""
    for start in range(0, len(lanes), 256):  # in strips that stay in the cache
        strip = lanes[start : start + 256]
        for lane in range(len(out)):
            row = out[lane, start : start + 256]
            for j in range(row.size):
                row[j] += strip[j, lane]


@kernel
def gram(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """Add the rows' share of A^T A x to `out`. The arrays of A are those of `sparse`."""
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
