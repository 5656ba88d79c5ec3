"""Solves with Cholesky and LU factors."""

import numpy as np

from .jit import kernel, summing_kernel

Array = np.ndarray


@summing_kernel
def solve_dense(L: Array, columns: Array, rhs: Array, out: Array) -> None:
    """out[columns] = (L L^H)^-1 rhs[columns], for lower triangular L stored by rows."""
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
