"""The negative log-likelihood of a linear mixed model, with its derivatives.

The parameters are one vector: the fixed effects, the random effects' variances, and last the
noise's variance.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import _routes
from .._host.threads import spread
from .._kernels import groups as kernels

Array = np.ndarray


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
            kernels.compress(given, starts, places, self.rows)
        parts = int(min(threads, 1 + self.rows.size // _routes.GROUP_ENTRIES_PER_THREAD))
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
            return kernels.accumulate(self.rows, starts, *model, sums, scores[part[0] :]), sums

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
