"""Products with a range of the rows of a CSR matrix. Empty `data` means that every entry is 1.

Indices are unsigned, which spares the test for a negative index at every access.
"""

from typing import Any

import numpy as np

from .jit import kernel

Array = np.ndarray
_ONE, _TWO = np.uint64(1), np.uint64(2)


@kernel
def survey(indptr: Array, indices: Array, data: Array, totals: Array) -> tuple[bool, bool, bool]:
    """Add up each column's entries and squares. Tell: in range? rows increasing? all ones?"""
    increasing = ones = True
    for i in range(indptr.size - 1):
        previous = -1
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            if j >= len(totals):
                return False, False, False
            increasing &= j > previous
            previous = int(j)
            ones &= data[e] == 1
            totals[j, 0] += data[e]
            totals[j, 1] += data[e].conjugate() * data[e]
    return True, increasing, ones


@kernel
def forward(indptr: Array, indices: Array, data: Array, x: Array, out: Array, start: Any) -> None:
    """Write the rows' products with x into `out`, from position `start`."""
    for target in range(x.shape[0]):
        u, o = x[target], out[target, start:]
        for i in range(indptr.size - 1):
            total = 0.0
            if data.size:
                for e in range(indptr[i], indptr[i + 1]):
                    total += data[e] * u[indices[e]]
            else:
                for e in range(indptr[i], indptr[i + 1]):
                    total += u[indices[e]]
            o[i] = total


@kernel
def adjoint(indptr: Array, indices: Array, data: Array, y: Array, start: Any, d: int) -> Array:
    """The rows' share of A^H y; their entries of y begin at `start`."""
    out = np.zeros((y.shape[0], d), y.dtype)
    for target in range(y.shape[0]):
        v, o = y[target, start:], out[target]
        for i in range(indptr.size - 1):
            factor = v[i]
            if data.size:
                for e in range(indptr[i], indptr[i + 1]):
                    o[indices[e]] += data[e].conjugate() * factor
            else:
                for e in range(indptr[i], indptr[i + 1]):
                    o[indices[e]] += factor
    return out


@kernel
def misfit(indptr: Array, indices: Array, data: Array, x: Array, b: Array, start: int) -> Any:
    """The rows' share of A^H (A x - b) and of ||A x - b||^2, reading each row from memory once.

    Their entries of b begin at `start`. An empty b stands for zero.
    """
    out, squares = np.zeros(x.shape, x.dtype), 0.0
    for target in range(x.shape[0]):
        u, o = x[target], out[target]
        for i in range(indptr.size - 1):
            first, last = indptr[i], indptr[i + 1]
            total = -b[target, start + i] if b.size else 0.0
            if data.size:
                other, e = 0.0, first
                while e + _ONE < last:  # two sums, since each addition waits for the last
                    total += data[e] * u[indices[e]]
                    other += data[e + _ONE] * u[indices[e + _ONE]]
                    e += _TWO
                total += other + (data[e] * u[indices[e]] if e < last else 0.0)
                for e in range(first, last):
                    o[indices[e]] += data[e].conjugate() * total
            else:
                for e in range(first, last):
                    total += u[indices[e]]
                for e in range(first, last):
                    o[indices[e]] += total
            squares += (total.conjugate() * total).real
    return out, squares


@kernel
def gram_of_indicators(indices: Array, row: tuple[int, ...], x: Array) -> Array:
    """A^T A x where every row holds as many ones as `row` is long, as in a one-hot design.

    A tuple's length is known at compile time, so the inner loops unroll.
    """
    out, width = np.zeros(x.shape, x.dtype), len(row)
    for target in range(x.shape[0]):
        u, o = x[target], out[target]
        for i in range(indices.size // width):
            total = 0.0
            for e in range(width):
                total += u[indices[np.uint64(i * width + e)]]
            for e in range(width):
                o[indices[np.uint64(i * width + e)]] += total
    return out


@kernel
def weighted_squares(indptr: Array, indices: Array, data: Array, weights: Array, d: int) -> Array:
    """The rows' share of the diagonal of A^H diag(weights) A."""
    out = np.zeros(d)
    for i in range(indptr.size - 1):
        for e in range(indptr[i], indptr[i + 1]):
            out[indices[e]] += weights[i] * (data[e].conjugate() * data[e]).real
    return out


@kernel
def gram_block(indptr: Array, indices: Array, data: Array, slots: Array, size: int) -> Array:
    """The rows' share of the lower triangle of A^H A on some columns.

    `slots` gives each column's place in the block, increasing, or `size` to leave it out.
    """
    out = np.zeros((size, size), data.dtype)
    places, values = np.empty(size + 1, np.uint32), np.empty(size + 1, data.dtype)
    for i in range(indptr.size - 1):
        count = 0
        for e in range(indptr[i], indptr[i + 1]):
            place = slots[indices[e]]
            places[count], values[count] = place, data[e]
            count += place < size
        for a in range(count):
            row, left = places[a], values[a].conjugate()
            for b in range(a + 1):
                out[row, places[b]] += left * values[b]
    return out


@kernel
def mirror(block: Array) -> None:
    """Fill the upper triangle of a Hermitian matrix from the lower."""
    for start in range(0, len(block), 16):  # in strips, for the cache
        for j in range(min(start + 16, len(block))):
            for i in range(max(start, j + 1), min(start + 16, len(block))):
                block[j, i] = block[i, j].conjugate()
