"""Losses of one prediction u against one datum b, each zero at its best u."""

import math

import numpy as np

from .jit import kernel, shared

LOGISTIC, POISSON, HUBER = range(3)


@shared
def _terms(kind: int, delta: float, u: float, b: float) -> tuple[float, float, float]:
    """The loss, its slope, and its curvature or a stand-in for it."""
    if kind == LOGISTIC:
        margin = u if b else -u
        small = math.exp(-abs(margin))
        wrong = (small if margin > 0 else 1.0) / (1 + small)
        return math.log1p(small) + max(-margin, 0.0), -wrong if b else wrong, wrong * (1 - wrong)
    if kind == POISSON:
        if u > 700:
            return math.inf, math.inf, math.inf
        mean = math.exp(u)
        return mean - b - (b * (u - math.log(b)) if b else 0.0), mean - b, mean
    size = abs(u - b)
    if size <= delta:
        return size * size / 2, u - b, 1.0
    return delta * (size - delta / 2), math.copysign(delta, u - b), delta / size


@kernel
def evaluate(
    kind: int,
    delta: float,
    b: np.ndarray,
    weights: np.ndarray,
    u: np.ndarray,
    t: float,
    du: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> tuple[float, float, float]:
    """At u + t du: fill `values` and `slopes`; return the loss, its slope and its curvature."""
    total = slope = curvature = 0.0
    for target in range(b.shape[0]):
        for i in range(b.shape[1]):
            value = rate = 0.0
            if weights[i]:
                value, rate, bend = _terms(
                    kind, delta, u[target, i] + t * du[target, i], b[target, i]
                )
                curvature += weights[i] * bend
            values[target, i], slopes[target, i] = weights[i] * value, weights[i] * rate
            total += values[target, i]
            slope += slopes[target, i] * du[target, i]
    return total, slope, curvature / b.size
