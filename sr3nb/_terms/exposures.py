"""Telling rates that are weighted by their exposures from counts with other weights.

A rate times its exposure is a count of events, in some unit. So the products are whole multiples
of one number, although the rates and the weights alone do not make them so.
"""

from fractions import Fraction

import numpy as np

from .base import Array, are_counts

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
