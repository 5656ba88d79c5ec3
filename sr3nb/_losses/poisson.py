"""The Poisson loss.

Telling rates that are weighted by their exposures from counts with other weights.

A rate times its exposure is a count of events, in some unit. So the products are whole multiples
of one number, although the rates and the weights alone do not make them so.
"""

from fractions import Fraction

import numpy as np

from .._runtime.lazy import lazy
from .base import Array, are_counts
from .glm import LONGEST_STEP, Pointwise
from .rowwise import RowwiseLoss
from .tweedie import pearson_dispersion


class Poisson(RowwiseLoss, name="poisson"):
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

    def evaluate(self, u: Array) -> Pointwise:
        b, mean = self.data.b, np.exp(u)
        slopes = mean - b
        # Far below a count the true curvature would ask for a step of b / mean in u.
        bends = np.maximum(mean, b / LONGEST_STEP)
        return Pointwise(np.maximum(slopes - b * (u - self._logs), 0), slopes, bends)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    @lazy
    def _event_size(self) -> float | None:
        b, weights = self.data.b, self.data.weights
        return None if weights is None else event_size(b, weights)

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


# The least value is at most this multiple of a common divisor. With finer fractions, any real
# numbers would have one to within rounding.
_LARGEST_MULTIPLE = 10**6


def _are_whole(values: Array, rtol: float) -> Array:
    """Among large values a relative tolerance alone would pass every one."""
    return abs(values - np.rint(values)) <= np.minimum(rtol * values, 1e-3)


def _common_divisor(values: Array) -> float:
    """The greatest number of which these positive values are whole multiples; 0 if none is."""
    ratios, steps = values / values.min(), 1
    while not (whole := _are_whole(steps * ratios, 1e-14)).all():
        fraction = Fraction(steps * ratios[~whole].min()).limit_denominator(
            _LARGEST_MULTIPLE // steps
        )
        if fraction.denominator == 1:
            return 0.0
        steps *= fraction.denominator
    return float(values.min() / steps)


def event_size(b: Array, weights: Array) -> float | None:
    """What one event adds to ``weights * b``, if b holds rates and the weights their exposures.

    It is 1 where their units match, and 1000 for rates per 1000 years over exposures in years.
    Whole numbers with whole weights are always read as repeated rows.
    """
    present = (b > 0) & (weights > 0)
    rates, exposures = b[present], np.broadcast_to(weights, b.shape)[present]
    events, is_count = rates * exposures, are_counts(rates)
    if not events.size or (is_count and are_counts(weights)):
        return None
    if not is_count:
        # Rounded numbers have a common divisor too, but that of their products is no greater.
        size = _common_divisor(events)
        if size > 1.5 * _common_divisor(rates) * _common_divisor(exposures):
            return size
    if events.max() < 2**53 and _are_whole(events, 1e-6).all():  # the rates may have been float32
        return float(np.gcd.reduce(np.rint(events).astype(np.int64)))
    return None
