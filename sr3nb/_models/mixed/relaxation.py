"""The relaxed fit:  minimise  -log L(theta) + alpha R(w) + ||theta / units - w||^2 / 2."""

from functools import partial

import numpy as np

from ..._penalties.base import Penalty
from .design import Design
from .likelihood import Array, Point
from .scoring import Fit, minimize

ROUGH = 3e-2  # in the log-likelihood; enough to propose a support
_RIDGE = 1e-4  # on the fullest model's fixed effects, so that it has a fit however many there are
# The units of w, in median standard errors of the fixed effects and of the variances. The slope in
# a variance grows as the square of the evidence for it, so its unit is the smaller.
_UNITS = 0.5, 0.1


class Relaxation:
    """R sees the fixed effects and the variances in turn, each with an entry for each column.

    Attributes
    ----------
    start : Point
        The fit of every effect, with the variances evened out. With few rows that fit takes noise
        for fixed effects, and sets variances to zero that are not.
    free : ndarray of bool
        The parameters that no alpha drops.
    """

    def __init__(self, design: Design, R: Penalty) -> None:
        self._design, self._R = design, R
        self._shrinker = R.bind((design.width,), np.dtype(float))
        self._kinds = [
            np.flatnonzero(design.optional & kind) for kind in (design.is_fixed, ~design.is_fixed)
        ]
        likelihood, ridge = design.likelihood, _RIDGE * design.is_fixed

        def shrinking(theta: Array) -> tuple[float, Array, Array]:
            return float(ridge @ theta**2) / 2, ridge * theta, ridge

        theta = minimize(
            likelihood, likelihood.at(design.start), design.bounds, ROUGH, shrinking
        ).point.theta
        theta, variances = theta.copy(), self._kinds[1]
        theta[variances] = theta[variances].sum() / max(variances.size, 1)
        theta = np.minimum(theta, design.bounds.upper)
        self.start, self._units = likelihood.at(theta), np.ones(theta.size)
        for kind, unit in zip(self._kinds, _UNITS, strict=True):
            if kind.size:
                errors, spreads = self.start.expected.diagonal()[kind] ** -0.5, design.spreads[kind]
                self._units[kind] = unit * np.median(errors * spreads) / spreads
        self.free = self._prox(self._units, 1e100)[0] != 0

    def _prox(self, theta: Array, alpha: float) -> tuple[Array, float]:
        """theta with w in place of the penalised effects, and R(w)."""
        out, value = theta.copy(), 0.0
        for kind in self._kinds:
            (z, w), places = np.zeros((2, 1, self._design.width)), self._design.columns[kind]
            z[0, places] = theta[kind] / self._units[kind]
            value += self._shrinker.shrink(z, alpha, w)
            out[kind] = w[0, places] * self._units[kind]
        return out, value

    def _envelope(self, alpha: float, theta: Array) -> tuple[float, Array, Array]:
        (w, value), kappas = self._prox(theta, alpha), self._design.optional / self._units**2
        pull = kappas * (theta - w)
        return alpha * value + float(pull @ (theta - w)) / 2, pull, kappas * (w == 0)

    def alpha_for(self, threshold: float) -> float:
        """That at which the entries of w below a threshold are dropped, if R can tell."""
        if self._R.limit() is None:
            return threshold
        return self._R.tau_to_zero(np.full(self._design.width, threshold))

    def solve(self, alpha: float, start: Point, tol: float) -> tuple[Fit, Array]:
        """The fit, and the mask of the parameters that w keeps."""
        design = self._design
        fit = minimize(design.likelihood, start, design.bounds, tol, partial(self._envelope, alpha))
        return fit, (self._prox(fit.point.theta, alpha)[0] != 0) | ~design.optional
