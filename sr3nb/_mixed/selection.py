"""Which effects to keep: the relaxed fit proposes, and the extended BIC of a refit decides."""

import math
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from .._penalties.base import Penalty
from .._warnings import listed, warn
from . import criterion
from .design import Design, Effects
from .likelihood import Array
from .moves import conversions, promising
from .relaxation import ROUGH, Relaxation
from .scoring import Bounds, Fit, minimize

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
            if criterion.is_trusted(design, kept):
                (point, _), theta = _refit(design, kept, theta, _FAIR, design.likelihood.prior)
                score = 2 * point.value + criterion.penalty(design, point, kept)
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
    if not criterion.is_trusted(design, design.optional):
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
