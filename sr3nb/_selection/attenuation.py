"""How far the effects that a support has missed shrink every log odds ratio towards zero.

Odds ratios are not collapsible. If omitted columns explain a share s of the variance of the labels
that the fit leaves, every other effect appears 1 - s times as large as it is (Neuhaus and Jewell,
Biometrika 80, 1993). With more columns than rows a fit misses most effects, so s can be large.

s is estimated by moments, as Haseman and Elston estimate a heritability. For the unit columns U
outside the support, the quotient ``||U^T r||^2 / ||r||^2`` is larger if the residual r is a
combination of those columns than if it is noise. The actual quotient lies about s of the way from
the second value to the first. That estimate can be very noisy, so the result is the posterior
mean of s under a flat prior.
"""

import numpy as np

from .working_model import WorkingModel

Array = np.ndarray

_MOST_SHARE = 2 / np.pi  # No normally distributed predictor explains more of a label linearly.
_PROBE_BATCHES, _PROBES_PER_BATCH = 4, 8
_LEAST_EXCESS = 1e-6  # Of the noise's quotient. The probes may find no excess of the signal's.
_GRID_POINTS, _GRID_DEVIATIONS = 200, 6  # The posterior is summed on a grid around its mode.


def _quotient_of_signal(model: WorkingModel, scale: Array) -> float:
    """Return the quotient for random combinations r of the columns, each times its `scale`."""
    rng, above, below = np.random.default_rng(0), 0.0, 0.0
    for _ in range(_PROBE_BATCHES):
        effects = rng.standard_normal((_PROBES_PER_BATCH, scale.size))
        products = model.A.gram(effects * scale) * scale
        above += np.einsum("ij,ij", products, products)
        below += np.einsum("ij,ij", effects, products)
    return above / below


def _posterior_mean(estimate: float, deviation: float) -> float:
    """Return the mean of a normal distribution that is cut to the possible shares."""
    mode, reach = np.clip(estimate, 0, _MOST_SHARE), _GRID_DEVIATIONS * deviation
    shares = np.linspace(max(mode - reach, 0), min(mode + reach, _MOST_SHARE), _GRID_POINTS)
    exponents = ((shares - estimate) / deviation) ** 2 / 2
    return float(np.average(shares, weights=np.exp(exponents.min() - exponents)))


def attenuation(model: WorkingModel, inverse_lengths: Array, total_weight: float) -> float:
    """Return 1 - s for a logistic model. `inverse_lengths` is zero for a constant column."""
    # With the scores' signs, the probes give the same result if a column is negated.
    scale = np.copysign(inverse_lengths, model.score) * ~model.support
    squared_residual = float(np.einsum("i,i", model.residuals, model.residuals))
    if not (scale.any() and squared_residual):
        return 1.0
    dimension = model.df + np.count_nonzero(model.support)
    of_noise = np.count_nonzero(scale) / dimension
    of_residual = np.sum((model.score * scale) ** 2) / squared_residual
    excess = max(_quotient_of_signal(model, scale) - of_noise, _LEAST_EXCESS * of_noise)
    estimate = (of_residual - of_noise) / excess
    deviation = np.sqrt(2 * of_noise / excess / model.df)
    # A proportion varies less than a label, so a share of its variance is less of a label's.
    per_label = squared_residual / total_weight
    return 1 - _posterior_mean(estimate * per_label, deviation * per_label)
