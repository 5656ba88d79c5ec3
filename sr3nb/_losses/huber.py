"""Huber's loss."""

import numpy as np

from .._runtime.lazy import lazy
from .base import Array, Data
from .glm import Pointwise
from .intercept import best_shift
from .least_squares import resolved_share
from .rowwise import RowwiseLoss

DELTA = 1.35  # standard deviations; on Gaussian noise it keeps 95% of least squares' efficiency


class Huber(RowwiseLoss, name="huber"):
    """Half the square of ``u - b`` up to `delta`, and linear beyond.

    An outlier of 1e20 would drown every other row's loss, though no fit depends on how far out it
    is. So values are measured from those at x = 0, in a form where b cancels exactly.
    """

    def __init__(self, data: Data, delta: float = DELTA) -> None:
        super().__init__(data, delta=delta)
        self._delta = delta

    def _derivatives(self, u: Array) -> tuple[Array, Array]:
        residuals = u - self.data.b
        # Beyond delta the curvature is 0; reweighted least squares stands in for it.
        bends = self._delta / np.maximum(abs(residuals), self._delta)
        return np.clip(residuals, -self._delta, self._delta), bends

    @lazy
    def _origin(self) -> tuple[Array, Array, float]:
        """u at x = 0, the slopes there, and the size of a residual there that is no outlier."""
        data = self.data
        u = np.zeros_like(data.b) if data.offset is None else data.offset
        if data.fit_intercept:
            u = u + np.median(data.b - u, axis=1, keepdims=True)

            def derivatives(v: Array) -> tuple[Pointwise]:
                return (Pointwise(v, *map(self.weigh, self._derivatives(v))),)

            u = u + best_shift(derivatives, u)[0][:, None]
        sizes = abs(u - data.b) if data.weights is None else abs(u - data.b)[:, data.weights > 0]
        return u, self._derivatives(u)[0], float(np.quantile(sizes, 0.25)) + self._delta

    def evaluate(self, u: Array) -> Pointwise:
        (start, first, _), (slopes, bends) = self._origin, self._derivatives(u)
        # The loss is s r - s^2 / 2 for the residual r and its slope s.
        turned = (slopes - first) * (u - self.data.b - (slopes + first) / 2)
        return Pointwise(first * (u - start) + turned, slopes, bends)

    def half_deviances(self, u: Array, values: Array) -> Array:
        slopes = self._derivatives(u)[0]
        return slopes * (u - self.data.b - slopes / 2)

    def scales(self, u: Array, values: Array) -> Array:
        start, _, typical = self._origin
        return np.minimum(self.half_deviances(u, values), self._delta * (abs(u - start) + typical))

    def dispersion(self, u: Array) -> float:
        """The slopes' mean square over the share of rows within delta.

        Those may be too few to count, so their share is judged from a wider band.
        """
        sizes, weights = abs(u - self.data.b), np.broadcast_to(self.data.all_weights, u.shape)
        width = max(self._delta, float(np.median(sizes[weights > 0])))
        within = weights[sizes <= width].sum() * self._delta / width
        return float(self.weigh(np.minimum(sizes, self._delta) ** 2).sum() / within)

    def score(self, u: Array) -> None:
        return None

    def floor(self, tol: float) -> float:
        squares = (
            self.null_deviance * self._origin[2] / self._delta
        )  # about ||b||^2, less the outliers
        return min(resolved_share(tol) * squares, super().floor(tol))
