"""Coordinate descent on a quadratic model of a loss, plus `L1` with w minimised out.

That leaves Huber's function of each unknown: kappa x^2 / 2 up to |x| = lam / kappa, where w is
zero, and linear beyond. The unknowns beyond are few and slow to settle, so they get extra passes.
"""

from typing import NamedTuple

import numpy as np

from .jit import kernel, summing_kernel, unsigned_range

Array = np.ndarray
_MOST_PASSES = 3000


class Hessian(NamedTuple):
    """Either a `matrix`; or, if that is empty, ``A^T (diag(bends) - coupling coupling^T) A``.

    Unknown n belongs to ``targets[n]`` and to the entries of A from ``starts[n]`` to ``ends[n]``.
    With no `rows` the columns are dense, and with no `coupling` the targets are independent.
    """

    diagonal: Array
    matrix: Array
    targets: Array
    starts: Array
    ends: Array
    rows: Array
    entries: Array
    bends: Array
    coupling: Array


@kernel
def _best(x: float, slope: float, bend: float, lam: float, kappa: float) -> tuple[float, float]:
    """The best place for one unknown, and the decrease on the way there."""
    free, edge = bend * x - slope, lam / kappa
    if abs(free) <= edge * (bend + kappa):
        new = free / (bend + kappa)
    else:
        new = (free - lam if free > 0 else free + lam) / bend
    before, after = min(abs(x), edge), min(abs(new), edge)
    rise = kappa * (after * (abs(new) - after / 2) - before * (abs(x) - before / 2))
    return new, -(new - x) * (slope + bend * (new - x) / 2) - rise


@summing_kernel
def _sweep(
    order: Array,
    x: Array,
    lams: Array,
    kappa: float,
    least: float,
    slopes: Array,
    shared: Array,
    diagonal: Array,
    matrix: Array,
    targets: Array,
    starts: Array,
    ends: Array,
    rows: Array,
    entries: Array,
    bends: Array,
    coupling: Array,
) -> tuple[float, float]:
    """One pass. Return the decrease, and the part of it from unknowns whose w was zero.

    An unknown stays where it is unless it gains the `least`.
    """
    total = held = 0.0
    for n in order:
        if not diagonal[n] > 0:
            continue
        k, first, count, slope = targets[n], starts[n], ends[n] - starts[n], 0.0
        if matrix.size:
            slope = slopes[0, n]
        elif coupling.size:
            for e in unsigned_range(count):
                i = rows[first + e] if rows.size else e
                slope += entries[first + e] * (slopes[k, i] - coupling[k, i] * shared[i])
        elif rows.size:
            for e in unsigned_range(count):
                slope += entries[first + e] * slopes[k, rows[first + e]]
        else:
            for e in unsigned_range(count):
                slope += entries[first + e] * slopes[k, e]
        new, gain = _best(x[n], slope, diagonal[n], lams[n], kappa)
        if gain < least:
            continue
        total, held = total + gain, held + gain * (kappa * abs(x[n]) < lams[n])
        step, x[n] = new - x[n], new
        if matrix.size:
            for j in range(x.size):
                slopes[0, j] += step * matrix[n, j]
        elif rows.size:
            for e in unsigned_range(count):
                slopes[k, rows[first + e]] += step * entries[first + e] * bends[k, rows[first + e]]
        else:
            for e in unsigned_range(count):
                slopes[k, e] += step * entries[first + e] * bends[k, e]
        if coupling.size:
            for e in unsigned_range(count):
                i = rows[first + e] if rows.size else e
                shared[i] += step * entries[first + e] * coupling[k, i]
    return total, held


@kernel
def descend(
    x: Array, lams: Array, kappa: float, slopes: Array, enough: float, share: float, *H: Array
) -> float:
    """Improve x in place, and return the decrease. `H` is a `Hessian`.

    `slopes` is the loss's gradient in the unknowns for a matrix, and else in the rows. It is
    overwritten. The passes end when one gains less than `enough`, or than this `share` of all.
    """
    shared, order = np.zeros(slopes.shape[1]), np.empty(x.size, np.uint32)
    total, bar, is_whole, count = 0.0, 0.0, True, 0
    for _ in range(_MOST_PASSES):
        if is_whole:
            for n in range(x.size):
                order[n] = n
            count = x.size
        gain, held = _sweep(order[:count], x, lams, kappa, enough / x.size, slopes, shared, *H)
        total += gain
        if is_whole:
            if not gain > max(enough, share * total):
                break
            count, bar, is_whole = 0, held / 30, False
            for n in range(x.size):
                order[count] = n
                count += kappa * abs(x[n]) >= lams[n]
        else:
            is_whole = not gain > max(enough / 2, share * total / 2, bar)
    return total
