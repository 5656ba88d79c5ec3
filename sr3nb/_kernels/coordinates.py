"""Cyclic coordinate descent on a quadratic model of a loss, plus the relaxed `L1` penalty.

Minimizing ``lam |w| + kappa (x - w)^2 / 2`` over w leaves Huber's function of each unknown:
``kappa x^2 / 2`` up to |x| = tau = lam / kappa, where w is zero, and linear beyond. The unknowns
beyond tau, the support, are few and slow to settle. So passes over all unknowns alternate with runs
of passes over the support alone, as in the active-set strategy of glmnet.
"""

from typing import NamedTuple

import numpy as np

from .jit import kernel, summing_kernel, unsigned_range

Array = np.ndarray
MAX_PASSES = 100  # A descent that needs more has stalled. The caller goes on by other means.
# A run on the support ends when a pass gains this many times less than the other unknowns did in
# the last full pass. Those are then the better place to work.
_SUPPORT_GAIN_RATIO = 30


class Hessian(NamedTuple):
    """The model's Hessian H, and its `diagonal`.

    H is the `matrix`; or, if that is empty, ``A^T (diag(curvatures) - c c^T) A``, where c is the
    `coupling` between the targets of one row. With an empty `coupling` they are independent.

    Unknown n belongs to ``targets[n]``, and its column of A is ``entries[starts[n]:ends[n]]``.
    These lie in the given `rows`, or in every row if `rows` is empty.
    """

    diagonal: Array
    matrix: Array
    targets: Array
    starts: Array
    ends: Array
    rows: Array
    entries: Array
    curvatures: Array
    coupling: Array


@kernel
def _minimize_coordinate(
    x: float, slope: float, curvature: float, lam: float, kappa: float
) -> tuple[float, float]:
    """Minimize ``slope (y - x) + curvature (y - x)^2 / 2 + huber(y)``; return y and the gain."""
    tau = lam / kappa
    rhs = curvature * x - slope
    if abs(rhs) <= tau * (curvature + kappa):
        y = rhs / (curvature + kappa)
    else:
        y = (rhs - lam if rhs > 0 else rhs + lam) / curvature
    # huber(y) = kappa r (|y| - r / 2), for the prox residual r = min(|y|, tau). Its rise is written
    # in differences, so that the gain of a tiny step is not lost to rounding.
    before, after = min(abs(x), tau), min(abs(y), tau)
    rise = kappa * (after * (abs(y) - abs(x)) + (after - before) * (abs(x) - (after + before) / 2))
    return y, -(y - x) * (slope + curvature * (y - x) / 2) - rise


@summing_kernel
def _sweep(
    order: Array,
    x: Array,
    lams: Array,
    kappa: float,
    min_gain: float,
    slopes: Array,
    coupled: Array,
    diagonal: Array,
    matrix: Array,
    targets: Array,
    starts: Array,
    ends: Array,
    rows: Array,
    entries: Array,
    curvatures: Array,
    coupling: Array,
) -> tuple[float, float]:
    """Update the unknowns in `order` once. Return the gain, and its part from off the support.

    An unknown stays where it is unless it gains `min_gain`. The model's gradient is kept up to
    date in `slopes`, and each row's ``c^T (change of u)`` in `coupled`.
    """
    total = off_support = 0.0
    for n in order:
        if not diagonal[n] > 0:
            continue
        k, first, count = targets[n], starts[n], ends[n] - starts[n]

        slope = 0.0
        if matrix.size:
            slope = slopes[0, n]
        elif coupling.size and rows.size:
            for e in unsigned_range(count):
                i = rows[first + e]
                slope += entries[first + e] * (slopes[k, i] - coupling[k, i] * coupled[i])
        elif coupling.size:  # Dense columns have loops of their own, which use SIMD.
            for e in unsigned_range(count):
                slope += entries[first + e] * (slopes[k, e] - coupling[k, e] * coupled[e])
        elif rows.size:
            for e in unsigned_range(count):
                slope += entries[first + e] * slopes[k, rows[first + e]]
        else:
            for e in unsigned_range(count):
                slope += entries[first + e] * slopes[k, e]

        new, gain = _minimize_coordinate(x[n], slope, diagonal[n], lams[n], kappa)
        if gain < min_gain:
            continue
        total += gain
        if kappa * abs(x[n]) < lams[n]:
            off_support += gain
        step = new - x[n]
        x[n] = new

        if matrix.size:
            for j in range(x.size):
                slopes[0, j] += step * matrix[n, j]
        elif rows.size:
            for e in unsigned_range(count):
                row = rows[first + e]
                slopes[k, row] += step * entries[first + e] * curvatures[k, row]
        else:
            for e in unsigned_range(count):
                slopes[k, e] += step * entries[first + e] * curvatures[k, e]
        if coupling.size and rows.size:
            for e in unsigned_range(count):
                row = rows[first + e]
                coupled[row] += step * entries[first + e] * coupling[k, row]
        elif coupling.size:
            for e in unsigned_range(count):
                coupled[e] += step * entries[first + e] * coupling[k, e]
    return total, off_support


@kernel
def descend(
    x: Array, lams: Array, kappa: float, slopes: Array, atol: float, rtol: float, *H: Array
) -> tuple[float, bool]:
    """Improve x in place. Return the decrease of the model, and whether the descent has stalled.

    `H` holds a `Hessian`'s fields. `slopes` is overwritten. It is the loss's gradient in the
    unknowns if H has a matrix, and else in the predictions u. The descent ends when a full
    pass gains no more than `atol`, or than `rtol` times the decrease so far.
    """
    coupled = np.zeros(slopes.shape[1])
    order = np.empty(x.size, np.uint32)
    total = threshold = 0.0
    is_full_pass = True
    count = 0
    for _ in range(MAX_PASSES):
        if is_full_pass:
            for n in range(x.size):
                order[n] = n
            count = x.size
        gain, off_support = _sweep(
            order[:count], x, lams, kappa, atol / x.size, slopes, coupled, *H
        )
        total += gain
        if is_full_pass:
            if not gain > max(atol, rtol * total):
                return total, False
            is_full_pass = False
            threshold = off_support / _SUPPORT_GAIN_RATIO
            count = 0
            for n in range(x.size):  # Gather the support, without a branch.
                order[count] = n
                count += kappa * abs(x[n]) >= lams[n]
        else:
            is_full_pass = not gain > max(atol / 2, rtol * total / 2, threshold)
    return total, True
