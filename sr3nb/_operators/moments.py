"""A tall least-squares problem as a short one with the same ||A x - b||, from its Gram matrix."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._runtime import lapack
from .._runtime.warnings import listed, warn
from .base import Operator, StoredOperator
from .dense import DenseOperator
from .derived import from_matrix
from .norms import Norms
from .weighting import column_means, shifted, weighted

_SOUND_PIVOT = 1e-4  # of unit columns; a Gram matrix with a lesser one has lost half its digits
_CLOSE_FIT = 1e-6  # the share of ||b||^2 below which a misfit is not left to a subtraction


def _triangle(gram: np.ndarray, pivot: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """R and an order with gram[order][:, order] = R^H R; None if that needs pivoting.

    With `pivot`, the directions that the matrix holds only to rounding are dropped instead.
    NumPy goes first: SciPy has a BLAS of its own, whose threads would compete with NumPy's.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal().real, 0))
    scale = 1 / np.where(lengths > 0, lengths, 1)
    unit = gram * scale * scale[:, None]
    with suppress(np.linalg.LinAlgError):
        L = lapack.cholesky(unit)
        if L.diagonal().real.min() > _SOUND_PIVOT:
            return L.conj().T * lengths, np.arange(len(gram))
    if not pivot:
        return None
    R, order = lapack.pivoted_cholesky(unit, 1e-14)
    return R * lengths[order], order


def _solve(R: np.ndarray, rows: np.ndarray, trans: str) -> np.ndarray:
    """One target at a time, which stays clear of the threads of SciPy's BLAS."""
    if not len(R):
        return rows
    return np.array([solve_triangular(R, row, trans, check_finite=False) for row in rows])


def _with_rest(R: np.ndarray, fitted: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, ...]:
    """A last row of zeros carries the misfit that no x can lower."""
    A = np.vstack([R, np.zeros(R.shape[1])])
    return A, np.column_stack([fitted, np.sqrt(np.maximum(rest, 0))])


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows.conj(), rows).real


def compressed(
    A: Operator, gram: np.ndarray, b: np.ndarray
) -> tuple[DenseOperator, np.ndarray] | None:
    """A triangle and its targets; None if the Gram matrix is too ill-conditioned to stand for A."""
    if (found := _triangle(gram, pivot=False)) is None:
        return None
    R = found[0]
    fitted = _solve(R, A.adjoint(b), "C")
    rest = _squares(b) - _squares(fitted)
    if (rest < _CLOSE_FIT * _squares(b)).any():
        misfit = b - A.forward(_solve(R, fitted, "N"))
        correction = _solve(R, A.adjoint(misfit), "C")
        fitted, rest = fitted + correction, _squares(misfit) - _squares(correction)
    short, targets = _with_rest(R, fitted, rest)
    return DenseOperator("A", short, gram=gram), targets


class Moments(NamedTuple):
    """The weighted moments of rows of A with their targets, about their means.

    Those of two sets of rows add up without cancellation (Chan, Golub and LeVeque, 1983).
    """

    weight: float
    means: np.ndarray
    levels: np.ndarray
    gram: np.ndarray
    correlation: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(A: StoredOperator, b: np.ndarray, weights: np.ndarray | None) -> "Moments":
        d, weight = A.shape[1], float(A.shape[0] if weights is None else weights.sum())
        if weight == 0:
            nothing = np.zeros((len(b), d))
            return Moments(
                0.0, np.zeros(d), nothing[:, 0], np.zeros((d, d)), nothing, nothing[:, 0]
            )
        near, shift = shifted(A, weights)
        means = column_means(near, weights)
        levels = b.mean(axis=1) if weights is None else b @ weights / weights.sum()
        B = weighted(near, weights, False).stored
        assert B is not None
        gram = B.dense_gram() - weight * np.outer(means.conj(), means)
        b = (b - levels[:, None]) * (1 if weights is None else np.sqrt(weights))
        correlation = B.adjoint(b) if len(b) else np.zeros((0, d))
        return Moments(weight, shift + means, levels, gram, correlation, _squares(b))

    @staticmethod
    def of_each(
        name: str, matrix: Any, b: np.ndarray, weights: np.ndarray, threads: int
    ) -> "list[Moments]":
        """For each row of `weights`. Each reads only the rows of the matrix that it weighs."""
        found = []
        for each in weights:
            rows: Any = np.flatnonzero(each) if each.any() else np.zeros(1, np.int64)
            if rows[-1] - rows[0] < rows.size:
                rows = slice(rows[0], rows[-1] + 1)
            own = None if (each[rows] == 1).all() else each[rows]
            found.append(Moments.of(from_matrix(name, matrix[rows], threads), b[:, rows], own))
        return found

    def scaled(self, factors: np.ndarray) -> "Moments":
        """For the columns times these."""
        gram, correlation = self.gram * factors * factors[:, None], self.correlation * factors
        return self._replace(means=self.means * factors, gram=gram, correlation=correlation)

    def normal_equations(self, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        """A^H A and A^H b; with `centre`, for the best intercept."""
        if centre:
            return self.gram, self.correlation
        means = self.weight * self.means.conj()
        return self.gram + np.outer(means, self.means), self.correlation + np.outer(
            self.levels, means
        )

    def are_sound(self, centre: bool) -> bool:
        """Whether a fit from them is as good as one from the rows."""
        gram, correlation = self.normal_equations(centre)
        if (found := _triangle(gram, pivot=False)) is None:
            return False
        squares = self.squares + (not centre) * self.weight * abs(self.levels) ** 2
        return bool(
            (squares - _squares(_solve(found[0], correlation, "C")) > _CLOSE_FIT * squares).all()
        )

    def joined(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        share, tie = other.weight / weight, self.weight * other.weight / weight
        apart, rise = other.means - self.means, other.levels - self.levels
        return Moments(
            weight,
            self.means + share * apart,
            self.levels + share * rise,
            self.gram + other.gram + tie * np.outer(apart.conj(), apart),
            self.correlation + other.correlation + tie * np.outer(rise, apart.conj()),
            self.squares + other.squares + tie * abs(rise) ** 2,
        )

    def warn_of_lost_digits(self, A: Operator, weights: np.ndarray | None) -> None:
        """Columns that nearly repeat each other look the same here as columns that do exactly.

        So where there are such, one more product with the rows tells which they are.
        """
        lengths = np.sqrt(np.maximum(self.gram.diagonal().real, 0))
        varying = np.flatnonzero(lengths)
        unit = self.gram[np.ix_(varying, varying)] / lengths[varying] / lengths[varying, None]
        if not 0 < varying.size < A.shape[0] or _triangle(unit, pivot=False) is not None:
            return
        weak = np.random.default_rng(0).standard_normal(varying.size)
        weak = lapack.solve(unit + 1e-13 * np.eye(varying.size), weak)
        weak, x = weak / np.linalg.norm(weak), np.zeros((1, lengths.size), weak.dtype)
        x[0, varying] = weak / lengths[varying]
        image = A.forward(x)[0]
        image = image - np.average(image, weights=weights)
        true = self.weight * np.average(abs(image) ** 2, weights=weights)
        rounding = (100 * A.precision) ** 2 * (1 + self.weight * (abs(self.means * x) ** 2).sum())
        held = np.vdot(weak, unit @ weak).real
        if rounding < true < 1e-12 and (true < 1e-13 or abs(true - held) > 1e-3 * true):
            warn(
                f"{listed('column', varying[abs(weak) > 0.1 * abs(weak).max()])} nearly repeat "
                "each other, and the Gram matrix of a Dask array loses what tells them apart; "
                "replace one by their difference, or pass the array in memory",
                UserWarning,
            )

    def problem(self, centre: bool) -> tuple[DenseOperator, np.ndarray]:
        """A of at most d + 2 rows and its targets; with `centre`, for the best intercept."""
        R, order = _triangle(self.gram, pivot=True)  # type: ignore[misc]
        rank, dtype = len(R), np.result_type(R, self.correlation)
        fitted = np.zeros((len(self.levels), rank), dtype)
        if fitted.size:
            fitted = _solve(R[:, :rank].astype(dtype), self.correlation[:, order[:rank]], "C")
        A, b = _with_rest(R[:, np.argsort(order)], fitted, self.squares - _squares(fitted))
        if centre:
            return DenseOperator(
                "A", A, gram=self.gram if rank == len(order) else None
            ), np.ascontiguousarray(b)
        root = np.sqrt(self.weight)
        short = DenseOperator("A", np.vstack([A, root * self.means]))
        along, spread = root * self.means.conj(), self.gram.diagonal().real
        short.norms = Norms(short.norms.squared, along, 3 * len(spread), spread.take)
        return short, np.ascontiguousarray(np.column_stack([b, root * self.levels]))
