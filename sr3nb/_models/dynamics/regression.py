"""Least squares on a support, among the models whose quadratic terms conserve energy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .library import Array, Library, Record

_RIDGE = 1e-8  # of a column's length; a short record then has a fit too
_ROUNDING = 1e-24  # of the derivatives' squares


class Fit(NamedTuple):
    """At ``W + directions @ v``, the sum of squares is ``||v||^2`` above its least."""

    W: Array
    directions: Array


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, "r"))


class Misfit:
    """
    Attributes
    ----------
    total : float
        The sum of squares with no term.
    """

    def __init__(self, library: Library, record: Record) -> None:
        theta, y, weights = record
        self.library, d, root = library, theta.shape[1], np.sqrt(weights / weights.mean())
        both = _triangle(np.hstack([theta, y]) * root[:, None])
        self._factor, self._targets, rest = both[:d, :d], both[:d, d:].T, both[d:, d:]
        self.rows = len(y)
        self._rest, self.total = (rest**2).sum(axis=0), float((both[:, d:] ** 2).sum())

    def squares(self, W: Array) -> Array:
        """Of each equation."""
        return ((W @ self._factor.T - self._targets) ** 2).sum(axis=1) + self._rest

    def noise(self, W: Array) -> Array:
        """The variance of each equation's residuals."""
        spare = np.maximum(self.rows - np.count_nonzero(W, axis=1), 1)
        return (self.squares(W) + _ROUNDING * self.total + 1e-300) / spare

    def _images(self, columns: Array) -> Array:
        return self._factor @ columns.reshape(*self.library.shape, columns.shape[1])

    def fit(self, support: Array) -> Fit:
        basis = self.library.basis(support)
        if not (count := basis.shape[1]):
            return Fit(np.zeros(support.shape), basis)
        A = self._images(basis).reshape(-1, count)
        lengths = np.linalg.norm(A, axis=0)
        lengths[lengths == 0] = 1
        stacked = np.block(
            [[A / lengths, self._targets.reshape(-1, 1)], [_RIDGE * np.eye(count, count + 1)]]
        )
        R = _triangle(stacked)[:count]
        directions = basis @ (solve_triangular(R[:, :-1], np.eye(count)) / lengths[:, None])
        return Fit(
            (basis @ (solve_triangular(R[:, :-1], R[:, -1]) / lengths)).reshape(support.shape),
            directions,
        )

    def errors(self, fit: Fit) -> Array:
        """The coefficients' standard errors."""
        spread = self._images(fit.directions) * np.sqrt(self.noise(fit.W))[:, None, None]
        return np.linalg.norm(fit.directions @ _triangle(np.vstack(spread)).T, axis=1).reshape(
            fit.W.shape
        )
