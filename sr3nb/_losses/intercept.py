"""The best intercept of a convex loss: for each target, the root of a rising slope."""

from collections.abc import Callable
from typing import Any

import numpy as np

_BALANCED = 1e-9  # the slopes' sum over the sum of their sizes; the loss errs by about its square
_MOST_STEPS = 200  # doubling crosses 1e18 in 60, and halving resolves it in 110


class _Root:
    """Newton's method on one target, kept within a bracket, which it widens by doubling."""

    def __init__(self, reach: float) -> None:
        self.at, self._reach = 0.0, reach
        self._low, self._high = -np.inf, np.inf
        self._last: tuple[float, float] | None = None

    def advance(self, slope: float, curvature: float) -> bool:
        """Move on from the slope and curvature at `at`; False if only rounding is left."""
        at, stride, slow = self.at, 0.0, False
        self._low, self._high = (at, self._high) if slope < 0 else (self._low, at)
        if self._last is not None:
            stride, slow = abs(at - self._last[0]), not abs(slope) < abs(self._last[1]) / 3
            secant = (slope - self._last[1]) / (at - self._last[0])
            if 0 < secant < curvature:  # the curvature may be a stand-in that is too large
                curvature = secant
        step = abs(slope) / curvature if 0 < curvature < np.inf else np.inf
        if self._high - self._low == np.inf:
            step = min(max(step, 2 * stride * slow), self._reach + 4 * stride)
        elif slow or not step < self._high - self._low:
            step = (self._high - self._low) / 2
        if step <= 1e-16 * (self._reach + abs(at)):
            return False
        self._last, self.at = (at, slope), at - step if slope > 0 else at + step
        return self.at != at


def best_shift(
    evaluate: Callable[[np.ndarray], Any], u: np.ndarray, known: Any = None
) -> tuple[np.ndarray, Any]:
    """The c that minimises the loss of u + c, and `evaluate` there. `known` is `evaluate(u)`.

    Where the loss falls for ever, as with one class alone, c ends where the slope underflows.
    """
    found, shift = known or evaluate(u), np.zeros(len(u))
    roots: dict[int, _Root] = {}
    searching = list(range(len(u)))
    for _ in range(_MOST_STEPS):
        slopes, curvatures = found[0].slopes, found[0].curvatures
        for target in searching.copy():
            slope = float(slopes[target].sum())
            if np.isfinite(slope) and abs(slope) <= _BALANCED * abs(slopes[target]).sum():
                searching.remove(target)
                continue
            if target not in roots:
                counted = curvatures[target] > 0  # a row of no weight may hold anything
                roots[target] = _Root(4 + float(abs(u[target]).max(initial=0, where=counted)))
            if roots[target].advance(slope, float(curvatures[target].sum())):
                shift[target] = roots[target].at
            else:
                searching.remove(target)
        if not searching:
            break
        found = evaluate(u + shift[:, None])
    return shift, found


def best_coupled_shift(
    evaluate: Callable[[np.ndarray], Any], u: np.ndarray, known: Any, negligible: float
) -> tuple[np.ndarray, Any]:
    """`best_shift` for targets that act on each other: Newton's method within a `reach`.

    Slopes that sum to less than `negligible` count as balanced.
    """
    found, shift, reach = known or evaluate(u), np.zeros(len(u)), 4.0
    for _ in range(_MOST_STEPS):
        pointwise, value = found
        slope = pointwise.slopes.sum(axis=1)
        if not (abs(slope) > _BALANCED * abs(pointwise.slopes).sum(axis=1) + negligible).any():
            break
        hessian = -pointwise.coupling @ pointwise.coupling.T
        diagonal = (1 + 1e-12) * pointwise.curvatures.sum(axis=1) + abs(slope).max() / reach
        np.fill_diagonal(hessian, diagonal)
        step = -np.linalg.solve(hessian, slope)
        if abs(step).max() <= 1e-15 * (1 + abs(shift).max()):
            break
        trial = evaluate(u + (shift + step)[:, None])
        # Near the end the value is lost in rounding, but the slope along the step is not.
        if trial[1] < value or trial[0].slopes.sum(axis=1) @ step < -(slope @ step) / 100:
            found, shift, reach = trial, shift + step, 4 * reach
        else:
            reach = abs(step).max() / 4
    return shift, found
