"""Huber's loss, computed so that an outlier of any size leaves the other rows their digits."""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import inlined, summing_kernel
from .._runtime.lazy import lazy
from .base import Array, Data
from .glm import Evaluation
from .least_squares import resolved_share
from .rowwise import RowwiseLoss

# In standard deviations of the noise. On Gaussian noise it keeps 95% of least squares' efficiency.
DELTA = 1.35

# The quantile of the absolute residuals that is taken to be no outlier, even if most rows are.
_INLIER_QUANTILE = 0.25


class _NullFit(NamedTuple):
    """Huber's fit at x = 0: its u, and the size of a residual that is no outlier."""

    u: Array
    typical_residual: float


@inlined
def _clip(residual: float, delta: float) -> float:
    return delta if residual > delta else -delta if residual < -delta else residual


@summing_kernel
def _capped_total(
    u: Array, b: Array, null_u: Array, weights: Array, delta: float, typical_residual: float
) -> float:
    """Return the weighted loss, with each row's at most delta (|u - null_u| + typical_residual)."""
    total = 0.0
    for k in range(len(u)):
        for i in range(weights.size):
            slope = _clip(u[k, i] - b[k, i], delta)
            value = slope * (u[k, i] - b[k, i] - slope / 2)
            cap = delta * (abs(u[k, i] - null_u[k, i]) + typical_residual)
            total += weights[i] * (cap if value > cap else value) if weights[i] else 0.0
    return total


class HuberLoss(RowwiseLoss, name="huber"):
    """loss(u, b) = r^2 / 2 for |r| <= delta, and delta (|r| - delta / 2) beyond, with r = u - b.

    With the slope s = clip(r, -delta, delta), both pieces are s r - s^2 / 2.

    An outlier of 1e20 would drown every other row's loss, though no fit depends on how far out it
    is. So `formula` gives the change from the fit at x = 0, in a form where b cancels exactly.
    """

    def __init__(self, data: Data, delta: float = DELTA) -> None:
        super().__init__(data, delta=delta)
        self.parameter = delta

    @staticmethod
    def formula(u: float, b: float, null_u: float, delta: float) -> tuple[float, float, float]:
        """Return the change of the loss from its value at `null_u`, and the derivatives.

        Beyond delta the true curvature is 0. The weight of iteratively reweighted least squares,
        delta / |r|, stands in for it.
        """
        slope, null_slope = _clip(u - b, delta), _clip(null_u - b, delta)
        # The change is the null fit's tangent plus a remainder. The remainder is exactly 0 for a
        # row that stays an outlier on the same side, since its slope is unchanged.
        remainder = (slope - null_slope) * (u - b - (slope + null_slope) / 2)
        curvature = delta / abs(u - b) if abs(u - b) > delta else 1.0
        return null_slope * (u - null_u) + remainder, slope, curvature

    @lazy
    def _plain(self) -> "_PlainHuberLoss":
        return _PlainHuberLoss(self.data, self.parameter)

    @lazy
    def _null_fit(self) -> _NullFit:
        data = self.data
        u = np.zeros_like(data.b) if data.offset is None else data.offset
        if data.fit_intercept:
            u = u + np.median(data.b - u, axis=1, keepdims=True)
            u = self._plain.best_shift(u, None)[1].u
        distances = abs(u - data.b)
        if data.weights is not None:
            distances = distances[:, data.weights > 0]
        return _NullFit(u, float(np.quantile(distances, _INLIER_QUANTILE)) + self.parameter)

    def prepare(self) -> Array:
        return self._null_fit.u

    def half_deviances(self, u: Array) -> Array:
        return self._plain.half_deviances(u)

    def half_deviance(self, point: Evaluation) -> float:
        return self._plain.at(point.u).value

    def scale(self, point: Evaluation) -> float:
        typical = self._null_fit.typical_residual
        b, null_u, weights = self._constants
        return _capped_total(point.u, b, null_u, weights, float(self.parameter), typical)

    def dispersion(self, u: Array) -> float:
        """Return the mean square of the slopes, over the share of the rows within delta.

        Those rows may be too few to count reliably. So the rows are counted within a band that
        holds at least half of them, and that count is multiplied by delta / band.
        """
        distances = abs(u - self.data.b)
        weights = np.broadcast_to(self.data.all_weights, u.shape)
        band = max(self.parameter, float(np.median(distances[weights > 0])))
        weight_within = weights[distances <= band].sum() * self.parameter / band
        return float(self.weigh(np.minimum(distances, self.parameter) ** 2).sum() / weight_within)

    def score(self, u: Array) -> None:
        return None

    def floor(self, tol: float) -> float:
        """Return the floor of least squares on the rows that are no outliers, if that is lower."""
        null_rss = self.null_deviance * self._null_fit.typical_residual / self.parameter
        return min(resolved_share(tol) * null_rss, super().floor(tol))


class _PlainHuberLoss(RowwiseLoss):
    """Huber's loss itself, which needs no null fit: with b for `null_u`, it is the change."""

    formula = staticmethod(HuberLoss.formula)

    def __init__(self, data: Data, delta: float) -> None:
        super().__init__(data, delta=delta)
        self.parameter = delta
