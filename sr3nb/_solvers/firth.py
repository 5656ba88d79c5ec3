"""Firth's (1993) fit of labels on a few columns, which is finite even if they separate some rows.

It minimizes the loss less half the log determinant of its Hessian H, the Fisher information. The
slope of that determinant in a row's probabilities p is ``diag(V) - 2 V p``, where V is the
covariance that H^-1 gives the row's linear predictor u. A `model` is laid out as in
`prox_newton`.
"""

from typing import Any

import numpy as np

from .._losses.glm import Derivatives, Evaluation, GLMLoss
from .._operators.columns import Columns
from .._runtime import lapack
from .prox_newton import ProxNewton

Array = np.ndarray

_JITTER = 1e-8  # This share of the information at x = 0 keeps dependent columns invertible.
# Scoring converges only linearly, and the objective is flat. So a fit stops at this tolerance, or
# after so many steps for each digit that is asked for.
_LEAST_TOL, _STEPS_PER_DIGIT = 1e-4, 4


class FirthLoss:
    """Firth's objective in the `free` entries of a model on the columns A.

    It has as much of a `GLMLoss` as `ProxNewton` uses. `unit` is the loss's `deviance_unit`.
    """

    def __init__(self, loss: GLMLoss, A: Columns, free: Array, unit: float) -> None:
        self.data, self._loss, self._A, self._free, self._unit = loss.data, loss, A, free, unit
        self.null_curvature = loss.null_curvature
        self._targets, columns = np.nonzero(free)
        self._Z = A.array()[columns]  # Each unknown's column, as a row.
        # The first is 1 where a target has an unknown, and the second where two unknowns share one.
        self._by_target = 1.0 * (self._targets == np.arange(len(free))[:, None])
        self._same_target = self._by_target.T @ self._by_target
        self._jitter = _JITTER * loss.null_curvature * self._Z**2 @ loss.data.all_weights + 1e-300

    def _covariances(self, point: Evaluation) -> tuple[float, Array, Array, Array]:
        """Return log det H, and for each row p, the diagonal of V, and V p."""
        (_, curvatures, coupling), Z = point.derivatives, self._Z
        p = self._loss.mean(point.u)
        H = lapack.product(Z * curvatures[self._targets], Z.T) * self._same_target
        if coupling is not None:
            coupled = Z * coupling[self._targets]
            H -= lapack.product(coupled, coupled.T) * (1 - self._same_target)
        factor = lapack.cholesky(H + np.diag(self._jitter))
        root = lapack.inv(factor)
        inverse = self._unit * lapack.product(root.T, root)
        diagonal = self._by_target @ (Z * lapack.product(inverse * self._same_target, Z))
        Vp = diagonal * p
        if coupling is not None:
            Vp = self._by_target @ (Z * lapack.product(inverse, Z * p[self._targets]))
        return 2 * np.log(factor.diagonal()).sum(), p, diagonal, Vp

    def variances(self, point: Evaluation) -> Array:
        """Return the variance of each u; for classes, that of its gap to the row's mean u."""
        _, p, diagonal, Vp = self._covariances(point)
        return diagonal - 2 * Vp + (p * Vp).sum(axis=0) if self._loss.has_classes else diagonal

    def at(self, u: Array) -> Evaluation:
        point = self._loss.at(u)
        slopes, curvatures, coupling = point.derivatives
        log_determinant, _, diagonal, Vp = self._covariances(point)
        # The loss's own Hessian is the derivative of p in u, which carries the slope from p to u.
        pull = diagonal / 2 - Vp
        slopes = slopes - curvatures * pull
        if coupling is not None:
            slopes += coupling * ((coupling * pull).sum(axis=0) - coupling * pull)
        value = point.value - self._unit * log_determinant / 2
        return point._replace(derivatives=Derivatives(slopes, curvatures, coupling), value=value)

    def scale(self, point: Evaluation) -> float:
        return self._loss.null_deviance

    def minimizer(self: Any, start: Array, tol: float) -> Array:
        """Return the best model, by Fisher's scoring from `start`. `self` poses as a `GLMLoss`."""
        newton = ProxNewton(self, self._A, start, 0.0, self._free)
        steps = int(-_STEPS_PER_DIGIT * np.log10(tol)) + 1
        newton.minimize(lam=0.0, kappa=1.0, tol=max(tol, _LEAST_TOL), steps=steps)
        return newton.model
