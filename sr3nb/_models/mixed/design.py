"""From the data to a likelihood in which every column has unit size, and back."""

from typing import NamedTuple

import numpy as np

from ..._inputs import memory
from ..._runtime import costs, limits
from .likelihood import Array, Likelihood
from .scoring import Bounds

DEPENDENT = 1e-10  # of a parameter's information, left beside the others'
_FAR = 30  # deviations; a column whose mean is further from zero is centred for its fixed effect
_LEAST_NOISE = 1e-24  # of y's variance; below it the residuals are rounding
_SPARE_ROWS = 10  # beyond what the effects can fit exactly; with fewer the noise could vanish
_PRIOR_SHARE = 1e-2  # of the variance that the groups' means leave
# The arrays that a fit holds at its peak: as large as X, with a row for each group, over pairs of
# columns in each thread, and over pairs of parameters.
_COPIES, _SCORES, _SUMS, _HESSIANS = 5, 3, 6, 14


class Grouped(NamedTuple):
    """`codes` numbers the rows' groups from 0. `variance` is each row's, if it is known."""

    X: Array
    y: Array
    codes: Array
    variance: Array | None


class Effects(NamedTuple):
    """In the data's units. Each has the intercept's entry first, and then one for each column."""

    fixed: Array
    variances: Array
    noise: float
    by_group: Array


def _sizes(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns))


def _prior(y: Array, starts: Array, fixed: int, random: int) -> float:
    """What keeps the noise from zero during a search, where so many effects could fit y exactly."""
    counts = np.diff(starts)
    if np.maximum(counts - random, 0).sum() >= fixed + _SPARE_ROWS:
        return 0.0
    within = y - (np.add.reduceat(y, starts[:-1]) / counts).repeat(counts)
    return _PRIOR_SHARE * (float(within.var()) or 1.0)


def _bytes_needed(rows: int, columns: int, random: int, groups: int, threads: int) -> float:
    """Estimate a fit's peak memory, from the dense arrays that it holds at once."""
    width, parameters = columns + 2, columns + random + 3
    parts = min(threads, 1 + rows * width // costs.GROUP_ENTRIES_PER_THREAD)
    squares = _SUMS * parts * width**2 + _HESSIANS * parameters**2
    return 8.0 * ((_COPIES * rows + _SCORES * groups) * width + squares)


def require_memory(shape: tuple[int, int], random: int, groups: int, threads: int) -> None:
    """Refuse a model that could not fit in memory. `random` of X's columns may vary by group."""
    rows, columns = shape
    needed, limit = _bytes_needed(*shape, random, groups, threads), limits.memory_limit()
    if needed <= limit:
        return
    remedy = "use fewer rows or columns"
    if _bytes_needed(*shape, 0, groups, threads) <= limit:
        remedy = "name fewer columns in random, or set random=None"
    elif _bytes_needed(0, columns, random, 0, threads) > needed / 2:
        remedy = "use fewer columns, such as those that SR3Regressor keeps at a small alpha"
    raise memory.TooLarge(
        f"X has shape ({rows:,}, {columns:,}): a mixed model holds X dense, with a matrix over all "
        f"pairs of effects, which needs about {needed / 1e9:,.1f} GB of memory, and the limit is "
        f"{limit / 1e9:,.1f} GB; {remedy}"
    )


class Design:
    """`random` is a mask, with the intercept first. `positive` is for the fixed effects.

    Attributes
    ----------
    columns : ndarray
        For each parameter, its column of X; -1 for an intercept or the noise.
    optional, is_fixed : ndarray of bool
        Whether a parameter belongs to a column, and whether it is a fixed effect.
    off_centre : ndarray of bool
        Whether a parameter is the variance of a column whose mean is over a deviation from zero.
        That is asked only of a model with both intercepts, since no other is free of an origin.
    spreads : ndarray
        A fixed effect times this is its effect for one deviation of its column.
    start : ndarray
        Parameters that share y's variance evenly.
    """

    def __init__(
        self, data: Grouped, intercept: bool, random: Array, positive: bool, threads: int
    ) -> None:
        X, y, codes, variance = data
        self._data, self._options = data, (intercept, random, positive, threads)
        self.width = d = X.shape[1]
        means = X.mean(axis=0) * intercept
        deviations, constant = _sizes(X - means), np.ptp(X, axis=0) <= 1e-15 * abs(X[0])
        varies = (deviations > 0) & ~(constant & intercept)
        far = varies & (abs(means) > _FAR * deviations)
        self._shifts = means * (varies & (abs(means) > deviations) & random[1:] & random[0])
        self._centres, self._level = means * far, y.mean() * intercept

        # The rows hold 1, X, centred copies of the far columns, and y; all with the same noise.
        order, starts = np.argsort(codes, kind="stable"), np.append(0, np.bincount(codes).cumsum())
        rows = np.column_stack([np.ones(len(y)), X, X[:, far] - means[far], y - self._level])[order]
        if variance is not None:
            rows *= np.sqrt(variance.min() / variance[order])[:, None]
        sizes = _sizes(rows)
        apart = np.append(True, ~(constant & random[0]))  # from the random intercept
        random = np.flatnonzero(random & apart & (sizes[: d + 1] > 0))
        sizes[sizes == 0] = 1
        rows /= sizes
        fixed = np.flatnonzero(np.append(intercept, varies))
        sources = np.append(0, np.where(far, d + far.cumsum(), 1 + np.arange(d)))[fixed]
        prior = _prior(rows[:, -1], starts, fixed.size, random.size) if variance is None else 0.0
        self.likelihood = Likelihood(rows, starts, sources, random, len(y), prior, threads)

        self.columns = np.concatenate([fixed, random, [0]]) - 1
        self.optional, self.is_fixed = self.columns >= 0, np.arange(self.columns.size) < fixed.size
        self.off_centre = self.optional & ~self.is_fixed & (self._shifts[self.columns] != 0)
        self._units = np.append(
            sizes[-1] / sizes[sources], (sizes[-1] / np.append(sizes[random], 1)) ** 2
        )
        self.spreads, slopes = np.ones(self.columns.size), self.optional & self.is_fixed
        own = self.columns[slopes]
        self.spreads[slopes] = deviations[own] / np.hypot(deviations, means - self._centres)[own]
        self._bound(positive, None if variance is None else variance.min() / self._units[-1])

    def _bound(self, positive: bool, noise: float | None) -> None:
        lower = np.where(self.is_fixed & ~(self.optional & positive), -np.inf, 0)
        upper, self.start = (
            np.full(lower.size, np.inf),
            ~self.is_fixed * 0.5 / max(self.likelihood.random.size, 1),
        )
        self.start[-1], lower[-1] = 0.5, _LEAST_NOISE
        self._information = self.likelihood.at(self.start).expected
        if noise is not None:
            if not 1e-60 < noise < 1e60:
                raise ValueError(f"variance is {noise:.0e} times that of y; check its units")
            self.start[-1] = lower[-1] = upper[-1] = noise
        self.bounds = Bounds(lower, upper)
        if self.likelihood.fixed.size <= self.likelihood.count / 2:  # or columns depend by chance
            spare = ~self.independent(np.ones(lower.size, bool))
            self.start[spare] = lower[spare] = upper[spare] = 0

    def centred(self) -> "Design":
        """Return a design with the same parameters, in which no column is off centre."""
        return Design(self._data._replace(X=self._data.X - self._shifts), *self._options)

    def independent(self, wanted: Array) -> Array:
        """The mask `wanted`, less each effect that those before it can stand in for."""
        places = np.flatnonzero(wanted[:-1])
        rest, kept = self._information[np.ix_(places, places)], wanted.copy()
        for i, whole in enumerate(rest.diagonal().copy()):
            if rest[i, i] > DEPENDENT * whole:
                rest[i + 1 :, i + 1 :] -= np.outer(rest[i + 1 :, i], rest[i, i + 1 :] / rest[i, i])
            else:
                kept[places[i]] = False
        return kept

    def effects(self, theta: Array, kept: Array, scores: Array) -> Effects:
        """`scores` has a column for each random effect in the mask `kept`."""
        (fixed, variances), values = np.zeros((2, 1 + self.width)), theta * self._units
        random = np.flatnonzero(kept & ~self.is_fixed)[:-1]
        fixed[1 + self.columns[self.is_fixed]] = values[self.is_fixed]
        fixed[0] += self._level - self._centres @ fixed[1:]
        variances[1 + self.columns[random]] = values[random]
        by_group = np.zeros((len(scores), 1 + self.width))
        by_group[:, 1 + self.columns[random]] = (
            scores * theta[random] * np.sqrt(self._units[random])
        )
        return Effects(fixed, variances, float(values[-1]), by_group)
