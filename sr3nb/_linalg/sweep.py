"""Rows of the Gram matrix of A's columns, scaled to unit length, for a search among them.

A set of columns with its least-squares fit, and the exact gain of every move from it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels import sweeps
from .._operators.base import Operator
from .._operators.derived import small_copy
from .._operators.weighting import columns
from .._runtime import costs, lapack
from .._runtime.lazy import lazy
from .base import Factorable, factorable

_STRIP_ENTRIES = 200_000


class GramRows:
    """Each row is computed when it is first asked for. A column of no length has only zeros."""

    def __init__(self, A: Operator, lengths: np.ndarray) -> None:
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
        cheap = costs.WHOLE_GRAM_UP_TO_PRODUCTS * self._A.cost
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
            rows = (part @ B.matrix).toarray() if B.is_sparse else lapack.product(part, B.matrix)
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


def column_lengths(A: Operator) -> np.ndarray:
    """The columns' exact norms. An operator pays a product for each."""
    if A.norms.exact:
        return np.sqrt(A.norms.squared)
    if (copy := small_copy(A)) is not None:
        return np.linalg.norm(copy, axis=0)
    d = A.shape[1]
    return np.array([np.linalg.norm(A.forward(np.eye(1, d, j))) for j in range(d)])


# The least share of a column's squared norm that must be its own for it to join a set. A Gram
# matrix holds that share to about 1e-15, and the updates lose a few more digits.
INDEPENDENT = 1e-10
# Taking a column out leaves rounding in proportion to the inverse of that share. Once those
# inverses sum to this, the fit is computed afresh.
_WORN = 1e8
_PIVOT_OVER_WEAR = 1e-10  # and before a share that is less than this much of the sum is used
_SHAKY = 1e5  # such an inverse, from which the updated squares are not taken on trust
RESOLVED = 1e-13  # of the targets' squares: the least change that the updates can be trusted with


class SweptFit:
    """It starts with the `kept` columns, which never leave.

    Attributes
    ----------
    fixed : int
        How many columns are kept. They come first in `columns`.
    squares : float
        The sum of the squared residuals.
    """

    def __init__(
        self,
        gram: GramRows,
        correlation: np.ndarray,
        squares: float,
        kept: np.ndarray | None = None,
    ) -> None:
        self._gram, self.rounding = gram, RESOLVED * squares
        self._origin, self._targets = (correlation, squares), len(correlation)
        self._S = np.empty(gram.diagonal.size + self._targets + 1, np.int64)
        self._gains = np.empty(gram.diagonal.size)
        self._begin(np.empty(0, np.int64) if kept is None else kept)
        self.fixed = self.size

    def _begin(self, columns: np.ndarray) -> None:
        (self._T, self.squares), self._q = self._origin, self._gram.diagonal.copy()
        self._end, self._wear = self._targets, 0.0
        self._reserve(16)
        self.extend(columns)

    @property
    def size(self) -> int:
        return self._end - self._targets

    @property
    def columns(self) -> np.ndarray:
        return self._S[self._targets : self._end]

    @property
    def coefficients(self) -> np.ndarray:
        return self._T[: self._targets, self.columns]

    def sure_squares(self) -> float:
        """`squares`; computed afresh, and rounded up, if the columns are nearly dependent."""
        columns = self.columns
        if self._q[columns].min(initial=0) > -_SHAKY:
            return self.squares
        correlation, G = self._origin[0][:, columns], self._gram.square(columns)
        fit = lapack.lstsq(G, correlation.T, 1e-15)[0].T
        return self._origin[1] + float((fit * (fit @ G - 2 * correlation + 1e-15 * fit)).sum())

    def _reserve(self, more: int) -> None:
        if len(self._T) <= self._end + more:
            T = np.empty((self._end + more + self._end // 2 + 1, self._q.size))
            T[: self._end], self._T = self._T[: self._end], T

    def _sweep(self, j: int, row: np.ndarray) -> None:
        length = math.hypot(*self._T[: self._targets, j].tolist())
        self.squares -= length * length / self._q.item(j)
        self._end = sweeps.sweep(self._T, self._q, self._S, self._targets, self._end, j, row)

    def add(self, j: int) -> bool:
        """Bring in a column, unless the set spans it, or would then span one of its own."""
        if 0 < self._q.item(j) < _PIVOT_OVER_WEAR * self._wear:
            self._begin(self.columns.copy())
        own = self._q.item(j)
        if not own > INDEPENDENT:
            return False
        if own < 1e-3 and own < INDEPENDENT * (self._T[self._targets : self._end, j] ** 2).max(
            initial=0
        ):
            return False
        self._reserve(1)
        self._sweep(j, self._gram.row(j))
        return True

    def _drop(self, j: int) -> None:
        self._wear -= self._q.item(j)
        if self._wear < _WORN:
            self._sweep(j, self._gains)  # which needs no row
        else:
            self._begin(self.columns[self.columns != j])

    def extend(self, columns: np.ndarray) -> None:
        """Bring in as many of these columns as can join."""
        self._gram.prefetch(columns)
        self._reserve(columns.size)
        for j in columns.tolist():
            self.add(j)

    def put_back(self, columns: np.ndarray, known: np.ndarray) -> None:
        """Bring in the columns of a fit with `known` coefficients that had been taken off b."""
        self.extend(columns)
        known = known[np.searchsorted(columns, self.columns)]
        self._T[: self._targets, self.columns] += known
        before, squares = self._origin
        after = before + sum(
            c * self._gram.row(j) for c, j in zip(known, self.columns, strict=True)
        )
        self._origin = after, squares + float(((before + after)[:, self.columns] @ known).sum())

    def _falls(self) -> np.ndarray:
        sweeps.falls(self._T, self._q, self._targets, INDEPENDENT, self._gains)
        return self._gains

    def add_best(self, least: float = 0.0) -> bool:
        """Bring in the column that lowers the squares most, if it does so by `least`."""
        gains = self._falls()
        if not (best := gains[gains.argmax()]) > 0:  # the fit is exact: any column will do
            return least <= 0 and self.add(int((self._q > INDEPENDENT).argmax()))
        # Of columns that tie but for rounding, such as copies, the first is taken.
        while best >= least and best > 0:
            if self.add(j := int((gains >= best * (1 - 1e-9)).argmax())):
                return True
            gains[j] = 0
            best = gains.max()
        return False

    def weakest(self) -> tuple[int, float]:
        """The column that is not kept and would be missed least, and the rise of the squares."""
        free, falls = self._S[self._targets + self.fixed : self._end], self._falls()
        j = int(free[falls[free].argmax()])
        return j, -float(falls[j])

    def drop_weakest(self) -> None:
        self._drop(self.weakest()[0])

    def swap_while_it_helps(self) -> bool:
        """Make the best exchange of one column for another, again and again. Was there any?"""
        swapped, first = False, self._targets + self.fixed
        for _ in range(100 + 10 * self.size):  # rounding must not make it cycle for ever
            state = self._T, self._q, self._S, self._targets, first, self._end
            gain, leaving, entering = sweeps.best_swap(*state, INDEPENDENT, self._gains)
            if gain <= self.rounding:
                break
            before, squares = self.columns.copy(), self.squares
            self._drop(leaving)
            if not (self.add(entering) and self.squares < squares and self.size == before.size):
                self._begin(before)  # the gain was rounding
                break
            swapped = True
        return swapped
