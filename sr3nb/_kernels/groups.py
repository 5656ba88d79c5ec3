"""A mixed model, one group of rows at a time. Group g has the rows from starts[g] to starts[g + 1].

Its covariance is ``V = noise I + Z diag(variances) Z^T``, where Z is the columns `random`.
"""

import math

import numpy as np

from .jit import summing_kernel

Array = np.ndarray


@summing_kernel
def compress(rows: Array, starts: Array, places: Array, out: Array) -> None:
    """Copy each group to its place in `out`, which is zero. One with less room there is rotated
    into a triangle, which keeps its Gram matrix and so its likelihood."""
    width = rows.shape[1]
    row = np.empty(width)
    for g in range(starts.size - 1):
        for i in range(starts[g], starts[g + 1]):
            if starts[g + 1] - starts[g] == places[g + 1] - places[g]:
                for k in range(width):
                    out[places[g] + i - starts[g], k] = rows[i, k]
                continue
            for k in range(width):
                row[k] = rows[i, k]
            for j in range(width):
                kept, rest = out[places[g] + j][j:], row[j:]
                length = math.sqrt(kept[0] * kept[0] + rest[0] * rest[0])
                if length > 0:
                    cosine, sine = kept[0] / length, rest[0] / length
                    for k in range(kept.size):
                        a, b = kept[k], rest[k]
                        kept[k], rest[k] = cosine * a + sine * b, cosine * b - sine * a


@summing_kernel
def _whiten(block: Array, roots: Array, noise: float) -> float:
    """Multiply by L^-1, where ``L L^T = noise I + roots roots^T``; return the log determinant of L.

    Reflections give L one column at a time. V is never formed, so a tiny noise is not rounded away.
    """
    deviation, total = math.sqrt(noise), 0.0
    for j in range(len(block)):
        pivot, done, square = roots[j], block[j], noise
        for k in range(pivot.size):
            square += pivot[k] * pivot[k]
        length = math.sqrt(square)
        total += math.log(length)
        for k in range(done.size):
            done[k] *= 1 / length
        for i in range(j + 1, len(block)):
            root, row, entry = roots[i], block[i], 0.0
            for k in range(pivot.size):
                entry += root[k] * pivot[k]
            entry /= length
            share = entry / (length + deviation)
            for k in range(pivot.size):
                root[k] -= share * pivot[k]
            for k in range(row.size):
                row[k] -= entry * done[k]
    return total


@summing_kernel
def accumulate(
    rows: Array,
    starts: Array,
    beta: Array,
    random: Array,
    deviations: Array,
    noise: float,
    sums: Array,
    scores: Array,
) -> float:
    """Add each group's terms to `sums`, and return half the sum of the log determinants of V.

    The last column of `rows` is y, and M is the rows with ``y - X beta`` in its place. With
    ``K = M^T V^-1 M`` and c its last row, the four sums are of K, ``K_ij^2``, ``K_ij c_j`` and
    ``c_i K_ij c_j``. Each group's c goes into `scores`.
    """
    width, longest = rows.shape[1], 0
    for g in range(starts.size - 1):
        longest = max(longest, starts[g + 1] - starts[g])
    block, roots = np.empty((longest, width)), np.empty((longest, random.size))
    K, total = np.empty((width, width)), 0.0
    for g in range(starts.size - 1):
        count = starts[g + 1] - starts[g]
        for i in range(count):
            given, row, fitted = rows[starts[g] + i], block[i], 0.0
            for k in range(width - 1):
                row[k] = given[k]
                fitted += given[k] * beta[k]
            row[width - 1] = given[width - 1] - fitted
            for k in range(random.size):
                roots[i, k] = given[random[k]] * deviations[k]
        total += _whiten(block[:count], roots, noise)
        for j in range(width):
            line = K[j]
            for k in range(width):
                line[k] = 0.0
            for i in range(0, count - 1, 2):
                first, second = block[i], block[i + 1]
                a, b = first[j], second[j]
                for k in range(width):
                    line[k] += a * first[k] + b * second[k]
            if count % 2:
                first, a = block[count - 1], block[count - 1, j]
                for k in range(width):
                    line[k] += a * first[k]
        c = K[width - 1]
        for j in range(width):
            scores[g, j] = a = c[j]
            line, plain, squared, once, twice = K[j], sums[0, j], sums[1, j], sums[2, j], sums[3, j]
            for k in range(width):
                plain[k] += line[k]
                squared[k] += line[k] * line[k]
            for k in range(width):
                once[k] += line[k] * c[k]
                twice[k] += a * line[k] * c[k]
    return total
