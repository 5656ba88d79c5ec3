"""Exact paths for `L1` and C = I, where A has few rows or few columns.

With x minimised out, the problem is a lasso in w, whose Gram matrix is

    F^T F = kappa H^-1 A^T A = A^T (I + A A^T / kappa)^-1 A.

The first form suits few columns, and the second few rows. There the path is followed among a
working set of columns, and one product checks all its points against the others.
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
_SLACK = 1e-6  # by which a pull may miss its bound, relative to it, before the path counts as lost


class Lasso(NamedTuple):
    """The lasso in w on some columns. `dual` maps a sparse w to the input of `pulls`."""

    gram: Array
    correlation: Array
    dual: Callable[[Array, Array], Array]


class GramOracle(Protocol):
    """A and b, as the homotopy needs them."""

    squared_norm: float

    def gram(self, columns: Array) -> tuple[Array, Array]:
        """A^T A and A^T b on these columns."""

    def relaxed(self, kappa: float, columns: Array) -> Lasso: ...

    def only_null_pull(self, kappa: float) -> Array:
        """`null_pull`, where no path is to follow."""

    def pulls(self, duals: Array) -> Array:
        """kappa (x - w) in every column, for each row of `duals`."""


class FewColumns:
    def __init__(self, gram: Array, correlation: Array) -> None:
        self._gram, self._correlation, self.squared_norm = gram, correlation, float(gram.trace())
        self._last: tuple[float, Array] | None = None

    def gram(self, columns: Array) -> tuple[Array, Array]:
        return self._gram[columns][:, columns], self._correlation[columns]

    def _solved(self, kappa: float, sides: Array) -> Array:
        """kappa H^-1 times each column, as rows."""
        scale = 1 / np.sqrt(self._gram.diagonal() + kappa)[:, None]  # for any columns' units
        H = self._gram * scale * scale.T
        np.fill_diagonal(H, 1)
        return (kappa * scale * lapack.solve(H, sides * scale)).T

    def only_null_pull(self, kappa: float) -> Array:
        return self._solved(kappa, self._correlation[:, None])[0]

    def relaxed(self, kappa: float, columns: Array) -> Lasso:
        if self._last is None or self._last[0] != kappa:
            self._last = (
                kappa,
                self._solved(kappa, np.column_stack([-self._gram, self._correlation])),
            )
        dual = self._last[1][np.append(columns, -1)]
        gram = dual[:-1][:, columns]
        return Lasso(
            -(gram + gram.T) / 2, dual[-1, columns], lambda used, w: w @ dual[used] + dual[-1]
        )

    def pulls(self, duals: Array) -> Array:
        return duals


class Rows(Protocol):
    """An A of few rows."""

    def columns(self, chosen: Array) -> Array: ...

    def adjoint(self, y: Array) -> Array: ...


class FewRows:
    def __init__(self, A: Rows, outer_gram: Array, b: Array) -> None:
        self._A, self._outer_gram, self._b = A, outer_gram, b
        self.squared_norm = float(outer_gram.trace())
        self._last: tuple[float, Array] | None = None

    def gram(self, columns: Array) -> tuple[Array, Array]:
        part = self._A.columns(columns)
        return lapack.product(part.T, part), self._b @ part

    def relaxed(self, kappa: float, columns: Array) -> Lasso:
        if self._last is None or self._last[0] != kappa:
            factor = lapack.cholesky(self._outer_gram / kappa + np.eye(self._b.size))
            self._last = kappa, lapack.inv(factor)
        whiten = self._last[1]
        F, g = lapack.product(self._A.columns(columns).T, whiten.T), whiten @ self._b
        gram = lapack.product(F, F.T)
        return Lasso(gram, F @ g, lambda used, w: (g - w @ F[used]) @ whiten)

    def only_null_pull(self, kappa: float) -> Array:
        H = self._outer_gram / kappa + np.eye(self._b.size)
        return self._A.adjoint(lapack.solve(H, self._b)[None])[0]

    def pulls(self, duals: Array) -> Array:
        return self._A.adjoint(duals)


def _scaled_state(gram: Array, correlation: Array, most: int, targets: int) -> tuple[Array, ...]:
    """The factors that give the columns unit length, the Gram matrix then, and `sweeps`' arrays."""
    lengths, n = np.sqrt(np.maximum(gram.diagonal(), 0)), len(gram)
    scale, T = 1 / np.where(lengths > 0, lengths, np.inf), np.empty((targets + most + 2, n))
    T[0], T[1:targets] = correlation * scale, 0
    unit = np.multiply(gram, scale, order="C")
    unit *= scale[:, None]
    return scale, unit, T, 1.0 * (lengths > 0), np.empty(len(T), np.int64)


def _sweeping_cost(T: Array) -> float:
    """Nanoseconds to fill the table: each column that enters reads and writes all of it."""
    return 2 * costs.READ * len(T) * T.size


class Points(NamedTuple):
    """The start of a path: a row for each lam. w is zero outside the `columns`."""

    columns: Array
    w: Array
    pulls: Array

    def x(self, kappa: float) -> Array:
        x = self.pulls / kappa
        x[:, self.columns] += self.w
        return x


def null_pull(form: GramOracle, kappa: float) -> Array:
    """kappa x at w = 0, whose largest entry is lam_max."""
    none = np.empty(0, np.int64)
    return form.pulls(form.relaxed(kappa, none).dual(none, np.zeros((1, 0))))[0]


def _among(form: GramOracle, kappa: float, lams: Array, columns: Array, most: int) -> Points:
    lasso = form.relaxed(kappa, columns)
    scale, unit, T, q, S = _scaled_state(lasso.gram, lasso.correlation, min(most, columns.size), 2)
    w = np.zeros((lams.size, columns.size))
    state = T, q, S, 2, unit, scale, np.zeros(columns.size)
    done = interruptible(lambda: kernels.advance(*state, lams, INDEPENDENT, w), _sweeping_cost(T))
    w = w[:done] * scale
    used = np.flatnonzero(w.any(axis=0))
    w = w[:, used]
    return Points(columns[used], w, form.pulls(lasso.dual(used, w)))


def follow(form: GramOracle, kappa: float, lams: Array, most: int, likely: Array) -> Points | None:
    """The path for as many of the falling `lams` as have at most about `most` nonzeros.

    `likely` scores each column's chance to be needed, and is updated with what the path shows.
    None if rounding has lost the path, as it can where columns nearly repeat each other.
    """
    width = max(3 * most, costs.HOMOTOPY_LEAST_COLUMNS)
    columns = np.arange(likely.size)
    if likely.size > 1.5 * width:
        columns = np.sort(np.argpartition(-likely, width)[:width])
    while True:
        points = _among(form, kappa, lams, columns, most)
        if not len(points.w):
            return points
        shares = abs(points.pulls) / lams[: len(points.w), None]
        nearest = shares.max(axis=0)
        held = points.pulls[:, points.columns] / lams[: len(points.w), None] * np.sign(points.w)
        if nearest[columns].max() > 1 + _SLACK or (held < 1 - _SLACK)[points.w != 0].any():
            return None
        np.maximum(likely, np.minimum(nearest, 1), out=likely)
        nearest[columns] = 0
        if nearest.max() <= 1 + _SLACK:
            likely[points.columns] += 1
            return points
        new = np.argpartition(-nearest, width // 2)[: width // 2]
        columns = np.union1d(columns, new)


def refits(form: GramOracle, points: Points) -> Array:
    """The least-squares fit on each point's support, laid out as its w."""
    most = int(np.count_nonzero(points.w, axis=1).max(initial=0))
    scale, unit, T, q, S = _scaled_state(*form.gram(points.columns), most, 1)
    fits, w = np.zeros(points.w.shape), np.ascontiguousarray(points.w)
    refit = partial(kernels.refit_each, T, q, S, 1, unit, INDEPENDENT / 100, w, fits)
    interruptible(refit, _sweeping_cost(T))
    return fits * scale
