"""Kernels that evaluate a loss on a line, in one pass over some of the rows.

Each kernel moves to ``u + t du + shifts``, where u and du have the shape (targets, rows of A) and
each target has one shift. There it finds the loss and its first two derivatives, weights them, and
adds up what a line search and the intercept need. It takes the rows from `start` to `stop`, so that
threads can share the work.

The results go into the arrays `moved`, `values`, `slopes` and `curvatures`, of which the last two
are weighted. A row of weight 0 adds nothing, even if its loss overflows. The kernel returns five
sums, with a column for each target.
"""

import functools
from collections.abc import Callable

import numpy as np

from .elementary import exp, log1p
from .jit import inlined, summing_kernel, unsigned_range
from .strips import in_strips

Array = np.ndarray
# Takes one entry's u, b and prepared constant, and a parameter, to its loss, slope and curvature.
Formula = Callable[[float, float, float, float], tuple[float, float, float]]

# The weighted sums of the values, of the slopes times du, of the slopes, of their absolute values,
# and of the curvatures.
_SUM_COUNT = 5
VALUE, LINE_SLOPE, SLOPE, ABS_SLOPE, CURVATURE = range(_SUM_COUNT)
_BLOCK = 256  # The rows that `multinomial` takes at once, which stay cached between its passes.


@functools.cache
def entrywise(formula: Formula) -> Callable[..., Array]:
    """Return the kernel of the loss that sums `formula` over the entries of u.

    Its `values` may be None, which saves writing them.
    """
    inlined(formula)  # This registers the function with Numba.

    def evaluate(
        b: Array,
        prepared: Array,
        weights: Array,
        parameter: float,
        values: Array | None,
        slopes: Array,
        curvatures: Array,
        moved: Array,
        u: Array,
        shifts: Array,
        t: float,
        du: Array,
        start: int,
        stop: int,
    ) -> Array:
        sums = np.empty((_SUM_COUNT, len(u)))
        for k in range(len(u)):
            shift = shifts[k]
            total = slope_total = size_total = curvature_total = line_slope = 0.0
            for i in range(np.uint64(start), np.uint64(stop)):
                weight, direction = weights[i], du[k, i]
                point = u[k, i] + t * direction + shift
                value, slope, curvature = formula(point, b[k, i], prepared[k, i], parameter)
                slope = weight * slope if weight else 0.0
                curvature = weight * curvature if weight else 0.0
                moved[k, i], slopes[k, i], curvatures[k, i] = point, slope, curvature
                if values is not None:
                    values[k, i] = value
                total += weight * value if weight else 0.0
                slope_total += slope
                size_total += abs(slope)
                curvature_total += curvature
                line_slope += slope * direction
            sums[VALUE, k], sums[LINE_SLOPE, k] = total, line_slope
            sums[SLOPE, k], sums[ABS_SLOPE, k] = slope_total, size_total
            sums[CURVATURE, k] = curvature_total
        return sums

    # The cache on disk finds a kernel by its name, so each formula's kernel needs its own.
    evaluate.__module__, evaluate.__qualname__ = (
        formula.__module__,
        f"{formula.__qualname__}.evaluate",
    )
    return summing_kernel(evaluate)


@summing_kernel
def multinomial(
    b: Array,
    entropies: Array,
    weights: Array,
    ridge: float,
    ridge_centres: Array,
    values: Array,
    slopes: Array,
    curvatures: Array,
    coupling: Array,
    moved: Array,
    u: Array,
    shifts: Array,
    t: float,
    du: Array,
    start: int,
    stop: int,
) -> Array:
    """Evaluate ``log sum_k exp(u[k]) - sum_k b[k] u[k] - entropy``, into row 0 of `values`.

    The `ridge` is on ``u - ridge_centres`` less its mean over the classes. `coupling` receives the
    probabilities times the root of the weight. The first target's column holds the sum `VALUE`.

    With u measured from its largest entry, the sum of the exponentials is ``1 + rest``. Keeping
    the two apart gives a confident row's small loss and slopes to full precision.
    """
    classes = len(u)
    sums = np.zeros((_SUM_COUNT, classes))
    top, row_mean, rest = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    ties, inverse_total, root_weight = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for block in range(start, stop, _BLOCK):
        first, count = np.uint64(block), np.uint64(min(_BLOCK, stop - block))
        for j in unsigned_range(count):
            top[j], row_mean[j], rest[j], ties[j], values[0, first + j] = (
                -np.inf,
                0.0,
                0.0,
                -1.0,
                0.0,
            )

        # 1. Move, and find each row's largest entry and the mean that the ridge leaves out.
        for k in range(classes):
            shift, ridge_centre = shifts[k], ridge_centres[k]
            for j in unsigned_range(count):
                point = u[k, first + j] + t * du[k, first + j] + shift
                moved[k, first + j] = point
                top[j] = point if point > top[j] else top[j]
                row_mean[j] += (point - ridge_centre) / classes

        # 2. Take the exponentials, which wait in `coupling`.
        for k in range(classes):
            for j in unsigned_range(count):
                relative = moved[k, first + j] - top[j]
                odds = coupling[k, first + j] = exp(relative)
                rest[j] += odds if relative != 0 else 0.0
                ties[j] += 0.0 if relative != 0 else 1.0
                values[0, first + j] -= b[k, first + j] * relative
        for j in unsigned_range(count):
            rest[j] += ties[j]  # One largest entry is the 1 of 1 + rest, so `ties` began at -1.
            value = values[0, first + j] + log1p(rest[j]) - entropies[first + j]
            values[0, first + j] = 0.0 if value < 0 else value
            inverse_total[j], root_weight[j] = 1 / (1 + rest[j]), np.sqrt(weights[first + j])

        # 3. Turn them into probabilities p, with the derivatives p - b and p (1 - p).
        for k in range(classes):
            ridge_centre = ridge_centres[k]
            slope_total = size_total = curvature_total = line_slope = 0.0
            for j in unsigned_range(count):
                i = first + j
                weight, odds = weights[i], coupling[k, i]
                p = odds * inverse_total[j]
                complement = rest[j] * inverse_total[j] if odds == 1 else 1 - p
                centred = moved[k, i] - ridge_centre - row_mean[j]
                ridge_slope = ridge * centred
                slope = (
                    weight * (_difference(p, complement, b[k, i]) + ridge_slope) if weight else 0.0
                )
                curvature = weight * (p * complement + ridge) if weight else 0.0
                slopes[k, i], curvatures[k, i] = slope, curvature
                coupling[k, i] = root_weight[j] * p if weight else 0.0
                values[0, i] += ridge_slope * centred / 2 if ridge else 0.0
                slope_total += slope
                size_total += abs(slope)
                curvature_total += curvature
                line_slope += slope * du[k, i]
            sums[SLOPE, k] += slope_total
            sums[ABS_SLOPE, k] += size_total
            sums[CURVATURE, k] += curvature_total
            sums[LINE_SLOPE, k] += line_slope

        total = 0.0
        for j in unsigned_range(count):
            total += weights[first + j] * values[0, first + j] if weights[first + j] else 0.0
        sums[VALUE, 0] += total
    return sums


@inlined
def _difference(p: float, complement: float, b: float) -> float:
    """Return p - b without cancellation where both are near 1, given ``complement = 1 - p``."""
    return p * (1 - b) - b * complement


@in_strips
@summing_kernel
def weighted_moments(weights: Array, du: Array) -> tuple[float, float]:
    """Return the weighted sums of du and of its square."""
    first = second = 0.0
    for i in range(du.size):
        term = weights[i] * du[i]
        first += term
        second += term * du[i]
    return first, second
