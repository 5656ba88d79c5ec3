"""X made ready for the solver: centred and scaled, and still sparse if it was."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..operators._maps.base import Map
from ..operators._maps.centred import CentredMap
from ..operators._maps.dense import DenseMap
from ..operators._maps.sparse import SparseMap


def _shift_full_columns(X: Any, shares: np.ndarray) -> tuple[Any, np.ndarray]:
    """Centre the columns that are mostly nonzero, whose means could swamp their spread."""
    filled = sp.csr_array((X.data != 0, X.indices, X.indptr), X.shape).T @ shares
    full, shift = np.flatnonzero(filled > 0.6), np.zeros(X.shape[1])
    if full.size == 0:
        return X, shift
    shift[full] = X[:, full].T @ shares
    rows = (
        np.tile(shift[full], X.shape[0]),
        np.tile(full, X.shape[0]),
        full.size * np.arange(X.shape[0] + 1),
    )
    return X - sp.csr_array(rows, X.shape), shift


class Design:
    """`matrix` is ``(X - shift) * scale``. For sparse X, `shift` covers only the full columns."""

    def __init__(self, X: Any, weights: np.ndarray, centre: bool, standardize: bool) -> None:
        self.weights, self.total, self._centre = weights, float(weights.sum()), centre
        self.shift: np.ndarray
        shares, d = weights / self.total, X.shape[1]
        if sp.issparse(X):
            X = SparseMap("X", X, 1).matrix
            X, self.shift = _shift_full_columns(X, shares) if centre else (X, np.zeros(d))
            rest = X.T @ shares if centre else np.zeros(d)
            self.variances = np.maximum(X.power(2).T @ shares - rest**2, 0)
        else:
            self.shift, rest = np.einsum("i,ij->j", shares, X) * centre, np.zeros(d)
            X = np.subtract(X, self.shift, order="C")
            self.variances = np.einsum("i,ij,ij->j", shares, X, X)
        self.means = self.shift + rest
        varying = self.variances > (1e-13 * self.means) ** 2  # the others hold only rounding
        self.scale = varying / np.sqrt(np.where(varying & standardize, self.variances, 1))
        self.variances = self.variances * self.scale**2
        if (self.scale != 1).any():
            X = _scaled(X, np.ones(X.shape[0]), self.scale)
        self.matrix = X

    def weighted(self, threads: int) -> Map:
        """The map whose plain least squares is the weighted one, with the intercept eliminated."""
        X, root = self.matrix, np.sqrt(self.weights)
        if (root != 1).any():
            X = _scaled(X, root, np.ones(X.shape[1]))
        if not sp.issparse(X):
            return DenseMap("X", X, threads)
        B = SparseMap("X", X, threads)
        return CentredMap(B, root / np.sqrt(self.total)) if self._centre else B


def _scaled(X: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    if not sp.issparse(X):
        return X * columns * rows[:, None]
    data = X.data * columns[X.indices] * np.repeat(rows, np.diff(X.indptr))
    return sp.csr_array((data, X.indices, X.indptr), X.shape)
