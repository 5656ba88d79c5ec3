"""Offsets and scales for the rows or columns of a matrix with missing entries.

The nuclear norm and the rank treat all entries alike. A large offset or a column in large units
then takes over the fit, so completion works on z, where

    data[i, j] = offsets[0][i] + offsets[1][j] + scales[0][i] * scales[1][j] * z[i, j].

Every function takes the observed entries as a COO array. Axis 0 has one offset and one scale for
each row, and axis 1 for each column. A line is a row or a column.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import digamma, polygamma

from .solver import Factors, LowRankFit

Pair = tuple[np.ndarray, np.ndarray]

# Offsets are tried if they leave less than this share of the mean square. In data without offsets,
# the mean of a line of n entries explains about 1 / n of it by chance.
_UNEXPLAINED = 0.9
# Scales are tried if the largest is this many times the lower quartile. The lines of a random
# matrix of low rank differ by nearly as much, and the fit copes with that.
_SCALE_RATIO = 4.0
# Backfitting ends when an update moves the residuals by less than this share of their norm.
_BACKFITTING_TOL, _MOST_SWEEPS = 1e-2, 30


def _with(pair: Pair, axis: int, array: np.ndarray) -> Pair:
    """Return a pair of arrays for the rows and the columns, with that of one axis replaced."""
    return (pair[0], array) if axis else (array, pair[1])


def _lines(entries: Any, axis: int) -> Pair:
    """Return the line of each entry, and the number of entries in each line."""
    line = entries.col if axis else entries.row
    return line, np.bincount(line, minlength=entries.shape[axis])


def _means(line: np.ndarray, counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mean of each line's values, which is 0 for an empty line."""
    sums = np.bincount(line, values.real, counts.size)
    if np.iscomplexobj(values):
        sums = sums + 1j * np.bincount(line, values.imag, counts.size)
    return sums / np.maximum(counts, 1)


class Standardization(NamedTuple):
    """The offsets and scales of the rows and the columns.

    The offsets of `free_axis` are only a first guess, which `recentered` improves as z is fitted.
    """

    offsets: Pair
    scales: Pair
    free_axis: int | None = None

    @property
    def offset_rank(self) -> int:
        """The rank that the offsets add to a matrix."""
        return sum(bool(offset.any()) for offset in self.offsets)

    def offset(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.offsets[0][rows] + self.offsets[1][columns]

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.scales[0][rows] * self.scales[1][columns]

    def apply(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return z, given the data's values at these places."""
        return (values - self.offset(rows, columns)) / self.scale(rows, columns)

    def undo(self, z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return values in the data's units, given z at these places."""
        return z * self.scale(rows, columns) + self.offset(rows, columns)

    def standardized(self, entries: Any) -> Any:
        """Return z at the observed entries, in CSR form."""
        places = entries.row, entries.col
        return sp.csr_array((self.apply(entries.data, *places), places), entries.shape)

    def undo_factors(self, z: Factors) -> Pair:
        """Return the left and right factors in the data's units, with the offsets as components."""
        lefts = [z.left * self.scales[0][:, None]]
        rights = [z.right * self.scales[1][:, None]]
        ones = np.ones(len(z.left)), np.ones(len(z.right))
        for axis, offsets in enumerate(self.offsets):
            if offsets.any():
                by_row, by_column = _with(ones, axis, offsets)
                lefts.append(by_row[:, None])
                rights.append(by_column[:, None])
        return np.hstack(lefts), np.hstack(rights)

    def recentered(self, fit: LowRankFit) -> tuple["Standardization", Factors]:
        """Move each line's mean of the fit, and of the residuals, into the free offsets.

        The mean of a line's observed entries misses that of the whole line. Left alone, the
        difference would cost the fit a further rank. Only the centered factors are returned, as a
        start for the next fit, since the residuals and the objective no longer hold.
        """
        axis = self.free_axis
        if axis is None:
            return self, fit.factors
        own, other = fit.factors[axis], fit.factors[1 - axis]
        center = other.mean(axis=0)
        residuals = fit.residuals.tocoo()
        shift = own @ center + _means(*_lines(residuals, axis), residuals.data)
        offsets = _with(self.offsets, axis, self.offsets[axis] + self.scales[axis] * shift)
        centered = Factors(*_with(fit.factors, 1 - axis, other - center))
        return self._replace(offsets=offsets), centered


# A standardizer estimates a standardization from observed entries.
Standardizer = Callable[[Any], Standardization]


def identity(entries: Any) -> Standardization:
    """Leave the data as they are."""
    m, n = entries.shape
    return Standardization((np.zeros(m), np.zeros(n)), (np.ones(m), np.ones(n)))


def _deviations(entries: Any, axis: int) -> np.ndarray:
    """Return each line's standard deviation, moderated by empirical Bayes.

    The log of a variance with 2h degrees of freedom has the bias digamma(h) - log(h) and the
    variance trigamma(h). Each log variance is shrunk towards the mean of all, by the share of their
    variance that is sampling error. A line with no spread gets that mean.
    """
    line, counts = _lines(entries, axis)
    means = _means(line, counts, entries.data)
    variances = _means(line, counts, abs(entries.data - means[line]) ** 2)
    varies = variances > (counts * np.finfo(float).eps * abs(means)) ** 2
    if not varies.any():
        return np.full(counts.size, abs(entries.data).max(initial=0) or 1.0)
    half = (counts[varies] - 1) / 2
    logs = np.log((variances * counts)[varies] / 2) - digamma(half)
    chance = polygamma(1, half)
    center = np.average(logs, weights=1 / chance)
    scatter = max(np.average((logs - center) ** 2 - chance, weights=1 / chance), 0)
    moderated = np.full(counts.size, center)
    moderated[varies] += (logs - center) * scatter / (scatter + chance)
    return np.exp(moderated / 2)


def by_line(entries: Any, axis: int, center: bool = True, scale: bool = True) -> Standardization:
    """Subtract each line's mean, divide by its standard deviation, or both."""
    found = identity(entries)
    if center:
        means = _means(*_lines(entries, axis), entries.data)
        found = found._replace(offsets=_with(found.offsets, axis, means), free_axis=axis)
    if scale:
        found = found._replace(scales=_with(found.scales, axis, _deviations(entries, axis)))
    return found


def two_way(entries: Any) -> Standardization:
    """Subtract the overall mean and random effects of the rows and columns, as suits ratings.

    The effects are found by backfitting. A line of n entries keeps the share t / (t + v / n) of its
    mean, where t and v are moment estimates of the variance between lines and within them.
    """
    lines = [_lines(entries, axis) for axis in (0, 1)]
    effects = list(identity(entries).offsets)
    mean = entries.data.mean()
    residuals = entries.data - mean
    for turn, axis in enumerate((1, 0) * _MOST_SWEEPS):
        line, counts = lines[axis]
        before = residuals
        residuals = residuals + effects[axis][line]
        shift = residuals.mean()
        mean += shift
        residuals = residuals - shift
        n_lines = np.count_nonzero(counts)
        means = _means(line, counts, residuals)
        within = np.sum(abs(residuals - means[line]) ** 2) / max(entries.nnz - n_lines, 1)
        between = max(counts @ abs(means) ** 2 - n_lines * within, 0) / entries.nnz
        effects[axis] = means * (counts * between / (counts * between + within + 1e-300))
        residuals = residuals - effects[axis][line]
        moved = np.linalg.norm(residuals - before)
        if turn and moved <= _BACKFITTING_TOL * np.linalg.norm(residuals):
            break
    return identity(entries)._replace(offsets=(effects[0], effects[1] + mean))


def variable_axis(entries: Any) -> int:
    """Return the axis whose lines are the variables: that whose means and scales fit better.

    The Gaussian log-likelihood is minus the sum over the entries of the log of their scale.
    """
    losses = [_lines(entries, axis)[1] @ np.log(_deviations(entries, axis)) for axis in (0, 1)]
    return int(losses[1] <= losses[0])


def candidates(entries: Any, axis: int) -> list[Standardizer]:
    """Return the identity, and then the standardizers that would change these data much."""
    scales = _deviations(entries, axis)
    line, counts = _lines(entries, axis)
    uneven = bool(scales.max() > _SCALE_RATIO * np.quantile(scales, 0.25))
    found: list[Standardizer] = [identity]
    if uneven:
        found.append(partial(by_line, axis=axis, center=False))
    # Each line's mean uses up a degree of freedom. The shrunken effects use next to none.
    centerings: list[tuple[Standardizer, int]] = [
        (partial(by_line, axis=axis, scale=uneven), int(np.count_nonzero(counts))),
        (two_way, 0),
    ]
    for standardizer, n_parameters in centerings:
        residuals = entries.data - standardizer(entries).offset(entries.row, entries.col)
        share = _UNEXPLAINED * (1 - n_parameters / entries.nnz)
        # One line far from zero can take over the fit, so the mean square is also taken unweighted.
        if any(
            np.sum(abs(residuals / unit) ** 2) < share * np.sum(abs(entries.data / unit) ** 2)
            for unit in (scales[line], 1.0)
        ):
            found.append(standardizer)
    return found
