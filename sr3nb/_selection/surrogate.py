"""The weighted least-squares problem that approximates a GLM loss near a fit.

This is the quadratic model of iteratively reweighted least squares: the rows' weights are the
loss's curvatures, and the target is the working response.
"""

import numpy as np

from .._linalg.gram_rows import inverse_lengths
from .._linalg.move_gains import MoveGains, move_gains
from .._linalg.sweep import INDEPENDENT
from .._linalg.system import System
from .._losses.base import Data, LinearSystem
from .._losses.glm import GLMLoss
from .._losses.least_squares import LeastSquaresLoss
from .._operators.base import IdentityOperator
from .._operators.columns import Columns
from .._operators.weighting import formed
from .._runtime import lapack
from .._solvers.task import Task

Array = np.ndarray

_MIN_WEIGHT = 1e-10  # of the largest; the working response divides by the weights
_UNDERFLOW = 1e-200  # keeps the weights positive even if every curvature has underflowed
_MIN_EIGENVALUE = 1e-9  # of the trace; along a flatter combination of targets the loss is constant
_RIDGE = 1e-12  # on a unit diagonal, so that dependent kept columns still have an inverse
# A column can enter only if the support leaves this share of its squared norm unexplained. Under
# `_RIDGE` even an exact copy has a small unexplained share, and this is well above it.
_MIN_UNEXPLAINED = 100 * INDEPENDENT


class Surrogate:
    """The quadratic model of a GLM loss at the predictions u.

    Its Hessian is a weight for each row times one matrix over the targets, which is exact for one
    target. The targets are mixed so that this matrix becomes the identity.
    """

    def __init__(self, loss: GLMLoss, u: Array) -> None:
        self._loss, self._u = loss, u
        derivatives = loss.at(u).derivatives
        weights = derivatives.curvatures.sum(axis=0)
        weights = np.maximum(weights, _MIN_WEIGHT * weights.max() + _UNDERFLOW)
        self._weights = np.where(loss.data.all_weights > 0, weights, 0)
        self._mixing = np.ones((1, 1))
        self._slopes = derivatives.slopes
        if len(u) > 1:
            hessian = np.zeros((len(u), len(u)))
            if derivatives.coupling is not None:
                hessian -= derivatives.coupling @ derivatives.coupling.T
            np.fill_diagonal(hessian, derivatives.curvatures.sum(axis=1) + _UNDERFLOW)
            eigenvalues, eigenvectors = lapack.eigh(hessian / hessian.trace())
            curved = eigenvalues > _MIN_EIGENVALUE
            axes, roots = eigenvectors.T[curved], np.sqrt(eigenvalues[curved, None])
            self._mixing = axes * roots
            self._slopes = axes / roots @ derivatives.slopes

    def mixed(self, rows: Array) -> Array:
        """Convert an array with a row for each of the loss's targets to the mixed targets."""
        return self._mixing @ rows

    def system(self) -> LinearSystem:
        """Return the weighted, centred columns and the weighted working response."""
        data, weights = self._loss.data, self._weights
        roots = np.sqrt(weights)
        fitted = self._u if data.offset is None else self._u - data.offset
        fitted = self.mixed(np.where(weights > 0, fitted, 0))
        if data.fit_intercept:
            fitted -= np.einsum("ki,i->k", fitted, weights)[:, None] / weights.sum()
        b = fitted * roots - self._slopes / np.where(weights > 0, roots, np.inf)
        return LinearSystem(formed(self._loss.predictor[0], weights, data.fit_intercept), b)

    def task(self) -> Task:
        """Return `system` as a task that the solvers accept."""
        A, b = self.system()
        system = System(A, IdentityOperator(A.shape[1]), 1.0, "cg", len(b))
        return Task(LeastSquaresLoss(Data(A, b, (len(b),))), system, b.dtype)

    def _lengths(self, A: Columns) -> Array:
        return np.sqrt(np.maximum(A.gram_diagonal(self._weights[None])[0], 0))

    def marginal_gains(self, A: Columns) -> Array:
        """Return each column's gain if no other coefficient moves, a lower bound on its gain."""
        return (A.adjoint(self._slopes) ** 2).sum(axis=0) * inverse_lengths(self._lengths(A)) ** 2

    def move_gains(self, A: Columns, support: Array, coefficients: Array) -> MoveGains:
        """Return the predicted changes in the deviance, for a fit on the columns `support` of A.

        Every column of A is a candidate, but those of the support have a gain of minus infinity.
        """
        lengths = self._lengths(A)
        scale = inverse_lengths(lengths)
        cross = A.gram_rows(support, self._weights) * scale * scale[support, None]
        K = lapack.inv(cross[:, support] + _RIDGE * np.eye(support.size))
        r = -A.adjoint(self._slopes) * scale
        r -= r[:, support] @ K @ cross  # The fit is not exact, so its own gradient is taken out.
        beta = self.mixed(coefficients) * lengths[support]
        gains = move_gains(K, beta, cross, r, min_unexplained=_MIN_UNEXPLAINED)
        gains.add[support] = gains.add_after_drop[:, support] = -np.inf
        return gains
