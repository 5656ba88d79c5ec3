"""Minimise a mixed model's negative log-likelihood, plus a smooth penalty, within bounds.

Each step minimises a quadratic model within the bounds, and backtracks until Armijo's condition
holds. The model's Hessian is Fisher's information while the fit is far off (Fisher scoring), where
that does much better, and the observed Hessian once it is near (Newton's method).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .likelihood import Array, Likelihood, LikelihoodPoint

# A function from theta to a penalty's value, its gradient, and a diagonal model of its Hessian.
SmoothPenalty = Callable[[Array], tuple[float, Array, Array]]

_MAX_STEPS = 200
_NEWTON_BELOW = 0.5  # Newton's step is tried once a step gains less than this in log-likelihood
# Shares of the diagonal that are added to a Hessian. The first, which is always added, lets
# collinear columns share an effect. The others are tried in turn if the information is singular.
_JITTER = 1e-12
_DAMPINGS = 0, 1e-8, 1e-4, 1
_MOST_NOISE_DROP = 0.95  # as a share of the noise, in one step; near zero its derivatives are poor
_STEP_LENGTHS = 0.4 ** np.arange(25)
_ARMIJO_SHARE = 0.05  # of the predicted gain, which a step must achieve
_VALUE_ROUNDING = 1e-15  # the relative error of the objective
# If no step length gains, but the predicted gain in log-likelihood was below this, then rounding
# hides the gain, and the fit has converged.
_HIDDEN_GAIN = 1e-4


class ParameterBounds(NamedTuple):
    """The parameters' bounds. A parameter whose two bounds are equal is held there."""

    lower: Array
    upper: Array


class LikelihoodFit(NamedTuple):
    """The last point of a minimisation, and whether it met the tolerance."""

    point: LikelihoodPoint
    converged: bool


def _bounded_step(H: Array, gradient: Array, lower: Array, upper: Array) -> Array | None:
    """Return a step s within the bounds that lowers ``gradient @ s + s @ H @ s / 2``.

    This is an active-set method that never releases a bound. It moves towards the minimum over the
    free entries, fixes the first one that meets a bound, and repeats. The result is None if H is
    not positive definite on the free entries.
    """
    step = np.zeros(gradient.size)
    free = ((lower < 0) | (gradient < 0)) & ((upper > 0) | (gradient > 0)) & (H.diagonal() != 0)
    while (moving := np.flatnonzero(free)).size:
        rows = H.take(moving, 0)
        block = rows.take(moving, 1)
        block.ravel()[:: moving.size + 1] *= 1 + _JITTER
        _, change, failed = dposv(block, -gradient[moving] - rows @ step)
        if failed:
            return None
        bounds = np.where(change < 0, lower[moving], upper[moving])
        slack = bounds - step[moving]
        crosses = abs(change) > abs(slack)
        if not crosses.any():
            step[moving] += change
            break
        first = np.flatnonzero(crosses)[np.argmin(slack[crosses] / change[crosses])]
        step[moving] += slack[first] / change[first] * change
        step[moving[first]] = bounds[first]
        free[moving[first]] = False
    return step


def _choose_step(
    point: LikelihoodPoint,
    gradient: Array,
    curvature: Array,
    bounds: ParameterBounds,
    is_near: bool,
    overshot: bool,
) -> Array | None:
    """Return the step of the first convex quadratic model, or None if there is none.

    `gradient` includes the penalty's, and `curvature` is the diagonal of the penalty's Hessian.
    """
    lower, upper = bounds.lower - point.theta, bounds.upper - point.theta
    lower[-1] = max(lower[-1], -_MOST_NOISE_DROP * point.theta[-1])
    added = np.diag(curvature)
    step = _bounded_step(point.observed + added, gradient, lower, upper) if is_near else None
    if step is None and overshot:  # the mean of the two Hessians gives a more cautious step
        twice_mean = point.observed + point.expected + 2 * added
        step = _bounded_step(twice_mean, 2 * gradient, lower, upper)
    for damping in _DAMPINGS:
        if step is not None:
            break
        damped = point.expected + added + np.diag(damping * point.expected.diagonal())
        step = _bounded_step(damped, gradient, lower, upper)
    return step


def _no_penalty(theta: Array) -> tuple[float, Array, Array]:
    return 0.0, np.zeros(theta.size), np.zeros(theta.size)


def minimize(
    likelihood: Likelihood,
    point: LikelihoodPoint,
    bounds: ParameterBounds,
    tol: float,
    penalty: SmoothPenalty = _no_penalty,
) -> LikelihoodFit:
    """Minimise ``-log L + penalty`` from `point`, until a step is predicted to gain under `tol`."""
    penalty_value, penalty_gradient, curvature = penalty(point.theta)
    gain = np.inf
    overshot = False  # whether any step has had to be shortened
    for _ in range(_MAX_STEPS):
        value = point.value + penalty_value
        gradient = point.gradient + penalty_gradient
        step = _choose_step(point, gradient, curvature, bounds, gain < _NEWTON_BELOW, overshot)
        if step is None:
            break
        predicted_gain = -float(gradient @ step)
        if predicted_gain <= tol + _VALUE_ROUNDING * abs(value):
            return LikelihoodFit(point, True)
        for length in _STEP_LENGTHS:
            trial = likelihood.at(np.maximum(point.theta + length * step, bounds.lower))
            penalty_value, penalty_gradient, curvature = penalty(trial.theta)
            gain = value - trial.value - penalty_value
            if gain >= _ARMIJO_SHARE * length * predicted_gain:
                break
        else:
            return LikelihoodFit(point, predicted_gain < _HIDDEN_GAIN)
        point = trial
        overshot = overshot or length < 1
    return LikelihoodFit(point, False)
