"""Rows of the Gram matrix of A's columns, scaled to unit length, for a search among them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _routes
from .._host import linalg
from .._lazy import lazy
from .._maps.base import Map
from .._maps.derived import small_copy
from .._maps.weighting import columns
from .base import Factorable, factorable

_STRIP_ENTRIES = 200_000


class GramRows:
    """Each row is computed when it is first asked for. A column of no length has only zeros."""

    def __init__(self, A: Map, lengths: np.ndarray) -> None:
        self._A, self._lengths = A, lengths
        self._scale = 1 / np.where(lengths > 0, lengths, np.inf)
        self.diagonal = 1.0 * (lengths > 0)
        self._known: dict[int, np.ndarray] = {}

    def among(self, chosen: np.ndarray) -> "GramRows":
        return GramRows(columns(self._A, chosen), self._lengths[chosen])

    @lazy
    def _entries(self) -> Factorable | None:
        return factorable(self._A)

    @lazy
    def _whole(self) -> np.ndarray | None:
        """The whole matrix, if that costs no more than the rows that a search would ask for."""
        cheap = _routes.WHOLE_GRAM_UP_TO_PRODUCTS * self._A.cost
        if self._entries is None or self._entries.B.gram_cost > cheap:
            return None
        return (
            np.multiply(self._entries.dense_gram(), self._scale, order="C") * self._scale[:, None]
        )

    @lazy
    def _transposed(self) -> Any:
        assert self._entries is not None
        B = self._entries.B
        return B.matrix.T.tocsr() if B.is_sparse else B.matrix.T

    def block(self, chosen: np.ndarray) -> np.ndarray:
        """These rows, as a new array that is not remembered."""
        if self._whole is not None:
            return self._whole[chosen]
        if self._entries is None:
            units = np.zeros((chosen.size, self._scale.size))
            units[np.arange(chosen.size), chosen] = 1
            rows = self._A.gram(units)
        else:
            B, means = self._entries
            part = self._transposed[chosen]
            rows = (part @ B.matrix).toarray() if B.is_sparse else linalg.product(part, B.matrix)
            if means is not None:
                rows -= np.outer(means[chosen], means)
        rows *= self._scale
        rows *= self._scale[chosen, None]
        return rows

    def scan(self, chosen: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """`block` for one use on a large A, in strips of columns that stay in the cache.

        Neither A's weighted rows nor, if it is sparse, the whole block need then be formed.
        """
        order, d = np.argsort(chosen), self._scale.size
        part = factorable(columns(self._A, chosen[order])) if chosen.size else None
        width, factors = max(_STRIP_ENTRIES // (chosen.size + 1), 256), self._scale[chosen, None]
        strips = [slice(start, min(start + width, d)) for start in range(0, d, width)]
        if part is None or vars(self).get("_whole") is not None:
            yield slice(0, d), self.block(chosen)
        elif not part.B.is_sparse:
            rows = self._A.adjoint(np.ascontiguousarray(part.B.matrix.T[np.argsort(order)]))
            yield from ((strip, rows[:, strip] * self._scale[strip] * factors) for strip in strips)
        else:
            assert self._entries is not None
            B, means = self._entries
            products = (part.B.matrix.T.tocsr()[np.argsort(order)] @ B.matrix).tocsc()
            for strip in strips:
                rows = products[:, strip].toarray()
                if means is not None:
                    rows -= means[chosen, None] * means[strip]
                yield strip, rows * self._scale[strip] * factors

    def prefetch(self, chosen: np.ndarray) -> None:
        """Compute these rows together, which is faster than one by one."""
        missing = [j for j in chosen.tolist() if j not in self._known]
        if missing and self._whole is None:
            self._known.update(zip(missing, self.block(np.array(missing)), strict=True))

    def square(self, chosen: np.ndarray) -> np.ndarray:
        return np.array([self.row(j)[chosen] for j in chosen.tolist()])

    def row(self, j: int) -> np.ndarray:
        if self._whole is not None:
            return self._whole[j]
        if j not in self._known:
            self.prefetch(np.array([j]))
        return self._known[j]


def column_lengths(A: Map) -> np.ndarray:
    """The columns' exact norms. An operator pays a product for each."""
    if A.norms.exact:
        return np.sqrt(A.norms.squares)
    if (copy := small_copy(A)) is not None:
        return np.linalg.norm(copy, axis=0)
    d = A.shape[1]
    return np.array([np.linalg.norm(A.forward(np.eye(1, d, j))) for j in range(d)])
