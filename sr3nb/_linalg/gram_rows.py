"""Rows of the Gram matrix of A's columns, scaled to unit length, for a search among the columns.

A search reads only the rows of the columns that it tries, so rows are computed on demand.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._operators.base import Operator
from .._operators.derived import small_copy
from .._operators.weighting import columns
from .._runtime import lapack
from .._runtime.lazy import lazy
from .base import Factorable, factorable

_STRIP_ENTRIES = 200_000  # 1.6 MB, which stays in the cache
_MIN_STRIP_COLUMNS = 256  # In narrower strips, Python's overhead would outweigh the work.


def column_lengths(A: Operator) -> np.ndarray:
    """Return the columns' exact norms. A large matrix-free operator pays a product for each."""
    if A.norms.exact:
        return np.sqrt(A.norms.squared)
    if (copy := small_copy(A)) is not None:
        return np.linalg.norm(copy, axis=0)
    d = A.shape[1]
    return np.array([np.linalg.norm(A.forward(np.eye(1, d, j))) for j in range(d)])


def inverse_lengths(lengths: np.ndarray) -> np.ndarray:
    """Return the factors that give columns unit length, with 0 for a column of zeros."""
    return 1 / np.where(lengths > 0, lengths, np.inf)


class GramRows:
    """The Gram matrix of the columns of A divided by their `lengths`.

    Attributes
    ----------
    diagonal : ndarray
        The matrix's diagonal: 1, or 0 for a column of zeros.
    """

    def __init__(self, A: Operator, lengths: np.ndarray) -> None:
        self._A, self._lengths = A, lengths
        self._scale = inverse_lengths(lengths)
        self.diagonal = (lengths > 0).astype(float)
        self._cached_rows: dict[int, np.ndarray] = {}

    def among(self, chosen: np.ndarray) -> "GramRows":
        """Return the Gram matrix of the chosen columns alone."""
        return GramRows(columns(self._A, chosen), self._lengths[chosen])

    @lazy
    def _entries(self) -> Factorable | None:
        return factorable(self._A)

    @lazy
    def _transposed(self) -> Any:
        assert self._entries is not None
        B = self._entries.B
        return B.matrix.T.tocsr() if B.is_sparse else B.matrix.T

    def block(self, chosen: np.ndarray) -> np.ndarray:
        """Return the chosen rows as a new array, without caching them."""
        if self._entries is None:
            unit_vectors = np.zeros((chosen.size, self._scale.size))
            unit_vectors[np.arange(chosen.size), chosen] = 1
            rows = self._A.gram(unit_vectors)
        else:
            B, means = self._entries
            part = self._transposed[chosen]
            rows = (part @ B.matrix).toarray() if B.is_sparse else lapack.product(part, B.matrix)
            if means is not None:
                rows -= np.outer(means[chosen], means)
        rows *= self._scale
        rows *= self._scale[chosen, None]
        return rows

    def scan(self, chosen: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the chosen rows in strips of columns that stay in the cache, each with its slice.

        This suits one pass over a large A. It forms neither a weighted copy of A nor, if A is
        sparse, the whole of `block`.
        """
        d = self._scale.size
        order = np.argsort(chosen)
        part = factorable(columns(self._A, chosen[order])) if chosen.size else None
        if part is None:
            yield slice(0, d), self.block(chosen)
            return
        width = max(_STRIP_ENTRIES // (chosen.size + 1), _MIN_STRIP_COLUMNS)
        strips = [slice(start, min(start + width, d)) for start in range(0, d, width)]
        given_order = np.argsort(order)
        row_scale = self._scale[chosen, None]
        if not part.B.is_sparse:
            rows = self._A.adjoint(np.ascontiguousarray(part.B.matrix.T[given_order]))
            for strip in strips:
                yield strip, rows[:, strip] * self._scale[strip] * row_scale
            return
        assert self._entries is not None
        B, means = self._entries
        products = sp.csc_array(part.B.matrix.T.tocsr()[given_order] @ B.matrix)
        for strip in strips:
            rows = products[:, strip].toarray()
            if means is not None:
                rows -= means[chosen, None] * means[strip]
            yield strip, rows * self._scale[strip] * row_scale

    def prefetch(self, chosen: np.ndarray) -> None:
        """Compute and cache these rows together, which is faster than one by one."""
        missing = [j for j in chosen.tolist() if j not in self._cached_rows]
        if missing:
            self._cached_rows.update(zip(missing, self.block(np.array(missing)), strict=True))

    def submatrix(self, chosen: np.ndarray) -> np.ndarray:
        """Return the entries in the chosen rows and columns."""
        return np.array([self.row(j)[chosen] for j in chosen.tolist()])

    def row(self, j: int) -> np.ndarray:
        if j not in self._cached_rows:
            self.prefetch(np.array([j]))
        return self._cached_rows[j]
