"""How far the effects that a support has missed shrink every log odds ratio towards zero.

Odds ratios are not collapsible. If omitted columns explain a share s of the variance of the labels
that the fit leaves, every other effect appears 1 - s times as large as it is, since the mean of
p (1 - p) over those columns falls by that factor. With more columns than rows a fit misses most
effects, so s can be large.

s is estimated by moments, as Haseman and Elston estimate a heritability. For the unit columns U
outside the support, the quotient ``||U^T r||^2 / ||r||^2`` is larger if the residual r is a
combination of those columns than if it is noise. The actual quotient lies about s of the way from
its value for noise to that for a combination. Both values ignore that r is orthogonal to the
support, which errs towards a smaller s.

That estimate can be very noisy, so it only updates a flat prior. On very wide data the prior is
all there is, and the intervals allow for its whole spread.
"""

from typing import NamedTuple

import numpy as np

from .._losses.base import Data
from .working_model import WorkingModel

Array = np.ndarray

_MOST_SHARE = 2 / np.pi  # No normally distributed predictor explains more of a label linearly.
_PROBE_BATCHES, _PROBES_PER_BATCH = 4, 8
_LEAST_GAP = 1e-6  # A relative floor on the gap between the quotients, which is a divisor.
_GRID_POINTS, _GRID_DEVIATIONS = 200, 6  # The posterior is summed on a grid around its mode.


class Attenuation(NamedTuple):
    """The mean and variance of the factor 1 - s. By default there is no attenuation."""

    mean: float = 1.0
    variance: float = 0.0

    def undone(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """Return the estimates over the factor, and their standard errors by the delta method."""
        effects = values / self.mean
        return effects, np.sqrt(errors**2 + self.variance * effects**2) / self.mean

    def intervals(self, values: Array, errors: Array, quantiles: Array) -> tuple[Array, Array]:
        """Return Fieller's intervals for those ratios. Each holds zero just if its value's does.

        A good support misses nothing, so each is extended to hold the uncorrected interval too.
        """
        divisor = self.mean**2 - quantiles**2 * self.variance
        is_bounded = divisor > 0
        divisor = np.where(is_bounded, divisor, 1)
        reach = quantiles * np.sqrt(divisor * errors**2 + self.variance * values**2)
        reach = np.where(is_bounded, reach, np.inf)
        lower = np.minimum((self.mean * values - reach) / divisor, values - quantiles * errors)
        upper = np.maximum((self.mean * values + reach) / divisor, values + quantiles * errors)
        return lower, upper


def _quotient_of_signal(model: WorkingModel, scale: Array) -> float:
    """Return the quotient for random combinations r of the columns, each times its `scale`."""
    rng, above, below = np.random.default_rng(0), 0.0, 0.0
    for _ in range(_PROBE_BATCHES):
        effects = rng.standard_normal((_PROBES_PER_BATCH, scale.size))
        products = model.A.gram(effects * scale) * scale
        above += np.einsum("ij,ij", products, products)
        below += np.einsum("ij,ij", effects, products)
    return above / below


def _posterior(estimate: float, deviation: float) -> Attenuation:
    """Return the attenuation, given an estimate of s with normal errors of this deviation."""
    mode, reach = np.clip(estimate, 0, _MOST_SHARE), _GRID_DEVIATIONS * deviation
    shares = np.linspace(max(mode - reach, 0), min(mode + reach, _MOST_SHARE), _GRID_POINTS)
    exponents = ((shares - estimate) / deviation) ** 2 / 2
    density = np.exp(exponents.min() - exponents)
    mean = float(np.average(shares, weights=density))
    return Attenuation(1 - mean, float(np.average((shares - mean) ** 2, weights=density)))


def estimated_attenuation(model: WorkingModel, data: Data, scale: Array) -> Attenuation:
    """Return a logistic model's attenuation. `scale` gives unit columns, and is 0 for constants."""
    # With the scores' signs, the probes give the same result if a column is negated.
    scale = np.copysign(scale, model.score) * ~model.support
    squares = model.residuals**2
    if not (scale.any() and squares.any()):
        return Attenuation()
    # Noise has 1 / rows of its squared norm along a unit column. With uneven sampling weights, this
    # is Kish's effective number of rows.
    rows = data.total_weight / np.average(data.all_weights / model.copies, weights=squares)
    rows = max(rows - data.fit_intercept, 1)
    of_noise = np.count_nonzero(scale) / rows
    of_residual = np.sum((model.score * scale) ** 2) / squares.sum()
    gap = max(_quotient_of_signal(model, scale) - of_noise, _LEAST_GAP * of_noise)
    # Under noise, the quotient has a variance of 2 of_noise gap / rows.
    estimate, deviation = (of_residual - of_noise) / gap, np.sqrt(2 * of_noise / gap / rows)
    # s is a share of one label's variance. A proportion of n trials has 1 / n of that variance.
    variance_ratio = squares.sum() / data.total_weight
    return _posterior(estimate * variance_ratio, deviation * variance_ratio)
