"""The design of a mixed model: from the user's data to a well-scaled likelihood, and back.

Every column, and y, is scaled to a root mean square of 1, so that no tolerance or penalty depends
on the data's units. The parameter vector `theta` is in those scaled units. It holds the fixed
effects, then the variances of the random effects, and last the variance of the noise.
"""

from typing import NamedTuple

import numpy as np

from ..._inputs import memory
from ..._runtime import costs, limits
from .likelihood import Array, Likelihood
from .scoring import ParameterBounds

# A parameter depends on the others if they leave it less than this share of its information.
DEPENDENCE_TOL = 1e-10
# A column is constant if its range is within this share of its size, which is rounding.
_CONSTANT_RANGE = 1e-15
# A column whose mean is over this many standard deviations from zero is nearly collinear with the
# intercept, so its fixed effect is fitted to a centred copy.
_DISTANT_MEAN = 30
_LEAST_NOISE = 1e-24  # as a share of y's variance; below it the residuals are rounding
_MOST_NOISE_RATIO = 1e60  # between a known variance and y's, either way; its powers must be finite
# With fewer rows than this beyond those that the effects can fit exactly, the noise could vanish.
_SPARE_ROWS = 10
_PRIOR_SHARE = 1e-2  # the noise's prior, as a share of the variance of y within the groups
# The numbers of arrays of each size that a fit holds at its peak.
_DATA_COPIES = 5  # as large as X
_SCORE_ARRAYS = 3  # with a row for each group
_SUMS_PER_THREAD = 6  # over the pairs of columns
_HESSIANS = 14  # over the pairs of parameters


class GroupedData(NamedTuple):
    """A mixed model's data.

    `codes` numbers each row's group from 0. `variance` is that of each row's noise, if it is known.
    """

    X: Array
    y: Array
    codes: Array
    variance: Array | None


class Effects(NamedTuple):
    """A fitted model in the data's units.

    `fixed`, `variances` and each group's row of `by_group`, its predicted random effects, have the
    intercept's entry first, and then one for each column. `noise` is the noise's variance.
    """

    fixed: Array
    variances: Array
    noise: float
    by_group: Array


def _root_mean_squares(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns))


def _noise_prior(y: Array, starts: Array, n_fixed: int, n_random: int) -> float:
    """Return the squared residual of a pseudo-observation that keeps the noise away from zero.

    A search needs one if so many effects could fit y almost exactly. Otherwise the result is 0.
    """
    counts = np.diff(starts)
    if np.maximum(counts - n_random, 0).sum() >= n_fixed + _SPARE_ROWS:
        return 0.0
    within = y - (np.add.reduceat(y, starts[:-1]) / counts).repeat(counts)
    return _PRIOR_SHARE * (float(within.var()) or 1.0)


def _bytes_needed(rows: int, columns: int, random: int, groups: int, threads: int) -> float:
    """Estimate a fit's peak memory, from the dense arrays that it holds at once."""
    width = columns + 2  # with the intercept and y
    parameters = columns + random + 3  # with both intercepts and the noise
    parts = min(threads, 1 + rows * width // costs.GROUP_ENTRIES_PER_THREAD)
    over_pairs = _SUMS_PER_THREAD * parts * width**2 + _HESSIANS * parameters**2
    return 8.0 * ((_DATA_COPIES * rows + _SCORE_ARRAYS * groups) * width + over_pairs)


def require_memory(shape: tuple[int, int], random: int, groups: int, threads: int) -> None:
    """Refuse a model that could not fit in memory. `random` of X's columns may vary by group."""
    rows, columns = shape
    needed = _bytes_needed(rows, columns, random, groups, threads)
    limit = limits.memory_limit()
    if needed <= limit:
        return
    remedy = "use fewer rows or columns"
    if _bytes_needed(rows, columns, 0, groups, threads) <= limit:
        remedy = "name fewer columns in random, or set random=None"
    elif _bytes_needed(0, columns, random, 0, threads) > needed / 2:
        remedy = "use fewer columns, such as those that SR3Regressor keeps at a small alpha"
    raise memory.TooLarge(
        f"X has shape ({rows:,}, {columns:,}): a mixed model holds X dense, with a matrix over all "
        f"pairs of effects, which needs about {needed / 1e9:,.1f} GB of memory, and the limit is "
        f"{limit / 1e9:,.1f} GB; {remedy}"
    )


class MixedDesign:
    """The scaled likelihood of a data set, and what each of its parameters stands for.

    Parameters
    ----------
    data : GroupedData
    intercept : bool
        Whether there is a fixed intercept.
    random : ndarray of bool
        Which effects may vary by group: first the intercept, and then each column.
    positive : bool
        Whether the columns' fixed effects must not be negative.
    threads : int

    Attributes
    ----------
    likelihood : Likelihood
    width : int
        The number of columns of X.
    columns : ndarray
        For each parameter, its column of X; -1 for an intercept or the noise.
    optional : ndarray of bool
        Whether a parameter belongs to a column, and so may be dropped.
    is_fixed : ndarray of bool
        Whether a parameter is a fixed effect.
    off_centre : ndarray of bool
        Whether a parameter is the variance of a column whose mean is over one standard deviation
        from zero. Only a model with both intercepts has any, since others depend on the origin.
    spreads : ndarray
        A fixed effect times this is its effect for one standard deviation of its column.
    bounds : ParameterBounds
        The parameters' bounds. They hold a known noise at its value, and redundant effects at 0.
    start : ndarray
        Parameters within the bounds, with no fixed effects, that share out y's variance evenly.
    """

    def __init__(
        self, data: GroupedData, intercept: bool, random: Array, positive: bool, threads: int
    ) -> None:
        X, y, codes, variance = data
        self._data = data
        self._options = intercept, random, positive, threads
        self.width = d = X.shape[1]

        # 1. Find the columns that are constant or distant from zero. Without a fixed intercept,
        # nothing may be centred.
        means = X.mean(axis=0) if intercept else np.zeros(d)
        deviations = _root_mean_squares(X - means)
        constant = np.ptp(X, axis=0) <= _CONSTANT_RANGE * abs(X[0])
        varies = (deviations > 0) & ~(constant & intercept)
        distant = varies & (abs(means) > _DISTANT_MEAN * deviations)
        off_centre = varies & (abs(means) > deviations) & random[1:] & random[0]
        self._off_centre_means = np.where(off_centre, means, 0.0)
        self._origin = np.zeros(d)  # `centred` records here what it has subtracted from X.
        self._subtracted_means = np.where(distant, means, 0.0)
        self._y_mean = y.mean() if intercept else 0.0

        # 2. Build the matrix [1, X, centred copies of the distant columns, y], sorted by group.
        # Scale its rows to have the same noise, and its columns to have unit size.
        order = np.argsort(codes, kind="stable")
        starts = np.append(0, np.bincount(codes).cumsum())
        rows = np.column_stack(
            [np.ones(len(y)), X, X[:, distant] - means[distant], y - self._y_mean]
        )[order]
        if variance is not None:
            rows *= np.sqrt(variance.min() / variance[order])[:, None]
        scales = _root_mean_squares(rows)
        is_zero = scales == 0
        scales[is_zero] = 1
        rows /= scales

        # 3. List the effects, as indices into [1, X], and the column that each fixed one reads.
        repeats_intercept = np.append(False, constant & random[0])
        random = np.flatnonzero(random & ~repeats_intercept & ~is_zero[: d + 1])
        fixed = np.flatnonzero(np.append(intercept, varies))
        sources = np.append(0, np.where(distant, d + distant.cumsum(), 1 + np.arange(d)))[fixed]
        prior = 0.0
        if variance is None:
            prior = _noise_prior(rows[:, -1], starts, fixed.size, random.size)
        self.likelihood = Likelihood(rows, starts, sources, random, len(y), prior, threads)

        # 4. Describe the parameters. One in the data's units is `_units` times the scaled one.
        self.columns = np.concatenate([fixed, random, [0]]) - 1
        self.optional = self.columns >= 0
        self.is_fixed = np.arange(self.columns.size) < fixed.size
        self.off_centre = self.optional & ~self.is_fixed & off_centre[self.columns]
        variance_units = (scales[-1] / np.append(scales[random], 1)) ** 2
        self._units = np.append(scales[-1] / scales[sources], variance_units)
        is_slope = self.optional & self.is_fixed
        slopes = self.columns[is_slope]
        sizes = np.hypot(deviations, means - self._subtracted_means)
        self.spreads = np.ones(self.columns.size)
        self.spreads[is_slope] = deviations[slopes] / sizes[slopes]

        # 5. Start with half of y's variance in the noise, and half in the random effects.
        start = np.where(self.is_fixed, 0.0, 0.5 / max(random.size, 1))
        start[-1] = 0.5
        self._information = self.likelihood.at(start).expected
        known_noise = None if variance is None else variance.min() / self._units[-1]
        self.bounds = self._bounds(positive, known_noise)
        self.start = np.clip(start, *self.bounds)

    def _bounds(self, positive: bool, known_noise: float | None) -> ParameterBounds:
        is_signed = self.is_fixed & ~(self.optional & positive)
        lower = np.where(is_signed, -np.inf, 0)
        upper = np.full(lower.size, np.inf)
        lower[-1] = _LEAST_NOISE
        if known_noise is not None:
            if not 1 / _MOST_NOISE_RATIO < known_noise < _MOST_NOISE_RATIO:
                raise ValueError(f"variance is {known_noise:.0e} times that of y; check its units")
            lower[-1] = upper[-1] = known_noise
        # With few rows, columns depend on each other by chance, and none may be ruled out for that.
        if self.likelihood.fixed.size <= self.likelihood.count / 2:
            redundant = ~self.independent(np.ones(lower.size, bool))
            lower[redundant] = upper[redundant] = 0
        return ParameterBounds(lower, upper)

    def centred(self) -> "MixedDesign":
        """Return a design with the same parameters, in which no column is off centre."""
        X = self._data.X - self._off_centre_means
        centred = MixedDesign(self._data._replace(X=X), *self._options)
        centred._origin = self._off_centre_means
        return centred

    def independent(self, wanted: Array) -> Array:
        """Return the mask `wanted`, less each effect that depends linearly on earlier ones.

        This is Gaussian elimination on Fisher's information, which skips the negligible pivots.
        """
        indices = np.flatnonzero(wanted[:-1])
        rest = self._information[np.ix_(indices, indices)]
        kept = wanted.copy()
        for i, whole in enumerate(rest.diagonal().copy()):
            if rest[i, i] > DEPENDENCE_TOL * whole:
                rest[i + 1 :, i + 1 :] -= np.outer(rest[i + 1 :, i], rest[i, i + 1 :] / rest[i, i])
            else:
                kept[indices[i]] = False
        return kept

    def effects(self, theta: Array, kept: Array, scores: Array) -> Effects:
        """Return the model with the parameters `theta`, in the data's units.

        `scores` has each group's ``Z^T V^-1 (y - X beta)``, for the random effects in the mask
        `kept`. Times their variances, those are the best linear unbiased predictions.
        """
        values = theta * self._units
        fixed = np.zeros(1 + self.width)
        fixed[1 + self.columns[self.is_fixed]] = values[self.is_fixed]
        fixed[0] += self._y_mean - (self._subtracted_means + self._origin) @ fixed[1:]

        random = np.flatnonzero(kept & ~self.is_fixed)[:-1]  # the last is the noise
        entries = 1 + self.columns[random]
        variances = np.zeros(1 + self.width)
        variances[entries] = values[random]
        by_group = np.zeros((len(scores), 1 + self.width))
        by_group[:, entries] = scores * theta[random] * np.sqrt(self._units[random])
        by_group[:, 0] -= by_group[:, 1:] @ self._origin
        return Effects(fixed, variances, float(values[-1]), by_group)
