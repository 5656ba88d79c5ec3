"""A matrix ``left @ right.T`` at the stored places of a sparse one."""

import numpy as np

from .jit import summing_kernel

Array = np.ndarray


@summing_kernel
def entries(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    out = np.zeros(rows.size, left.dtype)
    for e in range(rows.size):
        u, v, total = left[rows[e]], right[columns[e]], 0.0
        for c in range(u.size):
            total += u[c] * v[c]
        out[e] = total
    return out


@summing_kernel
def improve_rows(
    indptr: Array, indices: Array, data: Array, right: Array, ridge: Array, left: Array
) -> None:
    """Coordinate descent on each row's ``||data - right[indices] @ u||^2 + sum(ridge |u|^2)``.

    The columns of `right` are orthogonal, so on a sample of its rows a few passes nearly solve it.
    """
    rank, longest = right.shape[1], 0
    for i in range(indptr.size - 1):
        longest = max(longest, indptr[i + 1] - indptr[i])
    seen, misfit = np.empty((rank, longest), left.dtype), np.empty(longest, left.dtype)
    for i in range(indptr.size - 1):
        u, count = left[i], indptr[i + 1] - indptr[i]
        for e in range(count):
            v, rest = right[indices[indptr[i] + e]], data[indptr[i] + e]
            for c in range(rank):
                seen[c, e] = v[c]
                rest -= u[c] * v[c]
            misfit[e] = rest
        for turn in range(3 * rank):
            c = turn % rank
            column, size, pull = seen[c], ridge[c], -ridge[c] * u[c]
            for e in range(count):
                size += (column[e].conjugate() * column[e]).real
                pull += column[e].conjugate() * misfit[e]
            step = pull / size if size > 0 else 0.0 * pull
            u[c] += step
            for e in range(count):
                misfit[e] -= step * column[e]
