"""A real matrix stored by columns, for coordinate descent and proximal Newton steps.

`Columns` is not an `Operator`, for two reasons. Coordinate descent reads single columns from its
arrays, whereas an operator offers whole products and stores its entries by rows. And a search
takes hundreds of subsets of the columns, so `take` must cost no more than a copy, whereas a new
stored operator checks its entries and measures their norms.
"""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._kernels import sparse as kernels
from .._runtime import lapack
from .._runtime.lazy import lazy
from .base import Operator, StoredOperator
from .compiled import frozen

Array = np.ndarray

# Centring fills a sparse column in. So it is done only where the mean accounts for more than this
# share of the squared norm, which makes the column nearly parallel to the intercept's.
_CENTRE_FROM_SHARE = 0.3


class Products(ABC):
    """The products of a real matrix A with `count` columns."""

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return A x for each row of x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return A^T y for each row of y."""

    @abstractmethod
    def gram_diagonal(self, weights: Array) -> Array:
        """Return the diagonal of A^T diag(weights) A for each row of `weights`."""


class OperatorProducts(Products):
    """The products of an operator whose entries lie elsewhere, perhaps with a column of ones."""

    def __init__(self, A: Operator, intercept: bool) -> None:
        self._A, self._ones = A, int(intercept)

    @property
    def count(self) -> int:
        return self._A.shape[1] + self._ones

    def forward(self, x: Array) -> Array:
        d = self._A.shape[1]
        return self._A.forward(np.ascontiguousarray(x[:, :d])) + x[:, d:].sum(axis=1, keepdims=True)

    def adjoint(self, y: Array) -> Array:
        return np.c_[self._A.adjoint(y), y.sum(axis=1)][:, : self.count]

    def gram_diagonal(self, weights: Array) -> Array:
        diagonals = [self._A.gram_diagonal(row) for row in weights]
        return np.c_[diagonals, weights.sum(axis=1)][:, : self.count]


class Columns(Products):
    """A real matrix A with `height` rows, whose entries are at hand.

    Column j is ``entries[edges[j] : edges[j + 1]]``. If A is sparse, the same slice of `rows` gives
    the row of each entry, as in the CSC format. If A is dense, `rows` is empty.
    """

    edges: Array
    rows: Array
    entries: Array
    height: int

    @property
    def count(self) -> int:
        return self.edges.size - 1

    @abstractmethod
    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        """Return the chosen rows of A^T diag(weights) A."""

    @abstractmethod
    def take(self, chosen: Array) -> Self:
        """Return the matrix of the chosen columns."""

    @abstractmethod
    def array(self) -> Array:
        """Return A^T as a dense array."""


class DenseColumns(Columns):
    rows = frozen(np.empty(0, np.uint32))

    def __init__(self, transposed: Array) -> None:
        self._array = frozen(transposed)
        self.height = transposed.shape[1]
        self.entries = self._array.ravel()
        self.edges = np.arange(len(transposed) + 1, dtype=np.uint64) * np.uint64(self.height)

    def forward(self, x: Array) -> Array:
        return lapack.product(x, self._array)

    def adjoint(self, y: Array) -> Array:
        return lapack.product(y, self._array.T)

    @lazy
    def _squared_entries(self) -> Array:
        return self._array**2

    def gram_diagonal(self, weights: Array) -> Array:
        return weights @ self._squared_entries.T

    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        return self.adjoint(self._array[chosen] * weights)

    def take(self, chosen: Array) -> Self:
        return type(self)(self._array[chosen])

    def array(self) -> Array:
        return self._array


class SparseColumns(Columns):
    """A in CSC form is A^T in CSR form, so the CSR kernels serve with their roles exchanged."""

    def __init__(self, edges: Array, rows: Array, entries: Array, height: int) -> None:
        self.edges = frozen(edges.astype(np.uint64))
        self.rows = frozen(rows.view(np.uint32) if rows.itemsize == 4 else rows.astype(np.uint32))
        self.entries = frozen(entries)
        self.height = height

    def forward(self, x: Array) -> Array:
        return kernels.adjoint(self.edges, self.rows, self.entries, x, 0, self.height)

    def adjoint(self, y: Array) -> Array:
        out = np.empty((len(y), self.count))
        kernels.forward(self.edges, self.rows, self.entries, y, out, 0)
        return out

    def gram_diagonal(self, weights: Array) -> Array:
        return kernels.outer_gram_diagonal(self.edges, self.rows, self.entries, weights)

    def _transposed(self, entries: Array) -> Any:
        """Return B^T as a CSR array, where B has the pattern of A and these entries."""
        arrays = entries, self.rows.astype(np.int64), self.edges.astype(np.int64)
        return sp.csr_array(arrays, shape=(self.count, self.height))

    @lazy
    def _by_rows(self) -> Any:
        return self._transposed(self.entries).T.tocsr()

    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        part = self.take(chosen)
        weighted = part._transposed(part.entries * weights[part.rows])  # noqa: SLF001
        return (weighted @ self._by_rows).toarray()

    def take(self, chosen: Array) -> Self:
        starts = self.edges[chosen].astype(np.int64)
        lengths = self.edges[chosen + 1].astype(np.int64) - starts
        edges = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(edges[-1]) + np.repeat(starts - edges[:-1], lengths)
        return type(self)(edges, self.rows[places], self.entries[places], self.height)

    def array(self) -> Array:
        out = np.zeros((self.count, self.height))
        lengths = np.diff(self.edges).astype(np.int64)
        out[np.repeat(np.arange(self.count), lengths), self.rows] = self.entries
        return out


def _centred_with_ones(csc: Any, means: Array) -> SparseColumns:
    """Return a CSC matrix less its columns' `means`, followed by a column of ones.

    The entries are copied once, in the runs between the centred columns.
    """
    m, d = csc.shape
    all_rows, lengths = np.arange(m, dtype=csc.indices.dtype), np.diff(csc.indptr)
    rows, entries, start = [], [], 0
    for j in [*np.flatnonzero(means).tolist(), d]:
        run = slice(csc.indptr[start], csc.indptr[j])
        full = np.ones(m) if j == d else csc[:, [j]].toarray()[:, 0] - means[j]
        rows += [csc.indices[run], all_rows]
        entries += [csc.data[run], full]
        start = j + 1
    edges = np.cumsum(np.r_[0, np.where(means, m, lengths), m], dtype=np.int64)
    return SparseColumns(edges, np.concatenate(rows), np.concatenate(entries), m)


def by_columns(A: StoredOperator, weights: Array, intercept: bool) -> tuple[Columns, Array]:
    """Return the columns of a real A, and the weighted means that were subtracted from them.

    With an intercept, a last column of ones is added. The other columns are then centred, since
    coordinate descent is slow on correlated columns. If A is sparse, only the columns with large
    means are centred, and the mean that is returned for each of the others is 0.
    """
    m, d = A.shape
    means = A.adjoint(weights[None] / weights.sum())[0] if intercept else np.zeros(d)
    if not A.is_sparse:
        transposed = np.ones((d + 1 if intercept else d, m))
        np.subtract(A.matrix.T, means[:, None], out=transposed[:d])
        transposed[:, weights == 0] = 0
        return DenseColumns(transposed), means
    csc = A.matrix.tocsc()
    if intercept:
        large = weights.sum() * means**2 > _CENTRE_FROM_SHARE * A.gram_diagonal(weights)
        means = np.where(large, means, 0.0)
        return _centred_with_ones(csc, means), means
    return SparseColumns(csc.indptr, csc.indices, csc.data, m), means
