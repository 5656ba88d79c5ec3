"""Least squares on a support, among the models whose quadratic terms conserve energy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .library import Array, Library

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
    least, total : float
        The sum of squares with every term free, and with none.
    """

    def __init__(self, library: Library, theta: Array, y: Array, weights: Array | None) -> None:
        self.library, d = library, theta.shape[1]
        root = (
            np.ones(len(y)) if weights is None else np.sqrt(weights / weights[weights > 0].mean())
        )
        both = _triangle(np.hstack([theta, y]) * root[:, None])
        self._factor, self._targets, rest = both[:d, :d], both[:d, d:].T, both[d:, d:]
        self.rows = int(np.count_nonzero(root))
        self._rest, self.total = (rest**2).sum(axis=0), float((both[:, d:] ** 2).sum())
        self.least = float(self._rest.sum())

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
        basis = self.library.basis(support).toarray()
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

    def evidence(self, fit: Fit) -> Array:
        """The square of each coefficient over its standard error; zero off the support."""
        W, directions = fit
        spread = self._images(directions) * np.sqrt(self.noise(W))[:, None, None]
        variances = (
            ((directions @ _triangle(np.vstack(spread)).T) ** 2).sum(axis=1).reshape(W.shape)
        )
        return W**2 / np.where(variances > 0, variances, np.inf)
