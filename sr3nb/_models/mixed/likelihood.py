"""The negative log-likelihood of a linear mixed model, with its derivatives.

The groups are independent. One with the residuals ``r = y - X beta`` has the covariance
``V = noise I + Z diag(variances) Z^T``, where Z holds the columns with random effects. Up to a
constant, it adds ``(log det V + r^T V^-1 r) / 2`` to the negative log-likelihood.

The parameters are one vector, `theta`: beta, the random effects' variances, and last the noise's
variance. The data are one matrix, `rows`, whose last column is y. Group g has its rows from
``starts[g]`` up to ``starts[g + 1]``.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import summing_kernel
from ..._runtime import costs
from ..._runtime.threads import spread

Array = np.ndarray

# The noise's information gains this share of ``count / noise^2``, which keeps it positive
# despite the cancellation in `_append_noise`.
_INFORMATION_FLOOR = 1e-12


@summing_kernel
def _compress(rows: Array, starts: Array, out_starts: Array, out: Array) -> None:
    """Copy each group of `rows` into `out`, which is zero and has its groups at `out_starts`.

    A group that has fewer rows there is reduced to the triangle of its QR factorization, by Givens
    rotations. That keeps its Gram matrix, and so its likelihood.
    """
    width = rows.shape[1]
    row = np.empty(width)
    for g in range(starts.size - 1):
        for i in range(starts[g], starts[g + 1]):
            if starts[g + 1] - starts[g] == out_starts[g + 1] - out_starts[g]:
                for k in range(width):
                    out[out_starts[g] + i - starts[g], k] = rows[i, k]
                continue
            for k in range(width):
                row[k] = rows[i, k]
            for j in range(width):
                kept, rest = out[out_starts[g] + j][j:], row[j:]
                length = math.sqrt(kept[0] * kept[0] + rest[0] * rest[0])
                if length > 0:
                    cosine, sine = kept[0] / length, rest[0] / length
                    for k in range(kept.size):
                        a, b = kept[k], rest[k]
                        kept[k], rest[k] = cosine * a + sine * b, cosine * b - sine * a


@summing_kernel
def _whiten(block: Array, roots: Array, noise: float) -> float:
    """Multiply `block` by L^-1 in place, and return ``log det L``. This overwrites `roots` too.

    L is the Cholesky factor of ``V = noise I + roots roots^T``. Householder reflections give it one
    column at a time. V is never formed, so a tiny noise is not rounded away.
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
def _accumulate(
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

    Z is the columns `random`, whose effects have the standard `deviations`. Let M be a group's
    rows with ``y - X beta`` in place of y. With ``K = M^T V^-1 M`` and c its last row, the four
    sums are of K, ``K_ij^2``, ``K_ij c_j`` and ``c_i K_ij c_j``. Each group's c goes into `scores`.
    """
    width, longest = rows.shape[1], 0
    for g in range(starts.size - 1):
        longest = max(longest, starts[g + 1] - starts[g])
    block, roots = np.empty((longest, width)), np.empty((longest, random.size))
    K = np.empty((width, width))
    total = 0.0
    for g in range(starts.size - 1):
        # Set the block to M, and the roots to Z diag(deviations).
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
        # K is the Gram matrix of the whitened block. Two rows at a time halve the passes over K.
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
            line = K[j]
            sum_K, sum_KK, sum_Kc, sum_cKc = sums[0, j], sums[1, j], sums[2, j], sums[3, j]
            for k in range(width):
                sum_K[k] += line[k]
                sum_KK[k] += line[k] * line[k]
            for k in range(width):
                sum_Kc[k] += line[k] * c[k]
                sum_cKc[k] += a * line[k] * c[k]
    return total


class LikelihoodPoint(NamedTuple):
    """The negative log-likelihood and its derivatives at the parameters `theta`.

    `observed` is the Hessian, and `expected` its expectation, Fisher's information. `scores` has a
    row ``Z^T V^-1 (y - X beta)`` for each group.
    """

    theta: Array
    value: float
    gradient: Array
    expected: Array
    observed: Array
    scores: Array


def _append_noise(entries: Array, total: Array | float, variances: Array) -> Array:
    """Append the noise's entry to the random effects' `entries`, along the last axis.

    Each entry is linear in the derivative of V by one variance, and V is linear in the `variances`.
    So the entries' sum, weighted by the variances, is the same expression with V in place of the
    derivative. That `total` is already at hand, and solving for the last entry spares inverting V.
    """
    out = np.empty((*entries.shape[:-1], variances.size))
    out[..., :-1] = entries
    out[..., -1] = (total - entries @ variances[:-1]) / variances[-1]
    return out


class Likelihood:
    """The negative log-likelihood of one data set, as a function of `theta`.

    Parameters
    ----------
    rows, starts : ndarray
        The data, sorted by group, and where each group starts. A group with more rows than columns
        is compressed to a triangle.
    fixed, random : ndarray of int
        The columns of `rows` that have a fixed effect, and those that have a random one.
    count : int
        The number of observations, which is that of the rows before any compression.
    prior : float
        If positive, the squared residual of a pseudo-observation that is pure noise.
    threads : int
        The most threads among which to share the groups.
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
        self.fixed = fixed
        self.random = random
        self.count = count
        self.prior = prior
        self._threads = threads

        rows = np.ascontiguousarray(rows)
        self._starts = np.append(0, np.minimum(np.diff(starts), rows.shape[1]).cumsum())
        n_rows = self._starts[-1]
        if n_rows < len(rows):
            self.rows = np.zeros((n_rows, rows.shape[1]))
            _compress(rows, starts, self._starts, self.rows)
        else:
            self.rows = rows
        # Each thread takes a range of groups, with about as many rows as the others have.
        n_parts = int(min(threads, 1 + self.rows.size // costs.GROUP_ENTRIES_PER_THREAD))
        edges = np.searchsorted(self._starts, np.linspace(0, n_rows, n_parts + 1))
        self._parts = list(pairwise(edges))

    def restricted(self, kept: Array, prior: float) -> "Likelihood":
        """Return the likelihood of the effects in the mask `kept`. It holds only their columns."""
        fixed = self.fixed[kept[: self.fixed.size]]
        random = self.random[kept[self.fixed.size : -1]]
        used = np.unique(np.concatenate([fixed, random, [self.rows.shape[1] - 1]]))
        fixed, random = np.searchsorted(used, fixed), np.searchsorted(used, random)
        rows = self.rows.take(used, 1)
        return Likelihood(rows, self._starts, fixed, random, self.count, prior, self._threads)

    def _sum_over_groups(self, theta: Array) -> tuple[float, Array, Array]:
        """Return half the sum of ``log det V``, the four sums of `_accumulate`, and the scores."""
        p, width = self.fixed.size, self.rows.shape[1]
        beta = np.zeros(width - 1)
        beta[self.fixed] = theta[:p]
        present = theta[p:-1] > 0
        model = beta, self.random[present], np.sqrt(theta[p:-1][present]), float(theta[-1])
        scores = np.empty((self._starts.size - 1, width))

        def sum_part(part: tuple[int, int]) -> tuple[float, Array]:
            first, last = part
            sums = np.zeros((4, width, width))
            starts = self._starts[first : last + 1]
            return _accumulate(self.rows, starts, *model, sums, scores[first:]), sums

        totals, sums = zip(*spread(sum_part, self._parts), strict=True)
        return sum(totals), sum(sums[1:], sums[0]), scores.take(self.random, 1)

    def at(self, theta: Array) -> LikelihoodPoint:
        """Return the negative log-likelihood and its derivatives at `theta`.

        Let V_j be the derivative of V by variance j, and ``s = V^-1 r``. Summed over the groups::

            gradient[beta]    = -X^T s
            gradient[j]       = (tr(V^-1 V_j) - s^T V_j s) / 2
            expected[beta]    = X^T V^-1 X
            expected[i, j]    = tr(V^-1 V_i V^-1 V_j) / 2
            observed[i, j]    = s^T V_i V^-1 V_j s - expected[i, j]
            observed[beta, j] = X^T V^-1 V_j s

        A random effect has ``V_j = z_j z_j^T``, so its terms are entries of the sums that
        `_accumulate` forms. Those of the noise follow from them, by `_append_noise`.
        """
        fixed, random, p = self.fixed, self.random, self.fixed.size
        variances, noise = theta[p:], theta[-1]
        half_log_det, (sum_K, sum_KK, sum_Kc, sum_cKc), scores = self._sum_over_groups(theta)
        count = self.count + 1 if self.prior > 0 else self.count
        whitened_rss = sum_K[-1, -1] + self.prior / noise
        # Each observation that has no row, after compression, adds log(noise) to log det V.
        value = half_log_det + (whitened_rss + (count - len(self.rows)) * math.log(noise)) / 2

        def variance_block(sums: Array, totals: Array) -> Array:
            """Return the random effects' block of `sums`, with a row and column for the noise."""
            block = sums.take(random, 0).take(random, 1)
            return _append_noise(_append_noise(block, totals[:-1], variances).T, totals, variances)

        correlations = sum_K[-1, fixed]  # X^T s
        traces = _append_noise(sum_K[random, random], count, variances)  # tr(V^-1 V_j)
        quadratics = _append_noise(sum_KK[-1, random], whitened_rss, variances)  # s^T V_j s
        gradient = np.concatenate([-correlations, (traces - quadratics) / 2])

        expected = np.zeros((theta.size, theta.size))
        expected[:p, :p] = sum_K.take(fixed, 0).take(fixed, 1)
        expected[p:, p:] = variance_block(sum_KK, traces) / 2
        expected[-1, -1] += _INFORMATION_FLOOR * count / noise**2

        observed = expected.copy()
        observed[p:, p:] = variance_block(sum_cKc, quadratics) - expected[p:, p:]
        cross = sum_Kc.take(fixed, 0).take(random, 1)
        observed[:p, p:] = _append_noise(cross, correlations, variances)
        observed[p:, :p] = observed[:p, p:].T
        return LikelihoodPoint(theta, value, gradient, expected, observed, scores)
