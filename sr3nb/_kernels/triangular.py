"""Triangular solves with Cholesky and LU factors, and estimates of their fill-in."""

import numpy as np

from .jit import kernel, summing_kernel

Array = np.ndarray


@summing_kernel
def solve_dense(L: Array, columns: Array, rhs: Array, out: Array) -> None:
    """Set ``out[columns] = (L L^H)^-1 rhs[columns]``, for a lower triangular, C-ordered L."""
    size = columns.size
    y = np.empty(size, rhs.dtype)
    for target in range(rhs.shape[0]):
        for i in range(size):
            total = rhs[target, columns[i]]
            for j in range(i):
                total -= L[i, j] * y[j]
            y[i] = total / L[i, i].real
        for i in range(size - 1, -1, -1):
            known = y[i] / L[i, i].real
            out[target, columns[i]] = known
            for j in range(i):
                y[j] -= L[i, j].conjugate() * known


@kernel
def solve_sparse(
    indptr: Array, indices: Array, data: Array, pivots: Array, order: Array, rhs: Array
) -> Array:
    """Solve with H, where H[order][:, order] = L diag(pivots) L^H.

    L has a unit diagonal; its entries below the diagonal are given by columns.
    """
    out, y = np.empty_like(rhs), np.empty(order.size, rhs.dtype)
    for target in range(rhs.shape[0]):
        for j in range(order.size):
            y[j] = rhs[target, order[j]]
        for j in range(order.size):
            known = y[j]
            for e in range(indptr[j], indptr[j + 1]):
                y[indices[e]] -= data[e] * known
        for j in range(order.size - 1, -1, -1):
            total = y[j] / pivots[j]
            for e in range(indptr[j], indptr[j + 1]):
                total -= data[e].conjugate() * y[indices[e]]
            y[j] = out[target, order[j]] = total
    return out


@kernel
def solve_lu(
    L_indptr: Array,
    L_indices: Array,
    L_data: Array,
    U_indptr: Array,
    U_indices: Array,
    U_data: Array,
    pivots: Array,
    y: Array,
) -> None:
    """Overwrite y with (L U)^-1 y. The entries off the diagonals are given by columns.

    L has a unit diagonal, and that of U holds the `pivots`.
    """
    for j in range(y.size):
        known = y[j]
        for e in range(L_indptr[j], L_indptr[j + 1]):
            y[L_indices[e]] -= L_data[e] * known
    for j in range(y.size - 1, -1, -1):
        y[j] = known = y[j] / pivots[j]
        for e in range(U_indptr[j], U_indptr[j + 1]):
            y[U_indices[e]] -= U_data[e] * known


@kernel
def widest_row(indptr: Array, indices: Array) -> int:
    """Return the greatest span of a sorted CSR row: the half bandwidth of the Gram matrix."""
    widest = 0
    for i in range(indptr.size - 1):
        if indptr[i + 1] > indptr[i]:
            widest = max(widest, indices[indptr[i + 1] - 1] - indices[indptr[i]])
    return widest


@kernel
def column_counts(indptr: Array, indices: Array, order: Array, stride: int) -> Array:
    """Estimate the entries in each column of the factor of H[order][:, order].

    Row i of the factor is the part of the elimination tree that lies between i and the entries
    in row i of H. One row in `stride` is counted, so the cost stays low however great the fill.
    """
    d = order.size
    place = np.empty(d, np.int64)
    parent = np.full(d, -1)  # the elimination tree, built by Liu's algorithm
    root = np.full(d, -1)  # a shortcut to an ancestor, for path compression
    seen = np.full(d, -1)  # the last row that counted each column
    counts = np.ones(d)
    for i in range(d):
        place[order[i]] = i
    for i in range(d):
        counted = i % stride == stride // 2
        for e in range(indptr[order[i]], indptr[order[i] + 1]):
            j = k = place[indices[e]]
            while 0 <= j < i:
                above, root[j] = root[j], i
                if above < 0:
                    parent[j] = i
                j = above
            while counted and k < i and seen[k] != i:
                seen[k] = i
                counts[k] += stride
                k = parent[k]
    return counts
