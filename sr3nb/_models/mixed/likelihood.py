"""A mixed model, one group of rows at a time. Group g has the rows from starts[g] to starts[g + 1].

Its covariance is ``V = noise I + Z diag(variances) Z^T``, where Z is the columns `random`.

The negative log-likelihood of a linear mixed model, with its derivatives.

The parameters are one vector: the fixed effects, the random effects' variances, and last the
noise's variance.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import summing_kernel
from ..._runtime import costs
from ..._runtime.threads import spread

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


class Point(NamedTuple):
    """`expected` is Fisher's information. `scores` has ``Z^T V^-1 (y - X beta)`` for each group."""

    theta: Array
    value: float
    gradient: Array
    expected: Array
    observed: Array
    scores: Array


def _with_noise(known: Array, total: Array | float, theta: Array) -> Array:
    """Append the noise's entry to the random effects' entries, along the last axis.

    V is linear in the variances `theta`, so the entries' sum with those weights is a `total` that
    is already at hand. That spares inverting V.
    """
    out = np.empty((*known.shape[:-1], theta.size))
    out[..., :-1], out[..., -1] = known, (total - known @ theta[:-1]) / theta[-1]
    return out


class Likelihood:
    """`rows` are sorted by group, with y last. `fixed` and `random` list columns of them.

    `count` is the number of rows before any were compressed. With a `prior`, one more row is
    imagined, whose residual has that square.
    """

    def __init__(
        self,
        rows: Array,
        starts: Array,
        fixed: Array,
        random: Array,
        count: int,
        prior: float,
        threads: int,
    ) -> None:
        self.fixed, self.random, self.count, self._threads = fixed, random, count, threads
        self.prior = prior
        places = np.append(0, np.minimum(np.diff(starts), rows.shape[1]).cumsum())
        self.rows, self._starts = np.ascontiguousarray(rows), places
        if places[-1] < len(rows):
            given, self.rows = self.rows, np.zeros((places[-1], rows.shape[1]))
            compress(given, starts, places, self.rows)
        parts = int(min(threads, 1 + self.rows.size // costs.GROUP_ENTRIES_PER_THREAD))
        self._parts = list(pairwise(np.searchsorted(places, np.linspace(0, places[-1], parts + 1))))

    def restricted(self, kept: Array, prior: float) -> "Likelihood":
        """That of the effects in a mask. It reads only their columns."""
        fixed, random = self.fixed[kept[: self.fixed.size]], self.random[kept[self.fixed.size : -1]]
        used = np.unique(np.concatenate([fixed, random, [self.rows.shape[1] - 1]]))
        places = np.searchsorted(used, fixed), np.searchsorted(used, random)
        rows = self.rows.take(used, 1)
        return Likelihood(rows, self._starts, *places, self.count, prior, self._threads)

    def _sums(self, theta: Array) -> tuple[float, Array, Array]:
        p, width = self.fixed.size, self.rows.shape[1]
        beta, scores = np.zeros(width - 1), np.empty((self._starts.size - 1, width))
        beta[self.fixed] = theta[:p]
        present = theta[p:-1] > 0
        model = beta, self.random[present], np.sqrt(theta[p:-1][present]), float(theta[-1])

        def run(part: tuple[int, int]) -> tuple[float, Array]:
            sums, starts = np.zeros((4, width, width)), self._starts[part[0] : part[1] + 1]
            return accumulate(self.rows, starts, *model, sums, scores[part[0] :]), sums

        totals, sums = zip(*spread(run, self._parts), strict=True)
        return sum(totals), sum(sums[1:], sums[0]), scores.take(self.random, 1)

    def at(self, theta: Array) -> Point:
        fixed, random, p, noise = self.fixed, self.random, self.fixed.size, theta[-1]
        value, (plain, squared, once, twice), scores = self._sums(theta)
        imagined, variances = self.prior > 0, theta[p:]
        count, misfit = self.count + imagined, plain[-1, -1] + self.prior / noise
        value += (misfit + (count - len(self.rows)) * math.log(noise)) / 2

        def square(block: Array, sides: Array) -> Array:
            columns = _with_noise(block.take(random, 0).take(random, 1), sides[:-1], variances)
            return _with_noise(columns.T, sides, variances)

        traces = _with_noise(plain[random, random], count, variances)
        squares = _with_noise(squared[-1, random], misfit, variances)
        expected, slopes = np.zeros((theta.size, theta.size)), plain[-1, fixed]
        expected[:p, :p] = plain.take(fixed, 0).take(fixed, 1)
        expected[p:, p:] = square(squared, traces) / 2
        expected[-1, -1] += 1e-12 * count / noise**2  # above the rounding of `_with_noise`
        observed = expected.copy()
        observed[p:, p:] = square(twice, squares) - expected[p:, p:]
        observed[:p, p:] = _with_noise(once.take(fixed, 0).take(random, 1), slopes, variances)
        observed[p:, :p] = observed[:p, p:].T
        gradient = np.concatenate([-slopes, (traces - squares) / 2])
        return Point(theta, value, gradient, expected, observed, scores)
