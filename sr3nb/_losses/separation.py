"""Remedies for a fit that separates the classes.

The likelihood of such a fit rises for ever as the fit is scaled up, so it has no maximum. A faint
ridge on u gives the fit a finite direction, and `calibration_factor` then chooses its length.
"""

import numpy as np

from .base import Array, Data

# The curvature of the ridge on u, beside the logistic loss's own of up to 1/4. It stops separated
# rows near |u| = 11, where exp(-|u|) = RIDGE |u|.
RIDGE = 1e-6

# This is added to each class's total weight, so that an empty class has finite log-odds.
PSEUDO_COUNT = 1e-12

_FACTOR_TOLERANCE = 1e-12  # The absolute error allowed in the factor, which lies in (0, 1).


def calibration_factor(u: Array, shares: Array, data: Data, parameters: int) -> float:
    """Return the factor s <= 1 that calibrates u if u separates the classes, and otherwise 1.

    `u` and the true `shares` have a row for each class. The factor maximises the likelihood times
    Jeffreys' prior, as Firth's fit (1993) does, with each parameter's information taken to be in
    proportion to the rows' total variance:

        log likelihood(s u) + parameters / 2 * log sum_i weights[i] p_i (1 - p_i),

    where p_i is the probability of row i's own class under s u. No predicted class changes.
    """
    present = data.all_weights > 0
    u, shares, weights = u[:, present], shares[:, present], data.all_weights[present]
    u = u - u.max(axis=0)  # The predicted class of each row now has u = 0.
    misclassified = (u * shares).any()
    tied = np.count_nonzero(u == 0) > u.shape[1]
    if misclassified or tied:
        return 1.0
    from scipy.optimize import brentq

    weights = weights * data.observations / data.total_weight
    rivals = u < 0
    nearest = u[rivals].max()

    def slope(factor: float) -> float:
        """Return the derivative of the penalised log-likelihood in the factor."""
        # The rivals' odds could underflow. So `odds`, and the three moments below, are kept
        # divided by the largest of them, `scale`.
        scale = np.exp(factor * nearest)
        odds = np.exp(factor * np.minimum(u - nearest, 0)) * rivals
        total = 1 + scale * odds.sum(axis=0)
        mean_u = (odds * u).sum(axis=0) / total
        variance = odds.sum(axis=0) / total**2
        variance_slope = mean_u / total - 2 * scale * variance * mean_u
        likelihood_slope = -scale * mean_u @ weights
        prior_slope = parameters / 2 * (variance_slope @ weights) / (variance @ weights)
        return float(likelihood_slope + prior_slope)

    if not slope(0) > 0 > slope(1):
        return 1.0
    return float(brentq(slope, 0, 1, xtol=_FACTOR_TOLERANCE))
