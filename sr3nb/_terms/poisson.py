"""The Poisson loss."""

import numpy as np

from .._lazy import lazy
from . import exposures
from .base import Array, are_counts
from .linked import LONGEST_STEP, Terms
from .rowwise import Rowwise
from .tweedie import pearson_dispersion


class Poisson(Rowwise, name="poisson"):
    """``exp(u) - b u``, for b >= 0."""

    is_positive = True

    def check(self) -> None:
        b, name = self.data.b, self.data.name
        if b.dtype.kind != "c" and b.min() < 0:
            raise ValueError(f"{name} must not be negative for loss='poisson', got {b.min():g}")
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) == 0, "no count above zero"

    @lazy
    def _logs(self) -> Array:
        return np.log(np.where(self.data.b > 0, self.data.b, 1))

    def evaluate(self, u: Array) -> Terms:
        b, mean = self.data.b, np.exp(u)
        slopes = mean - b
        # Far below a count the true curvature would ask for a step of b / mean in u.
        bends = np.maximum(mean, b / LONGEST_STEP)
        return Terms(np.maximum(slopes - b * (u - self._logs), 0), slopes, bends)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    @lazy
    def _event_size(self) -> float | None:
        b, weights = self.data.b, self.data.weights
        return None if weights is None else exposures.event_size(b, weights)

    @property
    def observations(self) -> float:
        """An exposure repeats no row, even if it is whole."""
        if self._event_size is None:
            return super().observations
        return float(np.count_nonzero(self.data.all_weights))

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """Rates that are weighted by exposure have the deviance of their counts, in events.

        If the counts cannot be recovered, as from rounded rates, the unit is estimated.
        """
        if self._event_size is not None:
            return self._event_size
        weights = self.data.all_weights
        if are_counts(weights) or are_counts(self.data.b[:, weights > 0]):
            return super().deviance_unit(u, parameters)
        return self._estimated_unit(pearson_dispersion(self, u, 1), parameters)

    def constant(self) -> float:
        return float(self.weigh(self.data.b * (1 - self._logs)).sum())
