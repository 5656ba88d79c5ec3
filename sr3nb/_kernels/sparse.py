"""Products with a CSR matrix A. Empty `data` means that every stored entry is 1.

`indptr` may be a slice of a larger matrix's, so that each thread takes a range of the rows. A is
then that range, and `start` is the number of its first row. Indices are unsigned, which spares
Numba's test for a negative index at every access.
"""

from typing import Any

import numpy as np

from .jit import kernel

Array = np.ndarray
_ONE, _TWO = np.uint64(1), np.uint64(2)
_STRIP = 16  # rows that `mirror` reads side by side, so that each cache line is used whole


@kernel
def survey(indptr: Array, indices: Array, data: Array, totals: Array) -> tuple[bool, bool, bool]:
    """Add each column's sum and squared norm to its row of `totals`, and check the matrix.

    Return whether all indices are in range, whether they increase along every row, and whether
    every entry is 1.
    """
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
    """Write A x into `out`, from position `start`."""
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
    """Return A^H y, for an A with d columns. Its entries of y begin at `start`."""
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
def gradient_and_rss(
    indptr: Array, indices: Array, data: Array, x: Array, b: Array, start: int
) -> Any:
    """Return A^H (A x - b) and ||A x - b||^2, reading each row from memory once.

    The entries of b for these rows begin at `start`. An empty b stands for zero.
    """
    out = np.zeros(x.shape, x.dtype)
    rss = 0.0
    for target in range(x.shape[0]):
        u, o = x[target], out[target]
        for i in range(indptr.size - 1):
            first, last = indptr[i], indptr[i + 1]
            total = -b[target, start + i] if b.size else 0.0
            if data.size:
                other = 0.0
                e = first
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
            rss += (total.conjugate() * total).real
    return out, rss


@kernel
def gram_of_indicators(indices: Array, row: tuple[int, ...], x: Array) -> Array:
    """Return A^T A x, where every row of A holds ``len(row)`` ones, as in a one-hot design.

    Only the length of `row` matters. It is known at compile time, so the inner loops unroll.
    """
    out = np.zeros(x.shape, x.dtype)
    width = len(row)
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
def gram_diagonal(indptr: Array, indices: Array, data: Array, weights: Array, d: int) -> Array:
    """Return the diagonal of A^H diag(weights) A."""
    out = np.zeros(d)
    for i in range(indptr.size - 1):
        for e in range(indptr[i], indptr[i + 1]):
            out[indices[e]] += weights[i] * (data[e].conjugate() * data[e]).real
    return out


@kernel
def outer_gram_diagonal(indptr: Array, indices: Array, data: Array, weights: Array) -> Array:
    """Return the diagonal of A diag(w) A^T for each row w of `weights`. A is real, with data."""
    out = np.empty((len(weights), indptr.size - 1))
    for target in range(len(weights)):
        w = weights[target]
        for i in range(indptr.size - 1):
            total = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                total += data[e] * data[e] * w[indices[e]]
            out[target, i] = total
    return out


@kernel
def gram_block(indptr: Array, indices: Array, data: Array, slots: Array, size: int) -> Array:
    """Return the lower triangle of A^H A on some columns.

    `slots` gives each column's place in the block, increasing, or `size` to leave it out.
    """
    out = np.zeros((size, size), data.dtype)
    places, values = np.empty(size + 1, np.uint32), np.empty(size + 1, data.dtype)
    for i in range(indptr.size - 1):
        count = 0
        for e in range(indptr[i], indptr[i + 1]):
            place = slots[indices[e]]
            places[count], values[count] = place, data[e]
            count += place < size  # Without a branch: an unwanted entry is overwritten.
        for a in range(count):
            row, left = places[a], values[a].conjugate()
            for b in range(a + 1):
                out[row, places[b]] += left * values[b]
    return out


@kernel
def mirror(block: Array) -> None:
    """Fill the upper triangle of a Hermitian matrix from the lower."""
    for start in range(0, len(block), _STRIP):
        for j in range(min(start + _STRIP, len(block))):
            for i in range(max(start, j + 1), min(start + _STRIP, len(block))):
                block[j, i] = block[i, j].conjugate()
