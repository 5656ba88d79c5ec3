"""Classes that a fit separates. Their likelihood then rises for ever as the fit is scaled up."""

import numpy as np

from .base import Array, Data

GUARD = 1e-6  # a pull on u, beside a curvature of up to 1/4; it stops separated rows near |u| = 11


def calibration_factor(u: Array, shares: Array, data: Data, parameters: int) -> float:
    """1; or if the largest u gives every row its class, the factor that calibrates u.

    `u` and the true `shares` have a row a class. The factor maximises the likelihood times
    Jeffreys' prior, as Firth's fit (1993) does, with each parameter's information in proportion
    to the rows' total variance. It changes no predicted class.
    """
    weights = data.all_weights
    u, shares, weights = u[:, weights > 0], shares[:, weights > 0], weights[weights > 0]
    u = u - u.max(axis=0)
    if (u * shares).any() or np.count_nonzero(u == 0) > u.shape[1]:
        return 1.0
    from scipy.optimize import brentq

    weights, rivals = weights * data.observations / data.total_weight, u < 0
    nearest = u[rivals].max()

    def slope(factor: float) -> float:
        scale = np.exp(factor * nearest)  # taken out of the rivals' odds, which could underflow
        odds = np.exp(factor * np.minimum(u - nearest, 0)) * rivals
        total = 1 + scale * odds.sum(axis=0)
        pull = (odds * u).sum(axis=0) / total
        variance = odds.sum(axis=0) / total**2
        change = pull / total - 2 * scale * variance * pull
        return float(
            -scale * pull @ weights + parameters / 2 * (change @ weights) / (variance @ weights)
        )

    return float(brentq(slope, 0, 1, xtol=1e-12)) if slope(0) > 0 > slope(1) else 1.0
