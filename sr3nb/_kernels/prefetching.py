"""The products of `sparse` for one real vector that is too long for the cache.

Each entry then waits for memory. So its place is asked for some entries ahead, and a product with
A^T A keeps each entry of x beside that of the result, where one fetch brings both.

As there, empty `data` means that every entry is 1, and an empty b stands for zero.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

from .jit import kernel, unsigned_range

Array = np.ndarray
_ZERO, _ONE, _TWO = map(np.uint64, range(3))
_AHEAD = np.uint64(96)  # entries; their work takes about as long as a fetch from memory


@intrinsic
def _llvm_prefetch(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        offset = context.cast(builder, values[1], signature.args[1], numba.types.intp)
        address = builder.bitcast(builder.gep(data, [offset]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + 3 * [cgutils.int32_t])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return numba.types.none(array, place), generate


def prefetch(array: Array, place: Any) -> None:
    """Begin to fetch an entry. It cannot fault, and in Python it does nothing."""


@overload(prefetch)
def _compiled_prefetch(array, place):  # type: ignore[no-untyped-def]
    return lambda array, place: _llvm_prefetch(array, place)


@kernel
def survey(indptr: Array, indices: Array, data: Array, totals: Array) -> tuple[bool, bool, bool]:
    """As `sparse.survey`."""
    increasing = ones = True
    flat = totals.ravel()
    for i in range(indptr.size - 1):
        ahead, previous = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO, -1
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
    """Put x in the even places, and zeros in the odd."""
    for j in range(x.size):
        pairs[2 * j], pairs[2 * j + 1] = x[j], 0.0


@kernel
def misfit(indptr: Array, indices: Array, data: Array, pairs: Array, b: Array) -> float:
    """Add the rows' share of A^T (A x - b) to the odd places of `pairs`; return the squares."""
    squares = 0.0
    for i in range(indptr.size - 1):
        first, last = indptr[i], indptr[i + 1]
        ahead = _AHEAD if last + _AHEAD < indptr[-1] else _ZERO
        total = -b[i] if b.size else 0.0
        if data.size:
            other, e = 0.0, first
            while e + _ONE < last:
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
        squares += total * total
    return squares


@kernel
def forward(indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    for i in range(indptr.size - 1):
        ahead, total = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO, 0.0
        for e in unsigned_range(indptr[i], indptr[i + 1]):
            prefetch(x, indices[e + ahead])
            total += (data[e] if data.size else 1.0) * x[indices[e]]
        out[i] = total


@kernel
def adjoint(indptr: Array, indices: Array, data: Array, y: Array, power: int, out: Array) -> None:
    """Add A^T y to `out`, with the entries of A to the `power` 1 or 2."""
    for i in range(indptr.size - 1):
        ahead, factor = _AHEAD if indptr[i + 1] + _AHEAD < indptr[-1] else _ZERO, y[i]
        for e in unsigned_range(indptr[i], indptr[i + 1]):
            prefetch(out, indices[e + ahead])
            entry = data[e] if data.size else 1.0
            out[indices[e]] += factor * (entry if power == 1 else entry * entry)


@kernel
def count_rows(rows: Array, counts: Array) -> None:
    for e in range(rows.size):
        counts[rows[e]] += 1


@kernel
def transpose(
    edges: Array, rows: Array, data: Array, first: int, places: Array, indices: Array, out: Array
) -> None:
    """Deal the entries of some CSC columns, from the `first`, to their rows' next `places`."""
    for j in range(edges.size - 1):
        near = _AHEAD // np.uint64(4) if edges[j + 1] + _AHEAD < edges[-1] else _ZERO
        for e in unsigned_range(edges[j], edges[j + 1]):
            prefetch(places, rows[e + _TWO * near])
            prefetch(indices, places[rows[e + near]])
            prefetch(out, places[rows[e + near]])
            place = places[rows[e]]
            indices[place], out[place], places[rows[e]] = first + j, data[e], place + 1
