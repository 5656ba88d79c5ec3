"""A stored matrix, column by column, for methods that move one unknown at a time.

These are light: a search takes hundreds of subsets of the columns. With an intercept, the last
column holds ones, and the columns that would lean on it have their means taken off.
"""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._kernels import sparse as kernels
from .._runtime import costs, lapack
from .._runtime.lazy import lazy
from .base import StoredOperator
from .compiled import frozen

Array = np.ndarray
_CENTRE_FROM_SHARE = 0.3  # of a sparse column's squared norm, that lies along the ones


class Columns(ABC):
    """`entries` holds column j from ``edges[j]`` to ``edges[j + 1]``, in these `rows` if sparse."""

    edges: Array
    rows: Array
    entries: Array
    height: int

    @property
    def count(self) -> int:
        return self.edges.size - 1

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @abstractmethod
    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of A^T diag(weights) A, for each row of the weights."""

    @abstractmethod
    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        """These rows of A^T diag(weights) A."""

    @abstractmethod
    def take(self, chosen: Array) -> Self: ...

    @abstractmethod
    def array(self) -> Array:
        """With a row for each column."""


class DenseColumns(Columns):
    rows = frozen(np.empty(0, np.uint32))

    def __init__(self, transposed: Array) -> None:
        self._array, self.height = frozen(transposed), transposed.shape[1]
        self.entries = self._array.ravel()
        self.edges = np.arange(len(transposed) + 1, dtype=np.uint64) * np.uint64(self.height)

    def forward(self, x: Array) -> Array:
        return lapack.product(x, self._array)

    def adjoint(self, y: Array) -> Array:
        return lapack.product(y, self._array.T)

    @lazy
    def _squares(self) -> Array:
        return self._array**2

    def gram_diagonal(self, weights: Array) -> Array:
        return weights @ self._squares.T

    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        return self.adjoint(self._array[chosen] * weights)

    def take(self, chosen: Array) -> Self:
        return type(self)(self._array[chosen])

    def array(self) -> Array:
        return self._array


class SparseColumns(Columns):
    """The products are those of a CSR matrix, with their roles exchanged."""

    def __init__(self, edges: Array, rows: Array, entries: Array, height: int) -> None:
        self.edges, self.rows = frozen(edges.astype(np.uint64)), frozen(rows.astype(np.uint32))
        self.entries, self.height = frozen(entries), height

    def forward(self, x: Array) -> Array:
        return kernels.adjoint(self.edges, self.rows, self.entries, x, 0, self.height)

    def _sums(self, entries: Array, y: Array) -> Array:
        out = np.empty((len(y), self.count))
        kernels.forward(self.edges, self.rows, entries, y, out, 0)
        return out

    def adjoint(self, y: Array) -> Array:
        return self._sums(self.entries, y)

    @lazy
    def _squares(self) -> Array:
        return frozen(self.entries**2)

    def gram_diagonal(self, weights: Array) -> Array:
        return self._sums(self._squares, weights)

    def _transposed(self, entries: Array) -> Any:
        arrays = entries, self.rows.astype(np.int64), self.edges.astype(np.int64)
        return sp.csr_array(arrays, shape=(self.count, self.height))

    @lazy
    def _by_rows(self) -> Any:
        return self._transposed(self.entries).T.tocsr()

    def gram_rows(self, chosen: Array, weights: Array) -> Array:
        part = self.take(chosen)
        return (part._transposed(part.entries * weights[part.rows]) @ self._by_rows).toarray()  # noqa: SLF001

    def take(self, chosen: Array) -> Self:
        starts = self.edges[chosen].astype(np.int64)
        lengths = self.edges[chosen + 1].astype(np.int64) - starts
        edges = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(edges[-1]) + np.repeat(starts - edges[:-1], lengths)
        return type(self)(edges, self.rows[places], self.entries[places], self.height)

    def array(self) -> Array:
        out, lengths = np.zeros((self.count, self.height)), np.diff(self.edges).astype(np.int64)
        out[np.repeat(np.arange(self.count), lengths), self.rows] = self.entries
        return out


def by_columns(A: StoredOperator, weights: Array, intercept: bool) -> tuple[Columns, Array]:
    """The columns of a real A, and the means that were taken off them."""
    (m, d), matrix = A.shape, A.matrix
    means = A.adjoint(weights[None] / weights.sum())[0] * intercept
    if not A.is_sparse:
        transposed = np.ones((d + intercept, m))
        np.subtract(matrix.T, means[:, None], out=transposed[:d])
        transposed[:, weights == 0] = 0
        return DenseColumns(transposed), means
    means *= weights.sum() * means**2 > _CENTRE_FROM_SHARE * A.gram_diagonal(weights)
    full, csc = np.flatnonzero(means), matrix.tocsc()
    if intercept:
        moved = sp.csc_array(np.column_stack([csc[:, full].toarray() - means[full], np.ones(m)]))
        order = np.append(np.arange(d), d + full.size)
        order[full] = d + np.arange(full.size)
        csc = sp.hstack([csc, moved], format="csc")[:, order]
    columns = SparseColumns(csc.indptr, csc.indices, csc.data, m)
    if columns.entries.size > costs.DENSE_COLUMNS_FROM_SHARE * m * columns.count:
        return DenseColumns(columns.array()), means
    return columns, means
