"""The SR3 relaxation of a mixed model's penalised likelihood. Over theta and w, it minimises::

    -log L(theta) + alpha R(w) + ||theta / units - w||^2 / 2

The best w is the prox of ``theta / units``. What remains is the likelihood plus the Moreau envelope
of ``alpha R``, which `scoring.minimize` takes. The zeros of w say which effects to drop.
The relaxation follows Sholokhov, Burke, Santomauro, Zheng and Aravkin (arXiv 2205.06925).
"""

from functools import partial

import numpy as np

from ..._penalties.base import Penalty
from .design import MixedDesign
from .likelihood import Array, LikelihoodPoint
from .scoring import LikelihoodFit, minimize

PROPOSAL_TOL = 3e-2  # a tolerance in the log-likelihood that is enough to propose a support
_RIDGE = 1e-4  # on the full model's fixed effects, so that it has a fit however many there are
# The units of w, in median standard errors of the fixed effects and of the variances. The gradient
# in a variance grows as the square of the evidence for it, so its unit is the smaller.
_FIXED_UNIT = 0.5
_VARIANCE_UNIT = 0.1
_HUGE_ALPHA = 1e100  # drops every parameter that any alpha can drop


def _full_fit(design: MixedDesign) -> Array:
    """Return a rough fit of every effect, under a faint ridge on the fixed ones."""
    ridge = np.where(design.is_fixed, _RIDGE, 0.0)

    def ridge_penalty(theta: Array) -> tuple[float, Array, Array]:
        return float(ridge @ theta**2) / 2, ridge * theta, ridge

    start = design.likelihood.at(design.start)
    return minimize(
        design.likelihood, start, design.bounds, PROPOSAL_TOL, ridge_penalty
    ).point.theta


class Relaxation:
    """The relaxed problem of one design and one penalty R, for any alpha.

    R is applied to the fixed effects and to the variances in turn, each as a vector with an entry
    for each column of X.

    Attributes
    ----------
    start : LikelihoodPoint
        The fit of every effect, with the columns' variances replaced by their mean. With few rows
        that fit takes noise for fixed effects, and sets variances to zero that are not.
    free : ndarray of bool
        The parameters that no alpha drops.
    """

    def __init__(self, design: MixedDesign, R: Penalty) -> None:
        self._design = design
        self._R = R
        self._column_prox = R.bind((design.width,), np.dtype(float))
        fixed = np.flatnonzero(design.optional & design.is_fixed)
        variances = np.flatnonzero(design.optional & ~design.is_fixed)
        self._blocks = fixed, variances

        theta = _full_fit(design).copy()
        theta[variances] = theta[variances].sum() / max(variances.size, 1)
        self.start = design.likelihood.at(np.minimum(theta, design.bounds.upper))

        self._units = np.ones(theta.size)
        for block, unit in (fixed, _FIXED_UNIT), (variances, _VARIANCE_UNIT):
            if block.size:
                standard_errors = self.start.expected.diagonal()[block] ** -0.5
                spreads = design.spreads[block]
                self._units[block] = unit * np.median(standard_errors * spreads) / spreads
        self.free = self._prox(self._units, _HUGE_ALPHA)[0] != 0

    def _prox(self, theta: Array, alpha: float) -> tuple[Array, float]:
        """Return theta with ``units * w`` in place of the penalised effects, and R(w)."""
        out = theta.copy()
        value = 0.0
        for block in self._blocks:
            columns = self._design.columns[block]
            z, w = np.zeros((2, 1, self._design.width))
            z[0, columns] = theta[block] / self._units[block]
            value += self._column_prox.shrink(z, alpha, w)
            out[block] = w[0, columns] * self._units[block]
        return out, value

    def _envelope(self, alpha: float, theta: Array) -> tuple[float, Array, Array]:
        """Return the Moreau envelope's value, its gradient, and a diagonal model of its Hessian."""
        w, penalty = self._prox(theta, alpha)
        kappas = self._design.optional / self._units**2  # 0 for the intercepts and the noise
        gradient = kappas * (theta - w)
        value = alpha * penalty + float(gradient @ (theta - w)) / 2
        return value, gradient, np.where(w == 0, kappas, 0.0)

    def alpha_for(self, threshold: float) -> float:
        """Return the alpha at which the prox drops entries up to `threshold`.

        If R has no formula for that alpha, the threshold itself is returned.
        """
        if self._R.limit() is None:
            return threshold
        return self._R.tau_to_zero(np.full(self._design.width, threshold))

    def solve(
        self, alpha: float, start: LikelihoodPoint, tol: float
    ) -> tuple[LikelihoodFit, Array]:
        """Return the relaxed fit at `alpha`, and the mask of the parameters that w keeps."""
        design = self._design
        fit = minimize(design.likelihood, start, design.bounds, tol, partial(self._envelope, alpha))
        w, _ = self._prox(fit.point.theta, alpha)
        return fit, (w != 0) | ~design.optional
