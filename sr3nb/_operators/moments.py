"""Replace a tall least-squares problem by a short one with the same ||A x - b|| for every x.

With the Cholesky factorisation A^H A = R^H R, and c = R^-H A^H b,

    ||A x - b||^2 = ||R x - c||^2 + (||b||^2 - ||c||^2).

So the short A is R above a row of zeros, and the short b is c above sqrt(||b||^2 - ||c||^2).
`compressed` does this for an operator at hand. `Moments` does it from sums that can be added over
blocks of rows, for Dask arrays and for the folds of a cross-validation.
"""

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

# Limits for the Gram matrix of columns that are scaled to unit norm.
_LEAST_DIAGONAL = 1e-4  # of its Cholesky factor; with a smaller entry, half the digits are lost
_RANK_TOL = 1e-14  # a smaller pivot is rounding
_LOST_EIGENVALUE = 1e-13  # a smaller eigenvalue is lost to rounding
_DOUBTFUL_EIGENVALUE = 1e-12  # a smaller one is lost unless the rows confirm it ...
_CONFIRMING_TOL = 1e-3  # ... to this relative error

_CLOSE_FIT = 1e-6  # the share of ||b||^2 below which ||b||^2 - ||c||^2 has lost too many digits
_NAMED_FROM_SHARE = 0.1  # of a null vector's largest entry, from which a warning names a column


def _column_norms(gram: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(gram.diagonal().real, 0))


def _equilibrated(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix of the columns scaled to unit norm, and the columns' norms."""
    norms = _column_norms(gram)
    scale = 1 / np.where(norms > 0, norms, 1)
    return gram * scale * scale[:, None], norms


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """Return the upper triangular R with gram = R^H R, or None if that is ill-conditioned."""
    unit, norms = _equilibrated(gram)
    try:
        L = lapack.cholesky(unit)
    except np.linalg.LinAlgError:
        return None
    return L.conj().T * norms if L.diagonal().real.min() > _LEAST_DIAGONAL else None


def _rank_revealing_cholesky(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R, with as many rows as the numerical rank, and p with gram[p][:, p] = R^H R.

    The plain factorisation is tried first because it is NumPy's. Pivoting needs SciPy, which has a
    BLAS of its own, whose threads would compete with NumPy's.
    """
    R = _cholesky(gram)
    if R is not None:
        return R, np.arange(len(gram))
    unit, norms = _equilibrated(gram)
    R, order = lapack.pivoted_cholesky(unit, _RANK_TOL)
    return R * norms[order], order


def _solve(R: np.ndarray, rows: np.ndarray, trans: str) -> np.ndarray:
    """Solve with R (`trans` "N") or R^H ("C"), a row at a time to avoid SciPy's BLAS threads."""
    if not len(R):
        return rows
    return np.array([solve_triangular(R, row, trans, check_finite=False) for row in rows])


def _short_problem(R: np.ndarray, c: np.ndarray, rss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R and c with a last row that carries the residual sum of squares of the best fit."""
    A = np.vstack([R, np.zeros(R.shape[1])])
    return A, np.column_stack([c, np.sqrt(np.maximum(rss, 0))])


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows.conj(), rows).real


def compressed(
    A: Operator, gram: np.ndarray, b: np.ndarray
) -> tuple[DenseOperator, np.ndarray] | None:
    """Return the short A and b, or None if `gram` is too ill-conditioned to stand for A."""
    R = _cholesky(gram)
    if R is None:
        return None
    c = _solve(R, A.adjoint(b), "C")
    rss = _squared_norms(b) - _squared_norms(c)
    if (rss < _CLOSE_FIT * _squared_norms(b)).any():
        # The difference has cancelled. Refine c once, and compute the rss from the residual.
        residual = b - A.forward(_solve(R, c, "N"))
        correction = _solve(R, A.adjoint(residual), "C")
        c = c + correction
        rss = _squared_norms(residual) - _squared_norms(correction)
    short, targets = _short_problem(R, c, rss)
    return DenseOperator("A", short, gram=gram), targets


class Moments(NamedTuple):
    """The weighted means and centred second moments of some rows of A and b.

    Attributes
    ----------
    weight : float
        The sum of the rows' weights.
    means, target_means : ndarray
        The mean of each column of A, and of each target.
    gram, correlation, target_variation : ndarray
        A^H W A, A^H W b for each target, and b^H W b for each target. A and b are centred, and W
        is the diagonal matrix of the weights.
    density : ndarray
        As in `Operator.density`.
    """

    weight: float
    means: np.ndarray
    target_means: np.ndarray
    gram: np.ndarray
    correlation: np.ndarray
    target_variation: np.ndarray
    density: np.ndarray

    @staticmethod
    def of(A: StoredOperator, b: np.ndarray, weights: np.ndarray | None) -> "Moments":
        """Return the moments of all the rows of A and b."""
        m, d = A.shape
        weight = float(m if weights is None else weights.sum())
        if weight == 0:
            k = len(b)
            shapes: list[int | tuple[int, int]] = [d, k, (d, d), (k, d), k, d]
            return Moments(0.0, *map(np.zeros, shapes))
        near_zero, shifts = shifted(A, weights)
        means = column_means(near_zero, weights)
        target_means = b.mean(axis=1) if weights is None else b @ weights / weights.sum()
        B = weighted(near_zero, weights, centre=False).stored
        assert B is not None
        gram = B.dense_gram() - weight * np.outer(means.conj(), means)
        b = (b - target_means[:, None]) * (1 if weights is None else np.sqrt(weights))
        correlation = B.adjoint(b) if len(b) else np.zeros((0, d))
        second = gram, correlation, _squared_norms(b)
        return Moments(weight, shifts + means, target_means, *second, A.density())

    @staticmethod
    def of_each(
        name: str, matrix: Any, b: np.ndarray, weights: np.ndarray, threads: int
    ) -> "list[Moments]":
        """Return the moments for each row of `weights`, reading only the rows of nonzero weight."""
        found = []
        for each in weights:
            rows: Any = np.flatnonzero(each) if each.any() else np.zeros(1, np.int64)
            if rows[-1] - rows[0] < rows.size:  # consecutive rows need no copy
                rows = slice(rows[0], rows[-1] + 1)
            own = None if (each[rows] == 1).all() else each[rows]
            found.append(Moments.of(from_matrix(name, matrix[rows], threads), b[:, rows], own))
        return found

    def variances(self, centre: bool) -> np.ndarray:
        """Return the columns' variances, which without `centre` are about zero."""
        return self.gram.diagonal() / self.weight + (0 if centre else self.means**2)

    def scaled(self, factors: np.ndarray) -> "Moments":
        """Return the moments of ``A diag(factors)``."""
        gram = self.gram * factors * factors[:, None]
        correlation = self.correlation * factors
        return self._replace(means=self.means * factors, gram=gram, correlation=correlation)

    def normal_equations(self, centre: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return A^H W A and A^H W b. With `centre`, the intercept is eliminated."""
        if centre:
            return self.gram, self.correlation
        sums = self.weight * self.means.conj()
        gram = self.gram + np.outer(sums, self.means)
        return gram, self.correlation + np.outer(self.target_means, sums)

    def are_accurate(self, centre: bool) -> bool:
        """Return whether a fit from the moments is as accurate as one from the rows."""
        gram, correlation = self.normal_equations(centre)
        R = _cholesky(gram)
        if R is None:
            return False
        total = (
            self.target_variation
            if centre
            else self.target_variation + self.weight * abs(self.target_means) ** 2
        )
        rss = total - _squared_norms(_solve(R, correlation, "C"))
        return bool((rss > _CLOSE_FIT * total).all())

    def joined(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows together.

        The pairwise update of Chan, Golub and LeVeque (1983) is free of cancellation.
        """
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        share = other.weight / weight
        between = self.weight * other.weight / weight
        delta_a = other.means - self.means
        delta_b = other.target_means - self.target_means
        return Moments(
            weight,
            self.means + share * delta_a,
            self.target_means + share * delta_b,
            self.gram + other.gram + between * np.outer(delta_a.conj(), delta_a),
            self.correlation + other.correlation + between * np.outer(delta_b, delta_a.conj()),
            self.target_variation + other.target_variation + between * abs(delta_b) ** 2,
            self.density + share * (other.density - self.density),
        )

    def warn_of_lost_digits(self, A: Operator, weights: np.ndarray | None) -> None:
        """Warn if the Gram matrix has lost what distinguishes nearly dependent columns of A.

        In a Gram matrix such columns look like exactly dependent ones, which are harmless. To tell
        which they are, find the weakest direction by a step of inverse iteration, and compare its
        Rayleigh quotient with the one from a product with A itself.
        """
        norms = _column_norms(self.gram)
        varying = np.flatnonzero(norms)
        unit = self.gram[np.ix_(varying, varying)] / norms[varying] / norms[varying, None]
        if not 0 < varying.size < A.shape[0] or _cholesky(unit) is not None:
            return
        start = np.random.default_rng(0).standard_normal(varying.size)
        weakest = lapack.solve(unit + _LOST_EIGENVALUE * np.eye(varying.size), start)
        weakest = weakest / np.linalg.norm(weakest)
        from_gram = np.vdot(weakest, unit @ weakest).real

        x = np.zeros((1, norms.size), weakest.dtype)
        x[0, varying] = weakest / norms[varying]
        image = A.forward(x)[0]
        image = image - np.average(image, weights=weights)
        from_rows = self.weight * np.average(abs(image) ** 2, weights=weights)
        # Exactly dependent columns leave no more than this, with a margin of 100 in the product.
        rounding = (100 * A.precision) ** 2 * (1 + self.weight * (abs(self.means * x) ** 2).sum())

        disagree = abs(from_rows - from_gram) > _CONFIRMING_TOL * from_rows
        lost = from_rows < _LOST_EIGENVALUE or (from_rows < _DOUBTFUL_EIGENVALUE and disagree)
        if lost and from_rows > rounding:
            involved = varying[abs(weakest) > _NAMED_FROM_SHARE * abs(weakest).max()]
            warn(
                f"{listed('column', involved)} nearly repeat "
                "each other, and the Gram matrix of a Dask array loses what tells them apart; "
                "replace one by their difference, or pass the array in memory",
                UserWarning,
            )

    def problem(self, centre: bool) -> tuple[DenseOperator, np.ndarray]:
        """Return the short A, of at most d + 2 rows, and its b.

        With `centre`, the intercept is eliminated. Without it, one more row restores the means.
        """
        R, order = _rank_revealing_cholesky(self.gram)
        rank = len(R)
        dtype = np.result_type(R, self.correlation)
        c = np.zeros((len(self.target_means), rank), dtype)
        if c.size:
            c = _solve(R[:, :rank].astype(dtype), self.correlation[:, order[:rank]], "C")
        A, b = _short_problem(R[:, np.argsort(order)], c, self.target_variation - _squared_norms(c))
        if centre:
            gram = self.gram if rank == len(order) else None
            return DenseOperator("A", A, gram=gram), np.ascontiguousarray(b)
        root = np.sqrt(self.weight)
        A = np.vstack([A, root * self.means])
        b = np.column_stack([b, root * self.target_means])
        # The preconditioner needs the means of the original rows, not those of the short A. The
        # number of those rows is unknown here, and 3 d stands for any tall matrix.
        centred = self.gram.diagonal().real
        norms = Norms(_squared_norms(A.T), root * self.means.conj(), 3 * len(centred), centred.take)
        return DenseOperator("A", A, norms=norms), np.ascontiguousarray(b)
