"""Huber's loss, computed so that an outlier of any size leaves the other rows their digits."""

from typing import NamedTuple

import numpy as np

from .._runtime.lazy import lazy
from .base import Array, Data
from .glm import Evaluation, Pointwise
from .intercept import best_shift
from .least_squares import resolved_share
from .rowwise import RowwiseLoss

# In standard deviations of the noise. On Gaussian noise it keeps 95% of least squares' efficiency.
DELTA = 1.35

# The quantile of the absolute residuals that is taken to be no outlier, even if most rows are.
_INLIER_QUANTILE = 0.25


class _NullFit(NamedTuple):
    """Huber's fit at x = 0: its u, its slopes, and the size of a residual that is no outlier."""

    u: Array
    slopes: Array
    typical_residual: float


class HuberLoss(RowwiseLoss, name="huber"):
    """loss(u, b) = r^2 / 2 for |r| <= delta, and delta (|r| - delta / 2) beyond, with r = u - b.

    With the slope s = clip(r, -delta, delta), both pieces are s r - s^2 / 2.

    An outlier of 1e20 would drown every other row's loss, though no fit depends on how far out it
    is. So `evaluate` gives the change from the fit at x = 0, in a form where b cancels exactly.
    """

    def __init__(self, data: Data, delta: float = DELTA) -> None:
        super().__init__(data, delta=delta)
        self._delta = delta

    def _derivatives(self, u: Array) -> tuple[Array, Array]:
        """Return the slopes and the curvatures.

        Beyond delta the true curvature is 0. The weight of iteratively reweighted least squares,
        delta / |r|, stands in for it.
        """
        residuals = u - self.data.b
        curvatures = self._delta / np.maximum(abs(residuals), self._delta)
        return np.clip(residuals, -self._delta, self._delta), curvatures

    def _derivatives_only(self, u: Array) -> Evaluation:
        """Return `at` without its values, which need the null fit. `best_shift` reads none."""
        slopes, curvatures = self._derivatives(u)
        return Evaluation(Pointwise(np.empty(0), self.weigh(slopes), self.weigh(curvatures)), 0.0)

    @lazy
    def _null_fit(self) -> _NullFit:
        data = self.data
        u = np.zeros_like(data.b) if data.offset is None else data.offset
        if data.fit_intercept:
            u = u + np.median(data.b - u, axis=1, keepdims=True)
            u = u + best_shift(self._derivatives_only, u)[0][:, None]
        distances = abs(u - data.b)
        if data.weights is not None:
            distances = distances[:, data.weights > 0]
        typical = float(np.quantile(distances, _INLIER_QUANTILE)) + self._delta
        return _NullFit(u, self._derivatives(u)[0], typical)

    def evaluate(self, u: Array) -> Pointwise:
        null = self._null_fit
        slopes, curvatures = self._derivatives(u)
        # The change is the null fit's tangent plus a remainder. The remainder is exactly 0 for a
        # row that stays an outlier on the same side, since its slope is unchanged.
        remainder = (slopes - null.slopes) * (u - self.data.b - (slopes + null.slopes) / 2)
        return Pointwise(null.slopes * (u - null.u) + remainder, slopes, curvatures)

    def half_deviances(self, u: Array, values: Array) -> Array:
        slopes = self._derivatives(u)[0]
        return slopes * (u - self.data.b - slopes / 2)

    def scales(self, u: Array, values: Array) -> Array:
        """Return the half deviances, with an outlier's capped at about what x has changed of it."""
        null = self._null_fit
        cap = self._delta * (abs(u - null.u) + null.typical_residual)
        return np.minimum(self.half_deviances(u, values), cap)

    def dispersion(self, u: Array) -> float:
        """Return the mean square of the slopes, over the share of the rows within delta.

        Those rows may be too few to count reliably. So the rows are counted within a band that
        holds at least half of them, and that count is multiplied by delta / band.
        """
        distances = abs(u - self.data.b)
        weights = np.broadcast_to(self.data.all_weights, u.shape)
        band = max(self._delta, float(np.median(distances[weights > 0])))
        weight_within = weights[distances <= band].sum() * self._delta / band
        return float(self.weigh(np.minimum(distances, self._delta) ** 2).sum() / weight_within)

    def score(self, u: Array) -> None:
        return None

    def floor(self, tol: float) -> float:
        """Return the floor of least squares on the rows that are no outliers, if that is lower."""
        null_rss = self.null_deviance * self._null_fit.typical_residual / self._delta
        return min(resolved_share(tol) * null_rss, super().floor(tol))
