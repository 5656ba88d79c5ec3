"""Least squares as a sum over the rows, which is the form that coordinate descent takes.

The L-BFGS loop has the faster `least_squares.LeastSquaresLoss`, which keeps no residuals.
"""

from typing import Self

import numpy as np

from .base import Array, Loss
from .rowwise import RowwiseLoss


class SquaresLoss(RowwiseLoss):
    """loss(u, b) = (u - b)^2 / 2, for real data."""

    @classmethod
    def of(cls, loss: Loss) -> Self:
        """Return least squares on the data of another loss, whose shifted copy of A it shares."""
        squares = cls(loss.data)
        squares.predictor = loss.predictor
        return squares

    @staticmethod
    def formula(u: float, b: float, prepared: float, _: float) -> tuple[float, float, float]:
        return (u - b) * (u - b) / 2, u - b, 1.0

    def information(self, u: Array, observed: bool) -> Array:
        return np.ones(u.shape)

    def dispersion(self, u: Array) -> float:
        return 2 * self.at(u).value / (self.data.total_weight * len(u))
