"""Least squares on a support, among the models whose quadratic terms conserve energy.

One QR factorization of ``[theta, y]`` reduces the rows to a triangle, so no later fit reads them.
The constraints are eliminated by fitting in the basis that `Library.basis` gives.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .library import Array, Library, Record

_RIDGE = 1e-8  # as a share of a column's norm; with it, a record of few rows has a fit too
# The floor of an equation's RSS, which keeps the noise of an exact fit positive: a share of the
# derivatives' sum of squares, and a tiny number for when that is zero too.
_RSS_ROUNDING = 1e-24
_TINY = 1e-300


class SupportFit(NamedTuple):
    """The least-squares fit W on a support, and a whitened basis of the models on that support.

    At ``W.ravel() + directions @ v``, the residual sum of squares is ``||v||^2`` above its least.
    """

    W: Array
    directions: Array


def _qr_triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, "r"))


class EnergyRegression:
    """The weighted residual sum of squares (RSS) of a record, as a function of the model W.

    The weights are scaled to a mean of 1.

    Attributes
    ----------
    library : Library
    rows : int
        The number of rows in the record.
    total : float
        The RSS of the model with no term, summed over the equations.
    """

    def __init__(self, library: Library, record: Record) -> None:
        theta, y, weights = record
        d = theta.shape[1]
        R = _qr_triangle(np.hstack([theta, y]) * np.sqrt(weights / weights.mean())[:, None])
        self.library = library
        self.rows = len(y)
        self.total = float((R[:, d:] ** 2).sum())
        self._factor = R[:d, :d]
        self._targets = R[:d, d:].T
        self._least_rss = (R[d:, d:] ** 2).sum(axis=0)  # the part of y that no term can fit

    def rss(self, W: Array) -> Array:
        """Return the residual sum of squares of each equation."""
        return ((W @ self._factor.T - self._targets) ** 2).sum(axis=1) + self._least_rss

    def noise(self, W: Array) -> Array:
        """Estimate the variance of each equation's residuals."""
        degrees_of_freedom = np.maximum(self.rows - np.count_nonzero(W, axis=1), 1)
        return (self.rss(W) + _RSS_ROUNDING * self.total + _TINY) / degrees_of_freedom

    def _predictions(self, models: Array) -> Array:
        """Return the predictions of the reduced rows, for models that are columns ``W.ravel()``.

        The result has the shape (equations, reduced rows, models).
        """
        return self._factor @ models.reshape(*self.library.shape, models.shape[1])

    def fit(self, support: Array) -> SupportFit:
        """Return the model on `support` with the least RSS, among those that conserve energy."""
        basis = self.library.basis(support)
        size = basis.shape[1]
        if size == 0:
            return SupportFit(np.zeros(support.shape), basis)
        A = self._predictions(basis).reshape(-1, size)
        norms = np.linalg.norm(A, axis=0)
        norms[norms == 0] = 1
        with_ridge = np.block(
            [[A / norms, self._targets.reshape(-1, 1)], [_RIDGE * np.eye(size, size + 1)]]
        )
        triangle = _qr_triangle(with_ridge)[:size]
        R, projected = triangle[:, :-1], triangle[:, -1]
        W = basis @ (solve_triangular(R, projected) / norms)
        directions = basis @ (solve_triangular(R, np.eye(size)) / norms[:, None])
        return SupportFit(W.reshape(support.shape), directions)

    def standard_errors(self, fit: SupportFit) -> Array:
        """Return the coefficients' standard errors, in the shape of W.

        Each equation has its own noise, so the covariance is the sandwich ``D S^T S D^T``. D is the
        fit's directions, and S is their predictions times the noise's standard deviation.
        """
        S = self._predictions(fit.directions) * np.sqrt(self.noise(fit.W))[:, None, None]
        root = fit.directions @ _qr_triangle(np.vstack(S)).T
        return np.linalg.norm(root, axis=1).reshape(fit.W.shape)
