"""The extended BIC of a mixed model:

    -2 log L + (the sum of log n_j over the chosen effects) + 2 log C(p, k) + 2 log C(q, r)

n_j is an effect's effective sample size. The model has k of p candidate fixed effects, and r of q
candidate variances. The binomial terms pay for the search: without them, the best of many useless
columns passes the plain BIC by chance.
Those terms and the fixed effects' own are multiplied by `_inflation`.

What one effect more, less or exchanged would do to the criterion, by a quadratic model.

Which effects to keep: the relaxed fit proposes, and the extended BIC of a refit decides.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._penalties.base import Penalty
from ..._runtime.warnings import listed, warn
from .design import DEPENDENT, Design, Effects
from .likelihood import Array, Point
from .relaxation import ROUGH, Relaxation
from .scoring import Bounds, Fit, minimize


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


def penalty_changes(design: Design, point: Point, inside: Array, outside: Array) -> Array:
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


_DOUBT = 2.0  # a move is worth trying unless the model has it lose this much


def _changes(design: Design, point: Point, inside: Array, outside: Array) -> Array:
    """Of twice the negative log-likelihood. Row i + 1 removes the parameter inside[i], and column
    j + 1 adds outside[j]; row 0 and column 0 do neither."""
    errors = point.expected.diagonal() ** -0.5
    F = point.expected * np.outer(errors, errors)
    z, slopes = (point.theta / errors)[inside], (point.gradient * errors)[outside]
    K = np.linalg.inv(F[np.ix_(inside, inside)] + DEPENDENT * np.eye(inside.size))
    U, k = K @ F[np.ix_(inside, outside)], K.diagonal()
    # The pull on each newcomer, and the share of its information that the others leave to it.
    none = np.zeros(outside.size)
    pulls = np.vstack([none, U * (z / k)[:, None]]) - slopes
    pulls = np.where(design.bounds.lower[outside] == 0, np.maximum(pulls, 0), pulls)
    shares = np.vstack([none, U**2 / k[:, None]]) + 1 - (U * F[np.ix_(inside, outside)]).sum(axis=0)
    gains = pulls**2 / np.where(shares > 100 * DEPENDENT, shares, np.inf)
    # An exchange must owe something to the likeness of its two effects.
    gains[1:][gains[1:] < gains[0] + 1] = -np.inf
    return np.append(0, z**2 / k)[:, None] - np.pad(gains, ((0, 0), (1, 0)))


def conversions(design: Design, point: Point) -> Iterator[Array]:
    """Yield masks in which a column's variance gives way to the fixed effect that it lacks.

    A variance can stand in for a large fixed effect. The quadratic model cannot see the gain from
    undoing that, because the same variance makes the fixed effect look uncertain.
    """
    kept = (point.theta != 0) | ~design.optional
    varying = design.columns[kept & design.optional & ~design.is_fixed]
    for place in np.flatnonzero(~kept & design.is_fixed & np.isin(design.columns, varying)):
        yield kept ^ ((design.columns == design.columns[place]) & np.less(*design.bounds))


def promising(design: Design, point: Point) -> Iterator[Array]:
    """Yield masks of the parameters that are one move away, the most promising first."""
    kept, movable = (point.theta != 0) | ~design.optional, np.less(*design.bounds)
    inside, outside = np.flatnonzero(movable & (point.theta != 0)), np.flatnonzero(movable & ~kept)
    changes = _changes(design, point, inside, outside)
    changes += penalty_changes(design, point, inside, outside)
    changes[0, 0] = np.inf
    order = np.argsort(changes, axis=None, kind="stable")
    for place in order[: np.count_nonzero(changes < _DOUBT)]:
        (row, column), moved = divmod(place, outside.size + 1), kept.copy()
        if row:
            moved[inside[row - 1]] = False
        if column:
            moved[outside[column - 1]] = True
        yield moved


_FAIR, _FINE = 5e-3, 1e-13  # in the log-likelihood: enough to compare, and to report
_THRESHOLDS = 0.1 * 1.5 ** np.arange(80)  # for w; the first keeps nearly every effect
_HOPELESS = 4  # effects' worth of the BIC; the path ends after two fits that far behind the best
_FAILURES = 6  # moves in a row that were tried and lost
_STRONG = 6  # in the criterion: a Bayes factor of 20, which counts as strong evidence


class Candidate(NamedTuple):
    score: float
    theta: Array


def _refit(
    design: Design, kept: Array, theta: Array, tol: float, prior: float
) -> tuple[Fit, Array]:
    """The fit of the parameters in a mask, from `theta`; and all the parameters."""
    part, bounds = (
        design.likelihood.restricted(kept, prior),
        Bounds(*(each[kept] for each in design.bounds)),
    )
    start, theta = theta[kept], np.zeros(theta.size)
    # A noise near zero could not leave it.
    start[-1] = np.clip(1e-4 * start[part.fixed.size : -1].sum(), start[-1], bounds.upper[-1])
    fit = minimize(part, part.at(start), bounds, tol)
    theta[kept] = fit.point.theta
    return fit, theta


class Search:
    def __init__(self, design: Design) -> None:
        self._design, self._rows = design, design.likelihood.count
        self._tried: dict[bytes, Candidate] = {}

    def _candidate(self, kept: Array, theta: Array) -> Candidate:
        design, key = self._design, kept.tobytes()
        if key not in self._tried:
            score = math.inf  # as the fit nears an exact one, any criterion falls
            if is_trusted(design, kept):
                (point, _), theta = _refit(design, kept, theta, _FAIR, design.likelihood.prior)
                score = 2 * point.value + penalty(design, point, kept)
            self._tried[key] = Candidate(score, theta)
        return self._tried[key]

    def fitted(self, kept: Array) -> Candidate:
        """Fit the parameters in a mask, from a neutral start."""
        return self._candidate(kept, self._design.start)

    def along(self, relaxation: Relaxation) -> Candidate:
        """The best support on a path of alphas."""
        point, fits = relaxation.start, []
        for threshold in _THRESHOLDS:
            (point, _), kept = relaxation.solve(relaxation.alpha_for(threshold), point, ROUGH)
            fits.append(self._candidate(kept, point.theta))
            scores = [fit.score for fit in fits]
            behind = min(scores[-2:]) > min(scores) + _HOPELESS * math.log(self._rows)
            if behind or (kept <= relaxation.free).all():
                break
        return min([self.fitted(relaxation.free), *fits], key=lambda fit: fit.score)

    def improved(self, best: Candidate) -> Candidate:
        while True:
            point = self._design.likelihood.at(best.theta)
            likely = islice(promising(self._design, point), _FAILURES)
            for kept in chain(conversions(self._design, point), likely):
                if (other := self._candidate(kept, best.theta)).score < best.score - 2 * _FAIR:
                    best = other
                    break
            else:
                return best


def _warn_of_origins(design: Design, best: Candidate) -> None:
    """Warn if the random slopes would fit better about their columns' means than about zero.

    A slope is uncorrelated with the intercept at its column's zero. Far from that zero it looks
    like a second intercept, and may be lost. So we go on with the search on centred columns.
    """
    if not design.off_centre.any():
        return
    search, kept = Search(design.centred()), (best.theta != 0) | ~design.optional
    other = search.improved(search.fitted(kept))
    slopes = design.off_centre & (kept | (other.theta != 0))
    # A change in the chosen effects matters at any gain. Otherwise the gain must be clear.
    margin = 2 * _FAIR if (slopes & ~kept).any() else _STRONG
    if slopes.any() and other.score < best.score - margin:
        warn(
            f"X is off centre in {listed('column', design.columns[slopes])}, and random slopes "
            "fit better about the mean than about zero; subtract the mean from those columns, or "
            "leave them out of random",
            UserWarning,
        )


def _searched(design: Design, R: Penalty) -> Array:
    """Return the parameters with the least criterion that the search finds."""
    search = Search(design)
    best = search.along(Relaxation(design, R))
    if not (R.counts_entries or (R.positive and not R.tells_entries_apart)):
        return best.theta  # single moves would undo what weights or groups ask for
    starts = [best]
    if not is_trusted(design, design.optional):
        # The path began from a fit that is mostly noise, so forward selection gets a turn too.
        starts.append(search.fitted(~design.optional))
    best = min(map(search.improved, starts), key=lambda fit: fit.score)
    _warn_of_origins(design, best)
    return best.theta


def effects(design: Design, R: Penalty, alpha: float | None) -> Effects:
    """Those that `alpha` keeps, or the criterion if it is None, at their greatest likelihood."""
    theta, kept, converged = design.start, np.ones(design.start.size, bool), True
    if alpha or R.is_constraint:
        relaxation = Relaxation(design, R)
        (point, converged), kept = relaxation.solve(alpha or 1.0, relaxation.start, 1e-6)
        theta = point.theta
    elif alpha is None:
        theta = _searched(design, R)
        kept = (theta != 0) | ~design.optional
    kept = design.independent(kept)
    fit, theta = _refit(design, kept, theta, _FINE, 0.0)
    lower, upper = design.bounds
    advice = "allow fewer effects by random or alpha" + ", or give variance" * bool(
        lower[-1] < upper[-1]
    )
    misfit = -2 * theta[-1] * fit.point.gradient[-1] / design.likelihood.count
    if design.likelihood.prior and theta[-1] < 1e4 * lower[-1]:
        warn(f"the effects can fit every row exactly, so the noise is unknown; {advice}")
    elif misfit > 1e8:
        warn(f"the squared residuals are {misfit:.0e} times variance, so rounding hides the fit")
    elif not (converged and fit.converged):
        warn(f"the likelihood's maximum was not reached; {advice}")
    return design.effects(theta, kept, fit.point.scores)
