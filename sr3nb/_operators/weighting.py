"""Row weights and the intercept, as operators that wrap an operator.

With weights W and an intercept, the Hessian of a loss in x is ``B^H B`` for
``B = W^(1/2) (A - 1 means^T)``, where the means are weighted too. `weighted` returns B as
wrappers around A, and `formed` returns it with its entries written out. `shifted` is applied
before either, to keep the digits of columns that lie far from zero.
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
from .norms import Norms, ProbedNorms, two_pass_centred_norms

_SAMPLED_ROWS = 31  # enough for a median that a minority of outliers cannot move
# A column is shifted if its centre is this many times its spread away from zero. Centring such a
# column after a product would lose digits.
_SHIFT_FROM_DEVIATIONS = 10
_ROUNDING = 4 * np.finfo(float).eps  # a column whose relative variation is no more is constant
_LEAST_CENTRED_SHARE = 1e-15  # of a squared norm; less is lost in subtracting the mean's part


class ScaledRows(Operator):
    """The operator ``diag(factors) A``. Its entries are formed only when `stored` is read."""

    def __init__(self, A: Operator, factors: np.ndarray) -> None:
        self._A = A
        self._factors = factors
        self.shape = A.shape
        self.is_complex = A.is_complex
        self.cost = A.cost
        self.precision = A.precision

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
        if not (self._A.stored or self._A.norms.exact_when_weighted):
            return ProbedNorms(self, unit)
        stored = self._A.stored
        weights = self._factors**2
        centred_norms = partial(two_pass_centred_norms, stored.matrix, weights) if stored else None
        scaled_means = self.adjoint(unit[None])[0]
        return Norms(self._A.gram_diagonal(weights), scaled_means, len(unit), centred_norms)

    @lazy
    def structure(self) -> Structure:
        inner = self._A.structure
        if inner.diagonal_gram and self._A.stored:  # each row has one entry, even when scaled
            return diagonal_structure(self.norms.squared)
        return Structure(real_linear=inner.real_linear, real_domain=inner.real_domain)

    @lazy
    def stored(self) -> StoredOperator | None:
        inner = self._A.stored
        if inner is None:
            return None
        M = inner.matrix
        if inner.is_sparse:
            data = M.data * np.repeat(self._factors, np.diff(M.indptr))
            M = sp.csr_array((data, M.indices, M.indptr), M.shape)
        else:
            M = np.multiply(M, self._factors[:, None], order="C")
        # Norms measured from M would not know that the means are weighted.
        return from_matrix("A", M, inner.threads, self.norms)


class Centred(Operator):
    """The operator ``(I - u u^T) B`` for a real unit vector u. A sparse B stays sparse.

    Its Gram matrix is ``B^H B - v v^H``, where v = B^H u.
    """

    def __init__(self, B: Operator, u: np.ndarray) -> None:
        self._B = B
        self._u = u
        self._v = B.adjoint(u[None])[0]
        self.shape = B.shape
        self.is_complex = B.is_complex
        self.precision = B.precision
        self.cost = B.cost + 2 * B.shape[1]
        self.structure = Structure(uncentred=(B, self._v))

    @staticmethod
    def _rank_one(v: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return ``v v^H`` times each of the rows."""
        return np.einsum("ij,j->i", rows, v.conj())[:, None] * v

    def _forward(self, x: np.ndarray) -> np.ndarray:
        image = self._B.forward(x)
        return image - self._rank_one(self._u, image)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._B.adjoint(y - self._rank_one(self._u, y))

    def _gram(self, x: np.ndarray) -> np.ndarray:
        # An operator with estimated norms cannot have been shifted. Its means may be large, and
        # the difference of Gram matrices would lose twice as many digits as centring B x does.
        if not self._B.norms.exact:
            return super()._gram(x)
        return self._B.gram(x) - self._rank_one(self._v, x)

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        if self._B.remote is None:
            return super().gradient_and_rss(x, b)
        # b is centred already, so one pass over the workers' blocks is enough, and no residual of
        # length m has to be sent back.
        gradient, rss = self._B.gradient_and_rss(x, b)
        along_u = np.einsum("ij,j->i", x, self._v.conj())
        return gradient - along_u[:, None] * self._v, max(rss - (abs(along_u) ** 2).sum(), 0.0)

    @lazy
    def norms(self) -> Norms:
        inner = self._B.norms
        if not inner.exact:
            return ProbedNorms(self, self._u)
        centred = np.maximum(
            inner.squared - abs(self._v) ** 2, _LEAST_CENTRED_SHARE * inner.squared
        )
        return Norms(centred, exact_when_weighted=False)

    def with_columns(self, change: Callable[[Operator], Operator]) -> Operator:
        return Centred(self._B.with_columns(change), self._u)


def _normalised(vector: np.ndarray) -> np.ndarray:
    return vector / (np.sqrt(np.einsum("i,i", vector, vector)) or 1.0)


def sample_indices(m: int, weights: np.ndarray | None, count: int) -> np.ndarray:
    """Return `count` of the m row indices, each with a chance in proportion to its weight.

    The golden-ratio sequence covers the rows evenly, and has no period that the data could share.
    """
    places = np.sort((np.arange(count) * (5**0.5 - 1) / 2 + 0.5) % 1)
    if weights is None:
        return (places * m).astype(np.int64)
    ends = np.cumsum(weights)
    return np.searchsorted(ends, places * ends[-1], side="right")


def sampled_rows(A: StoredOperator, weights: np.ndarray | None, count: int) -> Any:
    """Return the rows of A that `sample_indices` picks, as a matrix."""
    return A.matrix[sample_indices(A.shape[0], weights, count)]


def _large_shifts(A: StoredOperator, weights: np.ndarray | None) -> np.ndarray:
    """Return a typical entry of each column that lies far from zero, and 0 for the others.

    The entry is the median of a sample of rows, and most of the sample must be close to it.
    """
    sample = sampled_rows(A, weights, _SAMPLED_ROWS)
    columns = np.arange(A.shape[1])
    if A.is_sparse:
        columns = np.flatnonzero(np.bincount(sample.indices) > _SAMPLED_ROWS // 2)
        sample = sample[:, columns].toarray()
    median = np.sort(sample, axis=0)[_SAMPLED_ROWS // 2]
    near = np.count_nonzero(_SHIFT_FROM_DEVIATIONS * abs(sample - median) < abs(median), axis=0)
    shifts = np.zeros(A.shape[1], median.dtype)
    shifts[columns] = np.where(near > _SAMPLED_ROWS // 2, median, 0)
    return shifts


def _dense_columns(A: StoredOperator, chosen: np.ndarray) -> np.ndarray:
    return A.matrix[:, chosen].toarray() if A.is_sparse else A.matrix[:, chosen]


def minus_shifts(
    A: StoredOperator, shifts: np.ndarray, constant: np.ndarray | None = None
) -> StoredOperator:
    """Return A with ``shifts[j]`` subtracted from column j, and zeros in the `constant` columns."""
    m = A.shape[0]
    chosen = np.flatnonzero(shifts)
    given = _dense_columns(A, chosen)
    moved = given - shifts[chosen]
    if constant is not None:
        moved[:, np.isin(chosen, constant)] = 0
    if A.is_sparse:
        # With 64-bit indices here, SciPy would widen those of the whole result.
        index_type = np.int32 if max(m * chosen.size, A.shape[1]) < 2**31 else np.int64
        indices = np.tile(chosen.astype(index_type), m)
        indptr = chosen.size * np.arange(m + 1, dtype=index_type)
        before, after = (
            sp.csr_array((part.ravel(), indices, indptr), A.shape) for part in (given, moved)
        )
        matrix = A.matrix - before + after
    else:
        matrix = np.array(A.matrix, order="C")
        matrix[:, chosen] = moved
    return from_matrix("A", matrix, A.threads)


def _constant_columns(
    A: StoredOperator, shifts: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Return the shifted columns that differ from their shifts by no more than rounding."""
    chosen = np.flatnonzero(shifts)
    moved = abs(_dense_columns(A, chosen) - shifts[chosen])
    spread = (moved if weights is None else moved[weights > 0]).max(axis=0)
    constant = spread <= _ROUNDING * abs(shifts[chosen])
    lost = chosen[constant & (spread > 0)]
    if lost.size:
        warn(
            f"the spread of {listed('column', lost)} is lost to rounding beside its mean, so it "
            "counts as constant; subtract the mean before the numbers become floats",
            UserWarning,
        )
    return chosen[constant]


def shifted(A: Operator, weights: np.ndarray | None) -> tuple[Operator, np.ndarray]:
    """Subtract a constant from each column that lies far from zero. Return A and the constants.

    An intercept absorbs the change. The subtraction is exact, whereas centring after a product
    would lose the variation in a column such as timestamps, whose entries are large and close
    together. Only columns that are mostly nonzero can qualify.
    """
    if A.stored:
        shifts = _large_shifts(A.stored, weights)
        if shifts.any():
            A = minus_shifts(A.stored, shifts, _constant_columns(A.stored, shifts, weights))
        return A, shifts
    if A.remote:
        means = column_means(A, weights)
        total = A.shape[0] if weights is None else weights.sum()
        squared = A.norms.squared if weights is None else A.gram_diagonal(weights)
        is_large = total * abs(means) ** 2 > (1 - _SHIFT_FROM_DEVIATIONS**-2) * squared
        shifts = np.where(is_large, means, 0)
        return A.remote.minus_shifts(shifts) if shifts.any() else A, shifts
    return A, np.zeros(A.shape[1])


def weighted(A: Operator, weights: np.ndarray | None, centre: bool) -> Operator:
    """Return ``W^(1/2) (A - 1 means^T)``, or ``W^(1/2) A`` without `centre`. Nothing is copied."""
    root = np.ones(A.shape[0]) if weights is None else np.sqrt(weights)
    if weights is not None:
        A = A.remote.scaled(root) if A.remote else ScaledRows(A, root)
    return Centred(A, _normalised(root)) if centre else A


def column_means(A: Operator, weights: np.ndarray | None) -> np.ndarray:
    shares = np.full(A.shape[0], 1 / A.shape[0]) if weights is None else weights / weights.sum()
    return A.adjoint(shares[None])[0].conj()


def formed(A: Operator, weights: np.ndarray | None, centre: bool) -> Operator:
    """Return the operator of `weighted`, with its entries formed where that speeds up products."""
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
    """Return the operator of the chosen columns, which must be in increasing order."""

    def take(B: Operator) -> Operator:
        if B.stored:
            return stored_columns(B.stored, chosen)
        return composed(B, selection(B.shape[1], chosen))

    return A.with_columns(take)
