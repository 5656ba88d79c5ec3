"""The Poisson loss, for counts or for rates that are weighted by their exposures.

The fit is the same in both cases, but an information criterion must know which it has: an exposure
repeats no row, and the deviance should be counted in events. `event_size` tells them apart. A rate
times its exposure is a count of events in some unit, so those products are whole multiples of one
number, although the rates and the weights alone do not make them so.
"""

from fractions import Fraction

import numpy as np

from .._kernels.elementary import exp
from .._runtime.lazy import lazy
from .base import Array, are_counts
from .glm import LONGEST_STEP
from .rowwise import RowwiseLoss
from .tweedie import log_or_zero, pearson_dispersion

# A common divisor must be at least the smallest value divided by this. If smaller divisors were
# allowed, any real numbers would have one to within rounding.
_LARGEST_MULTIPLE = 10**6

# How far from a whole number a value may be, relative to itself, after a few roundings.
_DOUBLE_RTOL = 1e-14
_SINGLE_RTOL = 1e-6

# The farthest from a whole number that any value may be. A relative tolerance alone would pass
# every large value; with this cap, an arbitrary one passes once in 500 times.
_WHOLE_ATOL = 1e-3

# If rates are rounded to multiples of r and exposures to multiples of e, the divisor of their
# products is k r e for a whole k. Rounding alone explains k = 1, so only k >= 2 is a sign of
# events. This threshold on k lies midway, where floating-point error cannot tip the test.
_DIVISOR_RATIO_THRESHOLD = 1.5

_LARGEST_EXACT_INTEGER = 2**53  # Every double from here on is whole.


class PoissonLoss(RowwiseLoss, name="poisson"):
    """loss(u, b) = exp(u) - b u, for b >= 0.

    `formula` gives the half deviance, exp(u) - b - b (u - log b).
    """

    has_nonnegative_target = True
    has_variance_function = True
    may_be_overdispersed = True

    def check(self) -> None:
        b, name = self.data.b, self.data.name
        if b.dtype.kind != "c" and b.min() < 0:
            raise ValueError(f"{name} must not be negative for loss='poisson', got {b.min():g}")
        super().check()

    def _one_sided(self) -> tuple[Array, str]:
        return self.weigh(self.data.b).sum(axis=1) == 0, "no count above zero"

    def prepare(self) -> Array:
        return log_or_zero(self.data.b)

    @staticmethod
    def formula(u: float, b: float, log_b: float, _: float) -> tuple[float, float, float]:
        mean = exp(u)
        slope = mean - b
        value = slope - b * (u - log_b)
        # The curvature has a floor, or a mean far below b would give a Newton step of b / mean.
        return 0.0 if value < 0 else value, slope, max(mean, b * (1 / LONGEST_STEP))

    def information(self, u: Array, observed: bool) -> Array:
        return np.exp(u)

    @staticmethod
    def mean(u: Array) -> Array:
        return np.exp(u)

    @lazy
    def _event_size(self) -> float | None:
        weights = self.data.weights
        return None if weights is None else event_size(self.data.b, weights)

    @property
    def observations(self) -> float:
        """The sample size. An exposure repeats no row, even if it is a whole number."""
        if self._event_size is None:
            return super().observations
        return float(np.count_nonzero(self.data.all_weights))

    @property
    def kappa_factor(self) -> float:
        """For rates, the factor that gives the kappa of the counts, in any units of exposure."""
        if self._event_size is None and are_counts(self.data.b):
            return 1.0
        return (self._event_size or 1.0) * self.observations / self.data.total_weight

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """Return the size of an event if the weights are exposures, so that events are counted.

        If the counts cannot be recovered, as from rounded rates, the unit is estimated.
        """
        if self._event_size is not None:
            return self._event_size
        weights = self.data.all_weights
        if are_counts(weights) or are_counts(self.data.b[:, weights > 0]):
            return super().deviance_unit(u, parameters)
        return self._estimated_unit(pearson_dispersion(self, u, power=1), parameters)

    def constant(self) -> float:
        return float(self.weigh(self.data.b * (1 - self.prepare())).sum())


def _are_whole(values: Array, rtol: float) -> Array:
    """Return a mask of the positive values that are whole numbers, up to rounding."""
    return abs(values - np.rint(values)) <= np.minimum(rtol * values, _WHOLE_ATOL)


def _common_divisor(values: Array) -> float:
    """Return the greatest number of which the positive values are whole multiples, or 0 if none.

    The divisor is the least value over `multiple`. Each value that is not yet a whole multiple of
    it is approximated by a fraction, whose denominator makes the divisor finer.
    """
    ratios = values / values.min()
    multiple = 1
    while True:
        whole = _are_whole(multiple * ratios, _DOUBLE_RTOL)
        if whole.all():
            return float(values.min() / multiple)
        fraction = Fraction(multiple * ratios[~whole].min())
        denominator = fraction.limit_denominator(_LARGEST_MULTIPLE // multiple).denominator
        if denominator == 1:
            return 0.0
        multiple *= denominator


def event_size(b: Array, weights: Array) -> float | None:
    """Return what one event adds to ``weights * b``; None unless these are exposures and rates.

    It is 1 where their units match, and 1000 for rates per 1000 years over exposures in years.
    Whole numbers with whole weights are always read as repeated rows.
    """
    present = (b > 0) & (weights > 0)
    rates = b[present]
    exposures = np.broadcast_to(weights, b.shape)[present]
    events = rates * exposures
    rates_are_whole = are_counts(rates)
    if not events.size or (rates_are_whole and are_counts(weights)):
        return None
    if not rates_are_whole:
        size = _common_divisor(events)
        if size > _DIVISOR_RATIO_THRESHOLD * _common_divisor(rates) * _common_divisor(exposures):
            return size
    # Rates that were stored in single precision fail that test, but give nearly whole products.
    if events.max() < _LARGEST_EXACT_INTEGER and _are_whole(events, _SINGLE_RTOL).all():
        return float(np.gcd.reduce(np.rint(events).astype(np.int64)))
    return None
