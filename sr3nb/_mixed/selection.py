"""Which effects to keep: the relaxed fit proposes, and the BIC of a refit decides."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._penalties.base import Penalty
from .._warnings import warn
from .design import Design, Effects
from .likelihood import Array, Point
from .moves import promising
from .relaxation import ROUGH, Relaxation
from .scoring import Bounds, Fit, minimize

_FAIR, _FINE = 5e-3, 1e-13  # in the log-likelihood: enough to compare, and to report
_THRESHOLDS = 0.1 * 1.5 ** np.arange(80)  # for w; the first keeps nearly every effect
_HOPELESS = 4  # effects' worth of the BIC; the path ends after two fits that far behind the best
_FAILURES = 6  # moves in a row that were tried and lost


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

    def _charges(self, point: Point, kept: Array) -> Array:
        """The BIC's for each of a point's parameters: the logarithm of the rows that tell of it.

        For a fixed effect, that is its information times a typical variance: the number of rows if
        nothing is random, and about that of the groups if the effect varies by group. The last
        factor makes up for the variances that the fixed effects hide.
        """
        design, rows = self._design, self._rows
        p = np.count_nonzero(kept & design.is_fixed)
        information = point.expected.diagonal()[:p] / design.spreads[kept][:p] ** 2
        variances = np.sort(point.theta[p:][point.theta[p:] > 0])
        typical = max(variances[(variances.size - 1) // 2], point.theta[-1])
        charges = np.full(point.theta.size, math.log(rows))
        charges[:p] = np.log(np.maximum(information * typical, len(point.scores)))
        charges[:p] *= rows / max(rows - int(np.count_nonzero(point.theta[:p])), rows / 2)
        return np.maximum(charges, 2) * design.optional[kept]

    def _candidate(self, kept: Array, theta: Array) -> Candidate:
        design, key = self._design, kept.tobytes()
        if key not in self._tried:
            score = math.inf  # as the fit nears an exact one, any criterion falls
            if np.count_nonzero(kept & design.is_fixed & design.optional) <= self._rows / 2:
                (point, _), theta = _refit(design, kept, theta, _FAIR, design.likelihood.prior)
                score = 2 * point.value + self._charges(point, kept) @ (point.theta != 0)
            self._tried[key] = Candidate(score, theta)
        return self._tried[key]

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
        emptiest = self._candidate(relaxation.free, self._design.start)
        return min([emptiest, *fits], key=lambda fit: fit.score)

    def improved(self, best: Candidate) -> Candidate:
        while True:
            point = self._design.likelihood.at(best.theta)
            charges = self._charges(point, np.ones(best.theta.size, bool))
            for kept in islice(promising(self._design, point, charges), _FAILURES):
                if (other := self._candidate(kept, best.theta)).score < best.score - 2 * _FAIR:
                    best = other
                    break
            else:
                return best


def effects(design: Design, R: Penalty, alpha: float | None) -> Effects:
    """Those that `alpha` keeps, or the BIC if it is None, at their greatest likelihood."""
    theta, kept, converged = design.start, np.ones(design.start.size, bool), True
    if alpha or R.is_constraint:
        relaxation = Relaxation(design, R)
        (point, converged), kept = relaxation.solve(alpha or 1.0, relaxation.start, 1e-6)
        theta = point.theta
    elif alpha is None:
        search = Search(design)
        # Single moves would undo what weights or groups ask for.
        moves = R.counts_entries or (R.positive and not R.tells_entries_apart)
        best = search.along(Relaxation(design, R))
        theta = (search.improved(best) if moves else best).theta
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
