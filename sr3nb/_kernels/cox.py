"""Cox's partial likelihood, in two passes over rows sorted from the last time to the first.

A time with events has the risk R, the sum of weight * exp(u) over the rows that last so long, and
the share T of it that belongs to the events. Efron's loss there is a weighted sum of log(R - f T)
for some fractions f, less the events' weighted u.
"""

import math

import numpy as np

from .jit import kernel

Array = np.ndarray
_RANGE = 300.0  # in u; within it neither a sum of exponentials nor its inverse can overflow


@kernel
def partial_likelihood(
    u: Array,
    order: Array,
    weights: Array,
    events: Array,
    ends: Array,
    node_ends: Array,
    nodes: Array,
    expected: Array,
) -> float:
    """The loss. Each row's expected events, times its weight, are written into `expected`.

    `weights` and `events`, which is 0 or 1, follow the `order` of the rows. Time g adds the rows up
    to ``ends[g]``, and has the rows of `nodes`, each f and its weight, up to ``node_ends[g]``.
    """
    risks, times = np.empty(order.size), np.empty((ends.size, 3))
    level, risk, loss, first, node = -math.inf, 0.0, 0.0, 0, 0
    for g in range(ends.size):
        top = level
        for a in range(first, ends[g]):
            top = max(top, u[order[a]])
        if top > level + _RANGE:  # exp(u) is kept as a multiple of exp(level)
            level, risk = top, risk * math.exp(level - top)
        tied = hazard = spared = 0.0
        for a in range(first, ends[g]):
            below = u[order[a]] - level
            risks[a] = weights[a] * math.exp(below)
            risk, tied = risk + risks[a], tied + events[a] * risks[a]
            loss -= events[a] * weights[a] * below
        for n in range(node, node_ends[g]):
            left = risk - nodes[n, 0] * tied
            loss += nodes[n, 1] * math.log(left)
            hazard, spared = hazard + nodes[n, 1] / left, spared + nodes[n, 0] * nodes[n, 1] / left
        times[g, 0], times[g, 1], times[g, 2] = level, hazard, spared
        first, node = ends[g], node_ends[g]
    hazard = 0.0
    for g in range(ends.size - 1, -1, -1):
        if times[g, 0] != level:
            level, hazard = times[g, 0], hazard * math.exp(times[g, 0] - level)
        hazard += times[g, 1]
        for a in range(ends[g - 1] if g else 0, ends[g]):
            expected[order[a]] = risks[a] * (hazard - events[a] * times[g, 2])
    return loss


@kernel
def concordant(times: Array, events: Array, ranks: Array, weights: Array) -> tuple[float, float]:
    """The weight of the pairs in which the earlier event has the higher rank, and of all pairs.

    Equal ranks count half. The rows are sorted from the last time to the first, and among equal
    times the censored come first, since they are known to outlast the events.
    """
    below, alike = np.zeros(ranks.size + 1), np.zeros(ranks.size)  # the first is a Fenwick tree
    right = pairs = later = 0.0
    added = 0
    for i in range(ranks.size):
        while added < i and (times[added] > times[i] or not events[added]):
            later, node = later + weights[added], ranks[added] + 1
            alike[ranks[added]] += weights[added]
            while node < below.size:
                below[node] += weights[added]
                node += node & -node
            added += 1
        if events[i]:
            lower, node = alike[ranks[i]] / 2, ranks[i]
            while node:
                lower += below[node]
                node -= node & -node
            right, pairs = right + weights[i] * lower, pairs + weights[i] * later
    return right, pairs
