"""The extended BIC of a mixed model:

    -2 log L + (the sum of log n_j over the chosen effects) + 2 log C(p, k) + 2 log C(q, r)

n_j is an effect's effective sample size. The model has k of p candidate fixed effects, and r of q
candidate variances. The binomial terms pay for the search: without them, the best of many useless
columns passes the plain BIC by chance.
Those terms and the fixed effects' own are multiplied by `_inflation`.
"""

import math

import numpy as np
from scipy.special import gammaln

from .design import Design
from .likelihood import Array, Point


def _log_choices(design: Design, fixed: Array | int, random: Array | int) -> Array:
    """Return ``log C(p, k) + log C(q, r)`` for k `fixed` effects and r `random` ones.

    Each term is held at its peak beyond half of the candidates, so that no effect earns a reward.
    """
    candidates, total = design.optional & np.less(*design.bounds), np.zeros(())
    for kind, count in (design.is_fixed, fixed), (~design.is_fixed, random):
        n = np.count_nonzero(candidates & kind)
        k = np.clip(count, 0, n // 2)
        total = total + gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    return total


def _counts(design: Design, kept: Array) -> tuple[int, int]:
    """Count the fixed effects and the variances in a mask, without the intercepts and the noise."""
    is_fixed = design.is_fixed[kept & design.optional]
    return int(is_fixed.sum()), int((~is_fixed).sum())


def _log_sample_sizes(design: Design, point: Point, kept: Array) -> Array:
    """Return log n_j for each parameter of `point`, which has those in the mask `kept`.

    For a fixed effect, n_j is its information times a typical variance: the number of rows if
    nothing is random, and about that of the groups if the effect varies by group.
    """
    rows, p = design.likelihood.count, np.count_nonzero(kept & design.is_fixed)
    information = point.expected.diagonal()[:p]
    if p and not design.optional[0]:  # less the intercept's share, which holds the column's mean
        information = information - point.expected[0, :p] ** 2 / information[0]
    information = information / design.spreads[kept][:p] ** 2
    variances = np.sort(point.theta[p:][point.theta[p:] > 0])
    typical = max(variances[(variances.size - 1) // 2], point.theta[-1])
    logs = np.full(point.theta.size, math.log(rows))
    logs[:p] = np.log(np.maximum(information * typical, len(point.scores)))
    logs[:p] *= _inflation(design, int(np.count_nonzero(point.theta[:p])))
    return np.maximum(logs, 2) * design.optional[kept]


def _inflation(design: Design, fixed: int) -> float:
    """Return ``n / (n - k)``, up to 2: k fixed effects hide that much of the variances."""
    rows = design.likelihood.count
    return rows / max(rows - fixed, rows / 2)


def is_trusted(design: Design, kept: Array) -> bool:
    """Tell whether a model is small enough to judge. Near an exact fit, any criterion falls."""
    return _counts(design, kept)[0] <= design.likelihood.count / 2


def penalty(design: Design, point: Point, kept: Array) -> float:
    """Return what the criterion adds to -2 log L at `point`, the fit of the mask `kept`."""
    chosen = kept.copy()
    chosen[kept] = point.theta != 0
    counts = _counts(design, chosen)
    search = 2 * _log_choices(design, *counts) * _inflation(design, counts[0])
    return float(_log_sample_sizes(design, point, kept) @ chosen[kept] + search)


def changes(design: Design, point: Point, inside: Array, outside: Array) -> Array:
    """Return the change in `penalty` for each move from `point`, which has every parameter.

    Row i + 1 removes the parameter inside[i], and column j + 1 adds outside[j]; row 0 and column 0
    do neither.
    """

    def net(values: Array) -> Array:
        return np.append(0, values[outside]) - np.append(0, values[inside])[:, None]

    fixed, random = _counts(design, point.theta != 0)
    choices = _log_choices(design, fixed + net(design.is_fixed), random + net(~design.is_fixed))
    logs = _log_sample_sizes(design, point, np.ones(point.theta.size, bool))
    search = 2 * (choices - choices[0, 0]) * _inflation(design, fixed)
    return net(np.where(design.optional, logs, -np.inf)) + search
