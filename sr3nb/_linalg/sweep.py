"""A least-squares fit on a set of columns, which is updated as columns are added and dropped.

`SweptFit` owns the tableau of `_kernels.sweeps`, from which the exact gain of every move can be
read. It also guards against rounding error, which is the weakness of working on a Gram matrix: it
refuses nearly dependent columns, and starts afresh when the updates have lost too many digits.

All columns have unit length. A column's pivot is the share of its squared norm that the other
columns of the set do not explain, and the inverse of that is its variance inflation factor (VIF).
"""

import math

import numpy as np

from .._kernels import sweeps
from .._runtime import lapack
from .gram_rows import GramRows

# The least pivot with which a column may join a set. A Gram matrix holds a pivot to about 1e-15,
# and the updates lose a few more digits.
INDEPENDENT = 1e-10
RESOLVED = 1e-13  # The updates resolve changes in the rss down to this share of ||b||^2.

# Dropping a column leaves rounding error in proportion to its VIF. The fit is computed afresh once
# the dropped VIFs sum to `_MAX_DROPPED_VIF`, and before it uses a pivot that is smaller than
# `_MIN_PIVOT_PER_DROPPED_VIF` times that sum.
_MAX_DROPPED_VIF = 1e8
_MIN_PIVOT_PER_DROPPED_VIF = 1e-10
_MAX_TRUSTED_VIF = 1e5  # If the set holds a larger VIF, its rss is verified.
_GRAM_ROUNDING = 1e-15  # the error in an entry of the Gram matrix
_SMALL_PIVOT = 1e-3  # Only a column with a smaller pivot is checked for making others dependent.
_TIE = 1e-9  # Gains within this share of each other are equal but for rounding.
_INITIAL_ROWS = 16  # The tableau starts with space for this many columns.


class SweptFit:
    """The fit of one or more targets b, which starts on the `kept` columns. These never leave.

    `correlation` is ``A^T b`` with a row for each target, and `null_rss` is ``||b||^2``.

    Attributes
    ----------
    n_kept : int
        How many of the kept columns are independent. They come first in `columns`.
    rss : float
        The residual sum of squares.
    """

    def __init__(
        self,
        gram: GramRows,
        correlation: np.ndarray,
        null_rss: float,
        kept: np.ndarray | None = None,
    ) -> None:
        self._gram = gram
        self._correlation = correlation
        self._null_rss = null_rss
        self._rounding = RESOLVED * null_rss
        self._targets = len(correlation)
        self._S = np.empty(gram.diagonal.size + self._targets + 1, np.int64)
        self._scratch = np.empty(gram.diagonal.size)
        self._restart(np.empty(0, np.int64) if kept is None else kept)
        self.n_kept = self.size

    def _restart(self, columns: np.ndarray) -> None:
        """Compute the tableau afresh for these columns."""
        self._T = self._correlation  # `_reserve` copies it before anything is written.
        self._q = self._gram.diagonal.copy()
        self._end = self._targets
        self._dropped_vif = 0.0
        self.rss = self._null_rss
        self._reserve(_INITIAL_ROWS)
        self.extend(columns)

    @property
    def size(self) -> int:
        return self._end - self._targets

    @property
    def columns(self) -> np.ndarray:
        """The columns of the set, as a view that later moves overwrite."""
        return self._S[self._targets : self._end]

    @property
    def coefficients(self) -> np.ndarray:
        return self._T[: self._targets, self.columns]

    def verified_rss(self) -> float:
        """Return `rss`, computed afresh and rounded up if the columns are nearly dependent."""
        columns = self.columns
        if -self._q[columns].min(initial=0) < _MAX_TRUSTED_VIF:
            return self.rss
        c, G = self._correlation[:, columns], self._gram.submatrix(columns)
        x = lapack.lstsq(G, c.T, _GRAM_ROUNDING)[0].T
        return self._null_rss + float((x * (x @ G - 2 * c + _GRAM_ROUNDING * x)).sum())

    def _reserve(self, more: int) -> None:
        """Make space in the tableau for this many more columns."""
        if len(self._T) <= self._end + more:
            T = np.empty((self._end + more + self._end // 2 + 1, self._q.size))
            T[: self._end] = self._T[: self._end]
            self._T = T

    def _sweep(self, j: int, gram_row: np.ndarray) -> None:
        length = math.hypot(*self._T[: self._targets, j].tolist())
        self.rss -= length * length / self._q.item(j)
        self._end = sweeps.sweep(self._T, self._q, self._S, self._targets, self._end, j, gram_row)

    def add(self, j: int) -> bool:
        """Add column j, unless some column would then depend on the rest. Return whether it did."""
        if 0 < self._q.item(j) < _MIN_PIVOT_PER_DROPPED_VIF * self._dropped_vif:
            self._restart(self.columns.copy())
        pivot = self._q.item(j)
        if not pivot > INDEPENDENT:
            return False
        if pivot < _SMALL_PIVOT:
            # The VIF of each column of the set would grow by its entry here, over the pivot.
            growth = self._T[self._targets : self._end, j] ** 2
            if pivot < INDEPENDENT * growth.max(initial=0):
                return False
        self._reserve(1)
        self._sweep(j, self._gram.row(j))
        return True

    def _drop(self, j: int) -> None:
        self._dropped_vif -= self._q.item(j)  # Within the set, q is minus the VIF.
        if self._dropped_vif < _MAX_DROPPED_VIF:
            self._sweep(j, self._scratch)  # A drop does not read the Gram row.
        else:
            self._restart(self.columns[self.columns != j])

    def extend(self, columns: np.ndarray) -> None:
        """Add as many of these columns as can join."""
        self._gram.prefetch(columns)
        self._reserve(columns.size)
        for j in columns.tolist():
            self.add(j)

    def put_back(self, columns: np.ndarray, x: np.ndarray) -> None:
        """Turn an empty fit of the residual ``b - A x`` into the fit of b on the support of x.

        `columns` is that support in increasing order, and `x` holds its coefficients.
        """
        self.extend(columns)
        x = x[np.searchsorted(columns, self.columns)]
        self._T[: self._targets, self.columns] += x
        before = self._correlation
        after = before + sum(
            x_j * self._gram.row(j) for x_j, j in zip(x, self.columns, strict=True)
        )
        self._correlation = after
        self._null_rss += float(((before + after)[:, self.columns] @ x).sum())

    def _gains(self) -> np.ndarray:
        """Return the fall in the rss from adding each column, or dropping it if it is in the set.

        A drop raises the rss, so its entry is negative.
        """
        sweeps.sweep_gains(self._T, self._q, self._targets, INDEPENDENT, self._scratch)
        return self._scratch

    def add_best(self, min_gain: float = 0.0) -> bool:
        """Add the column that lowers the rss most, if by `min_gain`. Return whether one joined."""
        gains = self._gains()
        best = gains[gains.argmax()]
        if not best > 0:  # The fit is exact, so any independent column will do.
            return min_gain <= 0 and self.add(int((self._q > INDEPENDENT).argmax()))
        while best >= min_gain and best > 0:
            j = int((gains >= best * (1 - _TIE)).argmax())  # Of several copies, take the first.
            if self.add(j):
                return True
            gains[j] = 0
            best = gains.max()
        return False

    def _weakest(self) -> tuple[int, float]:
        """Return the column, not a kept one, whose drop raises the rss least, and that rise."""
        droppable = self._S[self._targets + self.n_kept : self._end]
        gains = self._gains()
        j = int(droppable[gains[droppable].argmax()])
        return j, -float(gains[j])

    def drop_weakest(self) -> None:
        self._drop(self._weakest()[0])

    def _max_moves(self) -> int:
        """Return a generous limit on a run of moves, so that rounding cannot make it cycle."""
        return 100 + 10 * self.size

    def swap_while_it_helps(self) -> bool:
        """Make the best swap until none lowers the rss. Return whether any was made."""
        swapped = False
        first_droppable = self._targets + self.n_kept
        for _ in range(self._max_moves()):
            tableau = self._T, self._q, self._S, self._targets
            gain, leaving, entering = sweeps.best_swap(
                *tableau, first_droppable, self._end, INDEPENDENT, self._scratch
            )
            if gain <= self._rounding:
                break
            columns, rss = self.columns.copy(), self.rss
            self._drop(leaving)
            if not (self.add(entering) and self.rss < rss and self.size == columns.size):
                self._restart(columns)  # The gain was rounding error.
                break
            swapped = True
        return swapped

    def stepwise(self, penalty: float, max_size: int) -> None:
        """Drop, add and swap columns for as long as a move lowers ``rss + penalty * size``."""
        for _ in range(self._max_moves()):
            while self.size > self.n_kept and self._weakest()[1] < penalty - self._rounding:
                self.drop_weakest()
            grew = False
            while self.size < max_size and self.add_best(penalty + self._rounding):
                grew = True
            if not (self.swap_while_it_helps() or grew):
                return
