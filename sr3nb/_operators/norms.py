"""The norms and means of an operator's columns, exact or estimated from random products.

The norms set the default kappa and the diagonal preconditioner. The means matter because columns
far from zero are nearly parallel, which gives A^H A one large eigenvalue that a diagonal cannot
remove. With u the unit vector along a constant column, and v = A^H u,

    A^H A = v v^H + A^H (I - u u^T) A,

and the diagonal of the last term holds the "centred squared norms".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.lazy import lazy

# The random products that estimate the Frobenius norm. That estimate sets the default kappa, so
# changing this number would change users' answers.
_TOTAL_PROBES = 32
# The random products that estimate each squared norm, to about 40%. That suits a preconditioner.
_COLUMN_PROBES = 12
_RESOLUTION = 1e-14  # the least share of a squared norm that survives subtracting the mean's part
_ROUNDING_MARGIN = 100  # times its rounding error, below which a difference is not trusted
_MOSTLY_MEAN = 0.9  # the share of its squared norm from which a column is nearly constant

# Takes the indices of some columns to their centred squared norms, computed without cancellation.
CentredNorms = Callable[[np.ndarray], np.ndarray]


class ColumnMeans(NamedTuple):
    """The vector v = A^H u of scaled means, and the centred squared norms of the columns."""

    means: np.ndarray
    centred_norms: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The share of each column's squared norm that its mean accounts for."""
        from_mean = abs(self.means) ** 2
        return from_mean / np.maximum(from_mean + self.centred_norms, 1e-300)

    @property
    def is_dominant(self) -> bool:
        """Whether several columns are nearly constant, and so nearly parallel."""
        return bool(np.count_nonzero(self.shares > _MOSTLY_MEAN) > 1)

    def if_they_matter(self, m: int) -> "ColumnMeans | None":
        """Return the means if a preconditioner should allow for them, and otherwise None.

        After diagonal scaling, the means add an eigenvalue of about the sum of their shares.
        Chance alone makes that sum d / m, so they matter once it is well above both that and 1.
        """
        large = self.shares.sum() > 5 + 3 * self.means.size / m
        return self if m > 2 and (large or self.is_dominant) else None


def _column_means(means: np.ndarray, centred_norms: np.ndarray) -> ColumnMeans:
    """Return `ColumnMeans` in which constant columns too have a positive centred norm.

    A constant column gets a share of its squared norm that is at least 100 times smaller than the
    centred share of any column that varies, since it can cancel the mean of such a column.
    """
    from_mean = abs(means) ** 2
    varying = centred_norms > 0
    least_share = (centred_norms[varying] / (centred_norms + from_mean)[varying]).min(initial=1)
    floor = min(least_share / 100, _RESOLUTION) * from_mean
    return ColumnMeans(means, np.where(varying, centred_norms, floor))


def two_pass_centred_norms(
    matrix: Any, weights: np.ndarray | None, columns: np.ndarray
) -> np.ndarray:
    """Return the weighted centred squared norms of some columns of a stored matrix."""
    part = matrix[:, columns]
    part = part.toarray() if sp.issparse(part) else part
    weights = np.ones(len(part)) if weights is None else weights
    part = part - part[weights.argmax()]  # so that a constant column gives exactly zero
    return weights @ abs(part - np.average(part, axis=0, weights=weights)) ** 2


class Norms:
    """The squared norms of the columns, and their means if a preconditioner needs them.

    Parameters
    ----------
    squared : ndarray
        The squared norm of each column.
    scaled_means : ndarray, optional
        The vector v = A^H u. Without it, `means` is None.
    m : int
        The number of rows over which the means were taken.
    centred_norms : CentredNorms, optional
        Called for the columns where ``squared - |v|^2`` is lost to cancellation.
    exact_when_weighted : bool
        Whether the operator's `gram_diagonal` is exact.
    """

    exact = True

    def __init__(
        self,
        squared: np.ndarray,
        scaled_means: np.ndarray | None = None,
        m: int = 0,
        centred_norms: CentredNorms | None = None,
        exact_when_weighted: bool = True,
    ) -> None:
        self._squared = squared
        self._scaled_means = scaled_means
        self._m = m
        self._centred_norms = centred_norms
        self.exact_when_weighted = exact_when_weighted

    @property
    def squared(self) -> np.ndarray:
        return self._squared

    @lazy
    def total(self) -> float:
        """The squared Frobenius norm."""
        return float(self._squared.sum())

    @lazy
    def means(self) -> ColumnMeans | None:
        """The columns' means, or None if they are unknown or too small to matter."""
        if self._scaled_means is None:
            return None
        centred = self._squared - abs(self._scaled_means) ** 2
        cancelled = np.flatnonzero(centred < _ROUNDING_MARGIN * _RESOLUTION * self._squared)
        if cancelled.size > 1 and self._centred_norms:  # one such column is just an intercept
            centred[cancelled] = self._centred_norms(cancelled)
        return _column_means(self._scaled_means, centred).if_they_matter(self._m)


def _shrink_logarithms(estimates: np.ndarray) -> np.ndarray:
    """Shrink the logarithms of probed squared norms towards their mean (empirical Bayes).

    Only the variance that sampling noise does not explain is kept. The last term removes the bias
    of the logarithm.
    """
    logs = np.log(estimates)
    noise = 2 / (_COLUMN_PROBES - 1)  # the variance of the logarithm of a chi-squared variable
    kept = 1 - noise / max(logs.var(), noise)
    return np.exp(logs.mean() + kept * (logs - logs.mean()) + noise / 2)


class ProbedNorms(Norms):
    """Norms from seeded random products (Hutchinson's estimator), or exact ones if A is small.

    For y of unit variance, the expectation of |A^H y|^2 is the vector of squared column norms.
    `unit` is the vector u, if the rows are weighted.
    """

    exact = False
    exact_when_weighted = False

    def __init__(self, A: Any, unit: np.ndarray | None = None) -> None:
        self._A = A
        self._m = A.shape[0]
        self._unit = np.full(self._m, self._m**-0.5) if unit is None else unit

    def _probe(self, draw: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """Return the mean of |A^H y|^2 over `count` draws of y, or the exact norms if as cheap."""
        A = self._A
        m, d = A.shape
        if d <= count:
            return (abs(A.forward(np.eye(d))) ** 2).sum(axis=1)
        # On a real domain, each complex row acts as two real rows.
        phases = (1, 1j) if A.structure.real_domain else (1,)
        if m <= count:
            rows = A.adjoint(np.vstack([phase * np.eye(m) for phase in phases]))
            return (abs(rows) ** 2).sum(axis=0)
        total = np.zeros(d)
        for _ in range(count):
            y = np.sum([phase * draw(m) for phase in phases], axis=0)
            total += abs(A.adjoint(y[None])[0]) ** 2
        return total / count

    @lazy
    def total(self) -> float:
        rng = np.random.default_rng(0)
        return float(self._probe(lambda m: rng.choice([-1.0, 1.0], m), _TOTAL_PROBES).sum())

    @lazy
    def _columns(self) -> ColumnMeans:
        """The exact means, with centred squared norms from probes that are orthogonal to u."""
        A, unit = self._A, self._unit
        means = A.adjoint(unit[None])[0]
        rounding = (_ROUNDING_MARGIN * A.precision) ** 2 * abs(means) ** 2
        if min(A.shape) <= _COLUMN_PROBES:
            columns = A.entries_from_products().T
            centred = (abs(columns - np.outer(columns @ unit, unit)) ** 2).sum(axis=1)
            return _column_means(means, np.where(centred > rounding, centred, 0))
        rng = np.random.default_rng(1)

        def draw_centred(m: int) -> np.ndarray:
            y = rng.standard_normal(m)
            return y - unit * np.einsum("i,i", unit, y)

        centred = self._probe(draw_centred, _COLUMN_PROBES)
        varying = centred > rounding
        if varying.any():
            centred[varying] = _shrink_logarithms(centred[varying])
        return _column_means(means, np.where(varying, centred, 0))

    @lazy
    def squared(self) -> np.ndarray:
        return self._columns.centred_norms + abs(self._columns.means) ** 2

    @lazy
    def means(self) -> ColumnMeans | None:
        return self._columns.if_they_matter(self._m)
