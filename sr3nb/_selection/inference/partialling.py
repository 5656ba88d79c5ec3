"""Weighted least squares for a few columns, with any number of others held fixed.

By the theorem of Frisch, Waugh and Lovell, the few get their estimates from their residuals on the
others. Those `absorbed` columns are used only in iterative solves, so they never become dense.
"""

from typing import NamedTuple

import numpy as np

from ..._linalg.gram_rows import column_lengths, inverse_lengths
from ..._linalg.system import System
from ..._operators.base import Operator
from ..._operators.derived import diagonal
from ..._operators.weighting import weighted
from ..._runtime import lapack
from ..._runtime.warnings import warn

Array = np.ndarray

_DEPENDENT = 1e-7  # A unit column depends on others if they leave less than this of its length.
_CONSTANT = 1e-11  # A column is constant if centring leaves less than this of its length.
_INVOLVED = 1e-6  # A unit column with a larger coefficient takes part in that dependence.
_RIDGE_ROOT = 1e-7  # The absorbed columns may depend on each other, so they get a ridge.
_TOL = 1e-9


class Basis(NamedTuple):
    """Independent columns that span all the columns of a matrix, as indices into those.

    A column `is_estimable` if its coefficient is the same in every fit in which those that are
    `is_reference` have none.
    """

    kept: Array
    is_estimable: Array
    is_reference: Array


def basis_of(R: Array, may_be_reference: Array) -> Basis:
    """Return a basis for the columns of a square R, which have lengths of at most 1.

    A column that `may_be_reference` is a reference if the others span it.
    """
    from scipy.linalg import qr

    parts, left = [], R
    for indices in map(np.flatnonzero, (~may_be_reference, may_be_reference)):
        if left[:, indices].size:
            Q, triangle, order = qr(left[:, indices], pivoting=True)
            rank = np.count_nonzero(abs(triangle.diagonal()) > _DEPENDENT)
            parts.append(indices[order[:rank]])
            left = lapack.product(Q[:, rank:].T, left)
    kept = np.sort(np.concatenate([*parts, np.empty(0, int)]))
    is_estimable = np.isin(np.arange(R.shape[1]), kept)
    is_reference, is_dependent = ~is_estimable & may_be_reference, ~is_estimable & ~may_be_reference
    if kept.size and is_dependent.any():
        combinations = lapack.lstsq(R[:, kept], R[:, is_dependent], 0.0)[0]
        is_estimable[kept] = abs(combinations).max(axis=1) < _INVOLVED
    return Basis(kept, is_estimable, is_reference)


class Design(NamedTuple):
    """The `explicit` columns as the rows of an array, and the `absorbed` ones, if there are any."""

    explicit: Array
    absorbed: Operator | None
    may_be_reference: Array
    has_intercept: bool
    system: System


class Regression:
    """The least-squares fit of weighted `residuals` on a design whose rows have these `weights`.

    Attributes
    ----------
    basis : Basis
        That of the explicit columns.
    coefficients, fitted : ndarray
        The coefficients of the explicit columns, and the weighted fit of all the columns.
    """

    def __init__(self, design: Design, weights: Array, residuals: Array) -> None:
        self._design, self._weights = design, weights
        self._root = np.sqrt(weights)
        V = np.vstack([design.explicit, residuals])
        V[:-1] *= self._root
        uncentred = np.sqrt(np.einsum("ij,ij->i", V[:-1], V[:-1]))
        self._centre(V)
        lengths = np.sqrt(np.einsum("ij,ij->i", V[:-1], V[:-1]))
        self._scale = inverse_lengths(lengths * (lengths > _CONSTANT * uncentred))
        V[:-1] *= self._scale[:, None]
        if design.absorbed is not None:
            self._absorb(design.absorbed, V)

        R = lapack.triangle(V[:-1].T)
        self.basis = basis_of(R, design.may_be_reference)
        kept = self.basis.kept
        self._inverse = np.zeros((self._scale.size, kept.size))
        if kept.size:
            self._inverse[kept] = lapack.inv(lapack.triangle(R[:, kept]))
        self._orthonormal = lapack.product(self._inverse.T, V[:-1])
        along = np.einsum("ij,j->i", self._orthonormal, V[-1])
        self.coefficients = self._inverse @ along * self._scale
        self.fitted = residuals - V[-1] + np.einsum("i,ij->j", along, self._orthonormal)

    def _centre(self, V: Array) -> None:
        """Take the intercept's part out of the weighted rows of V, in place."""
        if self._design.has_intercept:
            total = self._weights.sum()
            for row in V:  # BLAS would leave its threads spinning during the iterative solve.
                row -= self._root * (np.einsum("j,j", self._root, row) / total)

    def _absorb(self, absorbed: Operator, V: Array) -> None:
        """Take the absorbed columns' part out of the centred rows of V, in place."""
        weights = None if (self._weights == 1).all() else self._weights
        B = weighted(absorbed, weights, centre=False)
        centred = weighted(absorbed, weights, self._design.has_intercept)
        lengths = column_lengths(centred)
        ridge = diagonal(_RIDGE_ROOT * np.where(lengths > 0, lengths, 1))
        system = self._design.system.like(centred, 1.0, ridge, targets=len(V))
        unit = np.sqrt(np.einsum("ij,ij->i", V, V))[:, None]  # One tolerance then suits every row.
        coefficients, converged = system.solve(B.adjoint(V) * inverse_lengths(unit), _TOL)
        if not converged:
            warn("the standard errors are inexact; use linear_solver='cholesky'")
        V -= B.forward(coefficients * unit)
        self._centre(V)

    def z(self, chosen: Array) -> Array:
        """Return the vectors whose products with the residuals are these columns' coefficients."""
        return lapack.product(self._inverse[chosen] * self._scale[chosen, None], self._orthonormal)

    def leverages(self) -> Array:
        """Return the diagonal of the hat matrix. The absorbed columns count as if orthogonal.

        That is exact for one absorbed factor, and close for several with many rows in each level.
        """
        found = np.einsum("ij,ij->j", self._orthonormal, self._orthonormal)
        absorbed, weights = self._design.absorbed, self._weights
        if absorbed is None or absorbed.stored is None:
            return found + self._design.has_intercept * weights / weights.sum()
        squares = absorbed.stored.matrix**2
        return found + weights * (squares @ inverse_lengths(squares.T @ weights))
