"""The intercept that minimises a GLM loss for a fixed x.

For a convex loss, each target's best intercept is the root of an increasing function: the sum of
its slopes. `best_shift` finds it by a safeguarded Newton method. Where the targets interact, as
classes do, `best_coupled_shift` finds them all together by a damped one.
"""

from collections.abc import Callable

import numpy as np

from .._runtime import lapack
from .base import Array
from .glm import Evaluation

# The search ends once |sum of the slopes| is at most this share of the sum of their absolute
# values. The relative error in the loss is then about the square of this.
_BALANCED = 1e-9
_MAX_STEPS = 200  # Doubling crosses 1e18 in 60 steps, and bisection resolves that in 110.
_FIRST_RADIUS = 4.0  # In units of u: a longer first step would leave a log link's quadratic model.
_RADIUS_GROWTH = 4  # The factor by which the longest step allowed grows, or shrinks.
_FAST_REDUCTION = 3  # A step that does not divide the slope by this has made slow progress.

# Relative to the size of u, these steps are lost in rounding.
_SCALAR_RESOLUTION = 1e-16
_COUPLED_RESOLUTION = 1e-15

# A relative increase of the coupled Hessian's diagonal. Without it the Hessian is singular, since
# adding one number to every class changes nothing.
_DIAGONAL_SHIFT = 1e-12
# A coupled step that does not lower the value is still accepted if the slope at its end is below
# the size of the slope at its start, divided by this.
_OVERSHOOT_DIVISOR = 100


class _SafeguardedNewton:
    """Newton's method for the root of an increasing function of one variable, from 0.

    Until the root is bracketed, slow progress doubles the step. Once it is, slow progress or a
    step that would leave the bracket gives way to bisection.
    """

    def __init__(self, radius: float) -> None:
        self.point = 0.0
        self._radius = radius
        self._low, self._high = -np.inf, np.inf
        self._previous: tuple[float, float] | None = None  # The last point, and its slope.

    def advance(self, slope: float, curvature: float) -> bool:
        """Move `point`, given the derivatives there. Return False if only rounding is left."""
        point = self.point
        if slope < 0:
            self._low = point
        else:
            self._high = point

        last_step = 0.0
        is_slow = False
        if self._previous is not None:
            last_point, last_slope = self._previous
            last_step = abs(point - last_point)
            is_slow = not abs(slope) < abs(last_slope) / _FAST_REDUCTION
            secant = (slope - last_slope) / (point - last_point)
            if 0 < secant < curvature:  # The loss's curvature may be a stand-in that is too large.
                curvature = secant

        step = abs(slope) / curvature if 0 < curvature < np.inf else np.inf
        width = self._high - self._low
        if width == np.inf:
            if is_slow:
                step = max(step, 2 * last_step)
            step = min(step, self._radius + _RADIUS_GROWTH * last_step)
        elif is_slow or not step < width:
            step = width / 2
        if step <= _SCALAR_RESOLUTION * (self._radius + abs(point)):
            return False
        self._previous = (point, slope)
        self.point = point - step if slope > 0 else point + step
        return self.point != point


def best_shift(
    evaluate: Callable[..., Evaluation], u: Array, known: Evaluation | None = None
) -> tuple[Array, Evaluation]:
    """Return each target's c that minimises the loss of u + c, and the evaluation there.

    `evaluate` is `GLMLoss.at`, and `known` is ``evaluate(u)``, if the caller has it. Only
    derivatives are read. Where the loss falls for ever, as with one class alone, c ends where the
    slope underflows.
    """
    current = known or evaluate(u)
    shift = np.zeros(len(u))
    searches: dict[int, _SafeguardedNewton] = {}
    unfinished = list(range(len(u)))
    for _ in range(_MAX_STEPS):
        for target in unfinished.copy():
            slope = float(current.slope_sums[target])
            if np.isfinite(slope) and abs(slope) <= _BALANCED * current.slope_sizes[target]:
                unfinished.remove(target)
                continue
            if target not in searches:
                # A row of no weight may hold anything.
                counted = current.derivatives.curvatures[target] > 0
                largest = float(abs(u[target]).max(initial=0, where=counted))
                searches[target] = _SafeguardedNewton(_FIRST_RADIUS + largest)
            if searches[target].advance(slope, float(current.curvature_sums[target])):
                shift[target] = searches[target].point
            else:
                unfinished.remove(target)
        if not unfinished:
            break
        current = evaluate(u, shift)
    return shift, current


def best_coupled_shift(
    evaluate: Callable[..., Evaluation], u: Array, known: Evaluation | None, negligible: float
) -> tuple[Array, Evaluation]:
    """Return `best_shift` for targets that interact, by the Levenberg-Marquardt method.

    Adding max |gradient| / radius to the Hessian's diagonal keeps a step within about the radius,
    which grows after a success and shrinks after a failure. Slopes that sum to less than
    `negligible` count as balanced.
    """
    current = known or evaluate(u)
    shift = np.zeros(len(u))
    radius = _FIRST_RADIUS
    for _ in range(_MAX_STEPS):
        gradient, coupling = current.slope_sums, current.derivatives.coupling
        assert coupling is not None
        if not (abs(gradient) > _BALANCED * current.slope_sizes + negligible).any():
            break
        hessian = -lapack.product(coupling, coupling.T)
        diagonal = (1 + _DIAGONAL_SHIFT) * current.curvature_sums + abs(gradient).max() / radius
        np.fill_diagonal(hessian, diagonal)
        step = -np.linalg.solve(hessian, gradient)
        if abs(step).max() <= _COUPLED_RESOLUTION * (1 + abs(shift).max()):
            break
        trial = evaluate(u, shift + step)
        # Near the end the value is lost in rounding, but the slope along the step is not.
        end_slope = trial.slope_sums @ step
        if trial.value < current.value or end_slope < -(gradient @ step) / _OVERSHOOT_DIVISOR:
            current = trial
            shift = shift + step
            radius *= _RADIUS_GROWTH
        else:
            radius = abs(step).max() / _RADIUS_GROWTH
    return shift, current
