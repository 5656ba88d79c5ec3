"""Row weights and the intercept, as maps that wrap a map.

With weights W and an intercept, the Hessian of a loss in x is ``B^H B`` for
``B = W^(1/2) (A - 1 means^T)``, where the means are weighted too. `weighted` gives that B
as wrappers, and `formed` with its entries written out. `shifted` comes before either, to keep the
digits of columns that lie far from zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime.lazy import lazy
from .._runtime.warnings import listed, warn
from .base import Operator, StoredOperator, Structure, diagonal_structure
from .dense import DenseOperator
from .derived import composed, from_matrix, selection, stored_columns
from .norms import Norms, Probed, spread_of

_SAMPLED_ROWS = 31  # enough for a median that a minority of outliers cannot move
_FAR = 10  # typical deviations from zero, beyond which centring after a product loses digits
_LAST_DIGITS = 4 * np.finfo(float).eps  # a column that varies by no more is rounding


class ScaledRows(Operator):
    """``diag(factors) A``. Its entries are formed only if someone asks for them."""

    def __init__(self, A: Operator, factors: np.ndarray) -> None:
        self._A, self._factors = A, factors
        self.shape, self.is_complex = A.shape, A.is_complex
        self.cost, self.precision = A.cost, A.precision

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._A.forward(x) * self._factors

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._A.adjoint(y * self._factors)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._A.gram_diagonal(weights * self._factors**2)

    def with_columns(self, change: Callable[[Operator], Operator]) -> Operator:
        return ScaledRows(self._A.with_columns(change), self._factors)

    @lazy
    def norms(self) -> Norms:
        unit = _normalised(self._factors)
        if not (self._A.stored or self._A.norms.weighable):
            return Probed(self, unit)
        stored, weights = self._A.stored, self._factors**2
        spread = partial(spread_of, stored.matrix, weights) if stored else None
        along = self.adjoint(unit[None])[0]
        return Norms(self._A.gram_diagonal(weights), along, len(unit), spread)

    @lazy
    def structure(self) -> Structure:
        inner = self._A.structure
        if inner.diagonal_gram and self._A.stored:  # one entry a row
            return diagonal_structure(self.norms.squared)
        return Structure(real_linear=inner.real_linear, real_domain=inner.real_domain)

    @lazy
    def stored(self) -> StoredOperator | None:
        if (inner := self._A.stored) is None:
            return None
        M = inner.matrix
        if inner.is_sparse:
            data = M.data * np.repeat(self._factors, np.diff(M.indptr))
            M = sp.csr_array((data, M.indices, M.indptr), M.shape)
        else:
            M = np.multiply(M, self._factors[:, None], order="C")
        scaled = from_matrix("A", M, inner.threads)
        scaled.norms = self.norms  # which know that the means are weighted
        return scaled


class Centred(Operator):
    """``(I - u u^T) B`` for a real unit vector u. A sparse B stays sparse."""

    def __init__(self, B: Operator, u: np.ndarray) -> None:
        self._B, self._u, self._v = B, u, B.adjoint(u[None])[0]
        self.shape, self.is_complex, self.precision = B.shape, B.is_complex, B.precision
        self.cost = B.cost + 2 * B.shape[1]
        self.structure = Structure(uncentred=(B, self._v))

    @staticmethod
    def _part(rows: np.ndarray, along: np.ndarray, onto: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", rows, along.conj())[:, None] * onto

    def _forward(self, x: np.ndarray) -> np.ndarray:
        image = self._B.forward(x)
        return image - self._part(image, self._u, self._u)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._B.adjoint(y - self._part(y, self._u, self._u))

    def _gram(self, x: np.ndarray) -> np.ndarray:
        if not self._B.norms.exact:  # its means may be far from zero, and would cancel twice
            return super()._gram(x)
        return self._B.gram(x) - self._part(x, self._v, self._v)

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if self._B.remote is None:
            return super().gradient_and_rss(x, b)
        # b is centred already, so this takes one round and sends no vector of rows.
        gradient, squares = self._B.gradient_and_rss(x, b)
        level = np.einsum("ij,j->i", x, self._v.conj())
        return gradient - level[:, None] * self._v, max(squares - (abs(level) ** 2).sum(), 0.0)

    @lazy
    def norms(self) -> Norms:
        inner = self._B.norms
        if not inner.exact:
            return Probed(self, self._u)
        squares = inner.squared - abs(self._v) ** 2
        return Norms(np.maximum(squares, 1e-15 * inner.squared), weighable=False)

    def with_columns(self, change: Callable[[Operator], Operator]) -> Operator:
        return Centred(self._B.with_columns(change), self._u)


def _normalised(vector: np.ndarray) -> np.ndarray:
    return vector / (np.sqrt(np.einsum("i,i", vector, vector)) or 1.0)


def spread_rows(m: int, weights: np.ndarray | None, count: int) -> np.ndarray:
    """Places from all over m rows, each with a chance in proportion to its weight."""
    places = np.sort((np.arange(count) * (5**0.5 - 1) / 2 + 0.5) % 1)  # evenly, with no period
    if weights is None:
        return (places * m).astype(np.int64)
    ends = np.cumsum(weights)
    return np.searchsorted(ends, places * ends[-1], side="right")


def sampled_rows(A: StoredOperator, weights: np.ndarray | None, count: int) -> Any:
    return A.matrix[spread_rows(A.shape[0], weights, count)]


def _far_levels(A: StoredOperator, weights: np.ndarray | None) -> np.ndarray:
    """A typical entry of each column that lies far from zero, and 0 for the others."""
    sample, columns = sampled_rows(A, weights, _SAMPLED_ROWS), np.arange(A.shape[1])
    if A.is_sparse:
        columns = np.flatnonzero(np.bincount(sample.indices) > _SAMPLED_ROWS // 2)
        sample = sample[:, columns].toarray()
    middle = np.sort(sample, axis=0)[_SAMPLED_ROWS // 2]
    near = np.count_nonzero(_FAR * abs(sample - middle) < abs(middle), axis=0)
    levels = np.zeros(A.shape[1], middle.dtype)
    levels[columns] = np.where(near > _SAMPLED_ROWS // 2, middle, 0)
    return levels


def less_levels(
    A: StoredOperator, levels: np.ndarray, constant: np.ndarray | None = None
) -> StoredOperator:
    """A with its column's level taken off each entry, and zeros in the `constant` columns."""
    m, far = A.shape[0], np.flatnonzero(levels)
    given = A.matrix[:, far].toarray() if A.is_sparse else A.matrix[:, far]
    moved = (given - levels[far]) * (1 if constant is None else ~np.isin(far, constant))
    if A.is_sparse:
        places = (np.tile(far, m), far.size * np.arange(m + 1, dtype=np.int64))
        before, after = (sp.csr_array((part.ravel(), *places), A.shape) for part in (given, moved))
        matrix = A.matrix - before + after
    else:
        matrix = np.array(A.matrix, order="C")
        matrix[:, far] = moved
    return from_matrix("A", matrix, A.threads)


def _constant_columns(
    A: StoredOperator, levels: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Those that leave their levels by no more than rounding."""
    far = np.flatnonzero(levels)
    moved = abs((A.matrix[:, far].toarray() if A.is_sparse else A.matrix[:, far]) - levels[far])
    spread = (moved if weights is None else moved[weights > 0]).max(axis=0)
    constant = spread <= _LAST_DIGITS * abs(levels[far])
    if (lost := far[constant & (spread > 0)]).size:
        warn(
            f"the spread of {listed('column', lost)} is lost to rounding beside its mean, so it "
            "counts as constant; subtract the mean before the numbers become floats",
            UserWarning,
        )
    return far[constant]


def shifted(A: Operator, weights: np.ndarray | None) -> tuple[Operator, np.ndarray]:
    """A less a constant in each column that lies far from zero, and those constants.

    An intercept absorbs the change. The subtraction is exact, whereas centring after a product
    would lose the spread of a timestamp. Only columns that are mostly nonzero can qualify.
    """
    levels = np.zeros(A.shape[1])
    if A.stored and (levels := _far_levels(A.stored, weights)).any():
        return less_levels(A.stored, levels, _constant_columns(A.stored, levels, weights)), levels
    if A.remote:
        means, total = column_means(A, weights), A.shape[0] if weights is None else weights.sum()
        squares = A.norms.squared if weights is None else A.gram_diagonal(weights)
        levels = means * (total * abs(means) ** 2 > (1 - _FAR**-2) * squares)
        return A.remote.less_levels(levels) if levels.any() else A, levels
    return A, levels


def weighted(A: Operator, weights: np.ndarray | None, centre: bool) -> Operator:
    """``W^(1/2) (A - 1 means^T)``, or without the means. It copies nothing."""
    root = np.ones(A.shape[0]) if weights is None else np.sqrt(weights)
    if weights is not None:
        A = A.remote.scaled(root) if A.remote else ScaledRows(A, root)
    return Centred(A, _normalised(root)) if centre else A


def column_means(A: Operator, weights: np.ndarray | None) -> np.ndarray:
    shares = np.full(A.shape[0], 1 / A.shape[0]) if weights is None else weights / weights.sum()
    return A.adjoint(shares[None])[0].conj()


def formed(A: Operator, weights: np.ndarray | None, centre: bool) -> Operator:
    """`weighted`, with its entries formed where that makes its products faster."""
    stored = A.stored
    if stored is None or (weights is None and not centre):
        return weighted(A, weights, centre)
    root = np.ones(A.shape[0]) if weights is None else np.sqrt(weights)
    if stored.is_sparse or not centre:
        B = stored if weights is None else ScaledRows(stored, root).stored
        assert B is not None
        return Centred(B, _normalised(root)) if centre else B
    matrix = np.subtract(stored.matrix, column_means(A, weights), order="C")
    if weights is not None:
        matrix *= root[:, None]
    return DenseOperator("A", matrix, stored.threads)


def columns(A: Operator, chosen: np.ndarray) -> Operator:
    """The map of some columns, in increasing order."""

    def take(B: Operator) -> Operator:
        if B.stored:
            return stored_columns(B.stored, chosen)
        return composed(B, selection(B.shape[1], chosen))

    return A.with_columns(take)
