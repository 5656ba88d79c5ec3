"""Exact `L1` paths with C = I, by homotopy, where A has few rows or few columns.

With x minimised out, the problem is a lasso in w, whose Gram matrix is

    F^T F = kappa H^-1 A^T A = A^T (I + A A^T / kappa)^-1 A.

Here H = A^T A + kappa I, and the lasso is ``||F w - g||^2 / 2 + lam ||w||_1``.

The first form suits few columns, and the second few rows. The lasso's solution is linear in lam
between changes of its support, which the kernel follows (Osborne, Presnell and Turlach, 2000).

The dual variable is ``kappa (x - w)``. It equals ``lam sign(w)`` on the support, and is at most lam
in size elsewhere. Where the columns are many, the path is followed among a working set of them, and
one product gives the duals of all the others at all the lams, to check that none should enter.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .._kernels import sweeps as kernels
from .._linalg.sweep import INDEPENDENT
from .._runtime import costs, lapack
from .._runtime.threads import interruptible

Array = np.ndarray
_SLACK = 1e-6  # The share of lam by which a dual may miss its bound before the path counts as lost.


class Lasso(NamedTuple):
    """The lasso in w on a working set of columns: ``F^T F`` and ``F^T g`` there.

    ``duals(used, w)`` gives the dual variables of all of A's columns, for each row of w. Those rows
    hold the entries at the places `used` in the working set.
    """

    gram: Array
    correlation: Array
    duals: Callable[[Array, Array], Array]


class GramOracle(Protocol):
    """A and b, seen only through the inner products that the homotopy needs.

    It is not an `Operator`, because cross-validation builds it from each fold's Gram matrix
    without the rows of A. `squared_norm` is ``||A||_F^2``.
    """

    squared_norm: float

    def gram(self, columns: Array) -> tuple[Array, Array]:
        """Return A^T A and A^T b on these columns."""

    def relaxed(self, kappa: float, columns: Array) -> Lasso:
        """Return the lasso in w on these columns. The factor for the last kappa is kept."""

    def null_duals(self, kappa: float) -> Array:
        """Return the duals at w = 0, by one linear solve, without keeping a factor."""


class FewColumns:
    """The oracle for a known A^T A and A^T b."""

    def __init__(self, gram: Array, correlation: Array) -> None:
        self._gram, self._correlation = gram, correlation
        self.squared_norm = float(gram.trace())
        self._last: tuple[float, Array] | None = None

    def gram(self, columns: Array) -> tuple[Array, Array]:
        return self._gram[columns][:, columns], self._correlation[columns]

    def _solve(self, kappa: float, right_sides: Array) -> Array:
        """Return ``kappa H^-1`` times each column, as rows. H is scaled to suit any units."""
        scale = 1 / np.sqrt(self._gram.diagonal() + kappa)[:, None]
        H = self._gram * scale * scale.T
        np.fill_diagonal(H, 1)
        return (kappa * scale * lapack.solve(H, right_sides * scale)).T

    def null_duals(self, kappa: float) -> Array:
        return self._solve(kappa, self._correlation[:, None])[0]

    def relaxed(self, kappa: float, columns: Array) -> Lasso:
        if self._last is None or self._last[0] != kappa:
            right_sides = np.column_stack([-self._gram, self._correlation])
            self._last = kappa, self._solve(kappa, right_sides)
        # The duals are affine in w.
        slopes, at_zero = self._last[1][columns], self._last[1][-1]
        gram = -(slopes[:, columns] + slopes[:, columns].T) / 2
        return Lasso(gram, at_zero[columns], lambda used, w: w @ slopes[used] + at_zero)


class ShortMatrix(Protocol):
    """An A of few rows."""

    def columns(self, chosen: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...


class FewRows:
    """The oracle for a known `outer_gram`, A A^T."""

    def __init__(self, A: ShortMatrix, outer_gram: Array, b: Array) -> None:
        self._A, self._outer_gram, self._b = A, outer_gram, b
        self.squared_norm = float(outer_gram.trace())
        self._last: tuple[float, Array] | None = None

    def gram(self, columns: Array) -> tuple[Array, Array]:
        part = self._A.columns(columns)
        return lapack.product(part.T, part), self._b @ part

    def _covariance(self, kappa: float) -> Array:
        return self._outer_gram / kappa + np.eye(self._b.size)

    def null_duals(self, kappa: float) -> Array:
        return self._A.adjoint(lapack.solve(self._covariance(kappa), self._b)[None])[0]

    def relaxed(self, kappa: float, columns: Array) -> Lasso:
        if self._last is None or self._last[0] != kappa:
            self._last = kappa, lapack.inv(lapack.cholesky(self._covariance(kappa)))
        whiten = self._last[1]
        Ft = lapack.product(self._A.columns(columns).T, whiten.T)
        g = whiten @ self._b

        def duals(used: Array, w: Array) -> Array:
            return self._A.adjoint((g - w @ Ft[used]) @ whiten)

        return Lasso(lapack.product(Ft, Ft.T), Ft @ g, duals)


class Segment(NamedTuple):
    """A path at its first lams, one row each. `w` holds only the `columns` that are ever active."""

    columns: Array
    w: Array
    duals: Array

    def x(self, kappa: float) -> Array:
        x = self.duals / kappa
        x[:, self.columns] += self.w
        return x


def duals_at_zero(oracle: GramOracle, kappa: float) -> Array:
    """Return `GramOracle.null_duals` from the factor that a path at this kappa needs in any case.

    The largest in size is lam_max.
    """
    no_columns = np.empty(0, np.int64)
    return oracle.relaxed(kappa, no_columns).duals(no_columns, np.zeros((1, 0)))[0]


def _tableau(
    gram: Array, correlation: Array, most: int, targets: int
) -> tuple[Array, tuple[Array, Array, Array, int, Array]]:
    """Return the factors that give the columns unit length, and the sweep kernels' first arguments.

    The tableau is the matrix on which the sweep operator of stepwise regression works. It starts
    with no active column, and has room for `most` of them.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale = 1 / np.where(lengths > 0, lengths, np.inf)
    T = np.empty((targets + most + 2, len(gram)))
    T[0] = correlation * scale
    T[1:targets] = 0
    unit_gram = np.multiply(gram, scale, order="C")
    unit_gram *= scale[:, None]
    return scale, (T, 1.0 * (lengths > 0), np.empty(len(T), np.int64), targets, unit_gram)


def _sweeping_cost(T: Array) -> float:
    """Return the nanoseconds to fill a tableau. Each column that enters rewrites all of it."""
    return 2 * costs.READ * len(T) * T.size


def _follow_among(
    oracle: GramOracle, kappa: float, lams: Array, columns: Array, most: int
) -> Segment:
    lasso = oracle.relaxed(kappa, columns)
    scale, tableau = _tableau(lasso.gram, lasso.correlation, min(most, columns.size), 2)
    w, signs = np.zeros((lams.size, columns.size)), np.zeros(columns.size)
    run = partial(kernels.follow_homotopy, *tableau, scale, signs, lams, INDEPENDENT, w)
    solved = interruptible(run, _sweeping_cost(tableau[0]))
    w = w[:solved] * scale
    used = np.flatnonzero(w.any(axis=0))
    return Segment(columns[used], w[:, used], lasso.duals(used, w[:, used]))


def follow(
    oracle: GramOracle, kappa: float, lams: Array, most: int, priority: Array
) -> Segment | None:
    """Return the path for as many of the falling `lams` as have at most about `most` nonzeros.

    The working set begins with the columns of the highest `priority`, which is raised in place for
    those that the path shows to matter. It affects only the speed. Return None if rounding has
    broken the optimality conditions, as it can where columns are nearly collinear.
    """
    width = max(3 * most, costs.HOMOTOPY_LEAST_COLUMNS)
    columns = np.arange(priority.size)
    if priority.size > 1.5 * width:
        columns = np.sort(np.argpartition(-priority, width)[:width])
    while True:
        segment = _follow_among(oracle, kappa, lams, columns, most)
        if not len(segment.w):
            return segment
        # Each dual over its lam is 1 in size on the support, and at most 1 off it.
        ratios = segment.duals / lams[: len(segment.w), None]
        largest = abs(ratios).max(axis=0)
        on_support = (ratios[:, segment.columns] * np.sign(segment.w))[segment.w != 0]
        if largest[columns].max() > 1 + _SLACK or (on_support < 1 - _SLACK).any():
            return None
        np.maximum(priority, np.minimum(largest, 1), out=priority)
        largest[columns] = 0
        if largest.max() <= 1 + _SLACK:
            priority[segment.columns] += 1
            return segment
        columns = np.union1d(columns, np.argpartition(-largest, width // 2)[: width // 2])


def refits(oracle: GramOracle, segment: Segment) -> Array:
    """Return the least-squares fit on the support at each lam, laid out as `Segment.w`."""
    most = int(np.count_nonzero(segment.w, axis=1).max(initial=0))
    scale, tableau = _tableau(*oracle.gram(segment.columns), most, 1)
    fits, w = np.zeros(segment.w.shape), np.ascontiguousarray(segment.w)
    run = partial(kernels.refit_each, *tableau, INDEPENDENT / 100, w, fits)
    interruptible(run, _sweeping_cost(tableau[0]))
    return fits * scale
