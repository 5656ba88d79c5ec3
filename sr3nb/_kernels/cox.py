"""Cox's partial likelihood with Efron's rule for ties, and Harrell's concordance.

Both take rows that are sorted from the last time to the first, so that the risk set only grows.
"""

import math

import numpy as np

from .jit import kernel, summing_kernel

Array = np.ndarray
# A range of u within which neither a sum of exponentials nor its inverse can overflow.
_RANGE = 300.0


@kernel
def partial_likelihood(
    u: Array,
    order: Array,
    weights: Array,
    events: Array,
    ends: Array,
    is_latest: Array,
    node_ends: Array,
    nodes: Array,
    expected: Array,
) -> float:
    """Return the loss, and write each row's weighted expected events into `expected`.

    At a time with events, let R be the sum of ``weight * exp(u)`` over the rows at risk, and T the
    part of R that belongs to the events. Efron's loss there is a weighted sum of ``log(R - f T)``
    over some fractions f, minus the events' weighted u.

    `weights` and `events` (0 or 1) follow the `order` of the rows. The rows before ``ends[g]`` are
    at risk at time g, back to the start of its stratum, whose first g `is_latest`. Each row of
    `nodes` holds an f and its weight, and those of time g end at ``node_ends[g]``.
    """
    risks = np.empty(order.size)
    # For each time: its shift, its hazard, and the part of that hazard that its events are spared.
    by_time = np.empty((ends.size, 3))

    # The first pass accumulates R and the loss. Risks are kept in units of exp(shift).
    shift = -math.inf
    risk = loss = 0.0
    first = node = 0
    for g in range(ends.size):
        if is_latest[g]:
            shift, risk = -math.inf, 0.0
        top = shift
        for a in range(first, ends[g]):
            top = max(top, u[order[a]])
        if top > shift + _RANGE:
            risk *= math.exp(shift - top)
            shift = top
        tied = hazard = spared = 0.0
        for a in range(first, ends[g]):
            shifted = u[order[a]] - shift
            risks[a] = weights[a] * math.exp(shifted)
            risk += risks[a]
            tied += events[a] * risks[a]
            loss -= events[a] * weights[a] * shifted
        for n in range(node, node_ends[g]):
            fraction, weight = nodes[n, 0], nodes[n, 1]
            remaining = risk - fraction * tied
            loss += weight * math.log(remaining)
            hazard += weight / remaining
            spared += fraction * weight / remaining
        by_time[g, 0], by_time[g, 1], by_time[g, 2] = shift, hazard, spared
        first, node = ends[g], node_ends[g]

    # The second pass runs forward in time, and accumulates the hazard.
    hazard = 0.0
    for g in range(ends.size - 1, -1, -1):
        if g + 1 < ends.size and is_latest[g + 1]:
            shift, hazard = by_time[g, 0], 0.0
        if by_time[g, 0] != shift:
            hazard *= math.exp(by_time[g, 0] - shift)
            shift = by_time[g, 0]
        hazard += by_time[g, 1]
        for a in range(ends[g - 1] if g else 0, ends[g]):
            expected[order[a]] = risks[a] * (hazard - events[a] * by_time[g, 2])
    return loss


@summing_kernel
def from_expected_events(
    observed: Array, longest_step: float, du: Array, slopes: Array, curvatures: Array
) -> tuple[float, float, float, float]:
    """Turn the expected events, given in `slopes`, into the slopes and the curvatures.

    Return the loss's slope along du, and the sums of the slopes, their sizes and the curvatures.
    """
    line_slope = slope_total = size_total = curvature_total = 0.0
    for i in range(slopes.size):
        expected, least = slopes[i], observed[i] / longest_step
        slope, curvature = expected - observed[i], least if expected < least else expected
        slopes[i], curvatures[i] = slope, curvature
        line_slope += slope * du[i]
        slope_total += slope
        size_total += abs(slope)
        curvature_total += curvature
    return line_slope, slope_total, size_total, curvature_total


@kernel
def concordant(times: Array, events: Array, ranks: Array, weights: Array) -> tuple[float, float]:
    """Return the weight of the concordant pairs of rows, and that of all comparable pairs.

    A pair is concordant if its earlier event has the higher rank, and equal ranks count half. Among
    equal times the censored rows must come first, since they are known to outlast the events.
    """
    by_rank = np.zeros(ranks.size)  # the weight of the rows that outlast row i
    tree = np.zeros(ranks.size + 1)  # a Fenwick tree of its cumulative sums
    agreeing = pairs = later = 0.0
    added = 0
    for i in range(ranks.size):
        while added < i and (times[added] > times[i] or not events[added]):
            later += weights[added]
            by_rank[ranks[added]] += weights[added]
            node = ranks[added] + 1
            while node < tree.size:
                tree[node] += weights[added]
                node += node & -node
            added += 1
        if events[i]:
            lower = by_rank[ranks[i]] / 2
            node = ranks[i]
            while node:
                lower += tree[node]
                node -= node & -node
            agreeing += weights[i] * lower
            pairs += weights[i] * later
    return agreeing, pairs
