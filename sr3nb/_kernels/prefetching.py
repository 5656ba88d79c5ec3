"""The products of `sparse` with software prefetching, for one real vector too long for the cache.

Each stored entry of A would otherwise wait for memory, so its entry of the vector is requested
`_AHEAD` entries early. The last rows do not look ahead, so that they read nothing past the arrays.
A product with A^T A also keeps each entry of x beside that of the result, where one fetch brings
both.

As in `sparse`, empty `data` means that every entry is 1, and an empty b stands for zero.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from .jit import HAS_INTERNALS, kernel, unsigned_range

Array = np.ndarray
_ZERO, _ONE, _TWO = map(np.uint64, range(3))
_AHEAD = np.uint64(96)  # entries; their work takes about as long as a fetch from memory


@intrinsic
def _llvm_prefetch(_: Any, array_type: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, index = values
        int32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        data = context.make_array(signature.args[0])(context, builder, array).data
        address = builder.bitcast(builder.gep(data, [index]), pointer)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        for_reading, keep_in_all_caches, data_cache = int32(0), int32(3), int32(1)
        builder.call(function, [address, for_reading, keep_in_all_caches, data_cache])

    return numba.void(array_type, numba.intp), generate


def prefetch(array: Array, index: Any) -> None:
    """Begin to fetch ``array[index]``. This cannot fault, and in Python it does nothing."""


@overload(prefetch)
def _compiled_prefetch(array, index):  # type: ignore[no-untyped-def]
    if not HAS_INTERNALS:
        return lambda array, index: None
    return lambda array, index: _llvm_prefetch(array, index)


@kernel
def survey(indptr: Array, indices: Array, data: Array, totals: Array) -> tuple[bool, bool, bool]:
    """Do what `sparse.survey` does, for real entries."""
    increasing = ones = True
    flat = totals.ravel()
    for i in range(indptr.size - 1):
        ahead = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO
        previous = -1
        for e in unsigned_range(indptr[i], indptr[i + 1]):
            prefetch(flat, _TWO * indices[e + ahead])
            j = indices[e]
            if j >= len(totals):
                return False, False, False
            increasing &= j > previous
            previous = int(j)
            ones &= data[e] == 1
            totals[j, 0] += data[e]
            totals[j, 1] += data[e] * data[e]
    return True, increasing, ones


@kernel
def pair(x: Array, pairs: Array) -> None:
    """Put x in the even entries of `pairs`, and zeros in the odd ones."""
    for j in range(x.size):
        pairs[2 * j], pairs[2 * j + 1] = x[j], 0.0


@kernel
def gradient_and_rss(indptr: Array, indices: Array, data: Array, pairs: Array, b: Array) -> float:
    """Add A^T (A x - b) to the odd entries of `pairs`, and return ||A x - b||^2.

    The even entries hold x, as `pair` leaves them.
    """
    rss = 0.0
    for i in range(indptr.size - 1):
        first, last = indptr[i], indptr[i + 1]
        ahead = _AHEAD if last + _AHEAD < indptr[-1] else _ZERO
        total = -b[i] if b.size else 0.0
        if data.size:
            other = 0.0
            e = first
            while e + _ONE < last:  # two sums, since each addition waits for the last
                prefetch(pairs, _TWO * indices[e + ahead])
                prefetch(pairs, _TWO * indices[e + _ONE + ahead])
                total += data[e] * pairs[_TWO * indices[e]]
                other += data[e + _ONE] * pairs[_TWO * indices[e + _ONE]]
                e += _TWO
            if e < last:
                prefetch(pairs, _TWO * indices[e + ahead])
                other += data[e] * pairs[_TWO * indices[e]]
            total += other
            for e in range(first, last):
                pairs[_TWO * indices[e] + _ONE] += data[e] * total
        else:
            for e in unsigned_range(first, last):
                prefetch(pairs, _TWO * indices[e + ahead])
                total += pairs[_TWO * indices[e]]
            for e in range(first, last):
                pairs[_TWO * indices[e] + _ONE] += total
        rss += total * total
    return rss


@kernel
def forward(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """Write A x into `out`."""
    for i in range(indptr.size - 1):
        ahead = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO
        total = 0.0
        for e in unsigned_range(indptr[i], indptr[i + 1]):
            prefetch(x, indices[e + ahead])
            total += (data[e] if data.size else 1.0) * x[indices[e]]
        out[i] = total


@kernel
def adjoint(indptr: Array, indices: Array, data: Array, y: Array, power: int, out: Array) -> None:
    """Add A^T y to `out`, with the entries of A to the `power` 1 or 2."""
    for i in range(indptr.size - 1):
        ahead = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO
        factor = y[i]
        for e in unsigned_range(indptr[i], indptr[i + 1]):
            prefetch(out, indices[e + ahead])
            entry = data[e] if data.size else 1.0
            out[indices[e]] += factor * (entry if power == 1 else entry * entry)
