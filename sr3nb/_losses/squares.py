"""Least squares as a sum over the rows, which is the form that coordinate descent takes.

The L-BFGS loop has the faster `least_squares.LeastSquaresLoss`, which keeps no residuals.
"""

from .base import Array
from .rowwise import RowwiseLoss


class SquaresLoss(RowwiseLoss):
    """loss(u, b) = (u - b)^2 / 2, for real data."""

    @staticmethod
    def formula(u: float, b: float, prepared: float, _: float) -> tuple[float, float, float]:
        return (u - b) * (u - b) / 2, u - b, 1.0

    def dispersion(self, u: Array) -> float:
        return 2 * self.at(u).value / (self.data.total_weight * len(u))
