"""Fisher's scoring and Newton's steps within bounds, on the likelihood or its relaxation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .likelihood import Array, Likelihood, Point

# For theta: the least of ``alpha R(w) + kappa/2 ||theta - w||^2``, its gradient, and a diagonal
# model of its curvature.
Envelope = Callable[[Array], tuple[float, Array, Array]]

_MOST_STEPS = 200
_NEWTON_BELOW = 0.5  # of the last gain. Scoring is far better from afar, and Newton's step near.
_DAMPING = 1e-12  # lets collinear columns share an effect


class Bounds(NamedTuple):
    """A parameter whose bounds are equal is held there."""

    lower: Array
    upper: Array


class Fit(NamedTuple):
    point: Point
    converged: bool


def _step(H: Array, gradient: Array, lower: Array, upper: Array) -> Array | None:
    """A step within bounds that lowers the quadratic model; None if that is not convex."""
    step = np.zeros(gradient.size)
    free = ((lower < 0) | (gradient < 0)) & ((upper > 0) | (gradient > 0)) & (H.diagonal() != 0)
    while (moving := np.flatnonzero(free)).size:
        rows = H.take(moving, 0)
        block = rows.take(moving, 1)
        block.ravel()[:: moving.size + 1] *= 1 + _DAMPING
        _, change, failed = dposv(block, -gradient[moving] - rows @ step)
        if failed:
            return None
        room = np.where(change < 0, lower[moving], upper[moving]) - step[moving]
        if not (over := abs(change) > abs(room)).any():
            step[moving] += change
            break
        first = np.flatnonzero(over)[np.argmin(room[over] / change[over])]
        step[moving] += room[first] / change[first] * change
        stopped = moving[first]
        step[stopped], free[stopped] = (lower if change[first] < 0 else upper)[stopped], False
    return step


def _no_envelope(theta: Array) -> tuple[float, Array, Array]:
    return 0.0, np.zeros(theta.size), np.zeros(theta.size)


def minimize(
    likelihood: Likelihood,
    point: Point,
    bounds: Bounds,
    tol: float,
    envelope: Envelope = _no_envelope,
) -> Fit:
    """It ends when a step promises to gain less than `tol` in the log-likelihood."""
    (extra, pull, envelope_curvature), gain = envelope(point.theta), np.inf
    overshot = False
    for _ in range(_MOST_STEPS):
        theta, gradient, value = point.theta, point.gradient + pull, point.value + extra
        lower, upper, added = (
            bounds.lower - theta,
            bounds.upper - theta,
            np.diag(envelope_curvature),
        )
        lower[-1] = max(lower[-1], -0.95 * theta[-1])  # near zero the noise's derivatives are poor
        step = (
            _step(point.observed + added, gradient, lower, upper) if gain < _NEWTON_BELOW else None
        )
        if step is None and overshot:  # the mean of the two curvatures is the more cautious
            step = _step(point.observed + point.expected + 2 * added, 2 * gradient, lower, upper)
        for damping in 0, 1e-8, 1e-4, 1:
            if step is None:
                damped = point.expected + added + np.diag(damping * point.expected.diagonal())
                step = _step(damped, gradient, lower, upper)
        if step is None:
            break
        if (promise := -float(gradient @ step)) <= tol + 1e-15 * abs(value):
            return Fit(point, True)
        for length in 0.4 ** np.arange(25):
            trial = likelihood.at(np.maximum(theta + length * step, bounds.lower))
            extra, pull, envelope_curvature = envelope(trial.theta)
            if (gain := value - trial.value - extra) >= 0.05 * length * promise:
                break
        else:
            return Fit(point, promise < 1e-4)  # rounding hides any gain
        point, overshot = trial, overshot or length < 1
    return Fit(point, False)
