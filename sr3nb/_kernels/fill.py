"""Forecasts of the size of a Gram matrix and of its Cholesky factor, from patterns alone."""

import numpy as np

from .jit import kernel

Array = np.ndarray


@kernel
def widest_row(indptr: Array, indices: Array) -> int:
    """The greatest span of a sorted row: the half bandwidth of the Gram matrix."""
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
    parent, root, seen = np.full(d, -1), np.full(d, -1), np.full(d, -1)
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
