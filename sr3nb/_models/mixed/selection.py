"""Which effects a mixed model keeps: the relaxed fit proposes, and the extended BIC decides.

A path of relaxed fits with rising thresholds gives a sequence of models, and each is refitted by
maximum likelihood and scored. A local search then adds, drops and swaps single effects, starting
from the best of them. `criterion` describes the score, the parameters theta and the masks.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..._penalties.base import Penalty
from ..._runtime.warnings import warn
from ..._selection import lam_search
from ..._solvers.local_search import LocalSearch, ranked_neighbours
from .criterion import extended_bic, is_movable, is_small_enough, predicted_changes
from .design import Effects, MixedDesign
from .likelihood import Array, LikelihoodPoint
from .relaxation import PROPOSAL_TOL, Relaxation
from .scoring import LikelihoodFit, ParameterBounds, minimize

# Tolerances in the log-likelihood.
_COMPARISON_TOL = 5e-3  # for a fit that is only scored
_RELAXED_TOL = 1e-6  # for the relaxed fit at a given alpha
_FINAL_TOL = 1e-13  # for the fit that is reported

# Differences in the criterion.
_MIN_IMPROVEMENT = 2 * _COMPARISON_TOL  # A smaller gain could be the error of the fits.
_MAX_PREDICTED_LOSS = 2.0  # A move is fitted unless it is predicted to lose this much.
_STRONG_EVIDENCE = 6  # This is a Bayes factor of 20.

_THRESHOLDS = 0.1 * 1.5 ** np.arange(80)  # for w; the first keeps nearly every effect
# The path ends when two fits in a row trail the best by the BIC's penalty for this many effects.
_HOPELESS_EFFECTS = 4
_MOVES_TRIED = 6  # The local search ends if this many of the most promising moves all fail.

# A refit starts with a noise variance of at least this share of the other variances' sum, because
# one that starts near zero stays there.
_MIN_START_NOISE = 1e-4
_VANISHED_NOISE = 1e4  # A noise variance within this factor of its lower bound has vanished.
_MAX_RESIDUAL_RATIO = 1e8  # of the squared residuals to the noise variance, before digits run out


class _ScoredModel(NamedTuple):
    """A model's extended BIC, and all the parameters, with zeros for those that it leaves out."""

    score: float
    theta: Array


def _mask(design: MixedDesign, theta: Array) -> Array:
    """Return the model that has the nonzero parameters, and those that are not optional."""
    return (theta != 0) | ~design.optional


def _refit(
    design: MixedDesign, kept: Array, theta: Array, tol: float, prior: float
) -> tuple[LikelihoodFit, Array]:
    """Fit the parameters in a mask, from `theta`. Return that fit, and all the parameters."""
    likelihood = design.likelihood.restricted(kept, prior)
    bounds = ParameterBounds(design.bounds.lower[kept], design.bounds.upper[kept])
    start = theta[kept]
    random_variances, noise_variance = start[likelihood.fixed.size : -1], start[-1]
    noise_variance = max(noise_variance, _MIN_START_NOISE * random_variances.sum())
    start[-1] = min(noise_variance, bounds.upper[-1])
    fit = minimize(likelihood, likelihood.at(start), bounds, tol)
    fitted = np.zeros(theta.size)
    fitted[kept] = fit.point.theta
    return fit, fitted


def _conversions(design: MixedDesign, point: LikelihoodPoint) -> Iterator[Array]:
    """Yield masks in which a column's variance gives way to the fixed effect that it lacks.

    A variance can stand in for a large fixed effect. The quadratic model cannot see the gain from
    undoing that, because the same variance makes the fixed effect look uncertain.
    """
    kept = _mask(design, point.theta)
    varying = design.columns[kept & design.optional & ~design.is_fixed]
    for place in np.flatnonzero(~kept & design.is_fixed & np.isin(design.columns, varying)):
        yield kept ^ ((design.columns == design.columns[place]) & is_movable(design))


def _single_moves(design: MixedDesign, point: LikelihoodPoint) -> Iterator[Array]:
    """Yield the masks that are one addition, drop or swap away, the most promising first."""
    kept = _mask(design, point.theta)
    candidates = design.optional & is_movable(design)
    leaving, entering = np.flatnonzero(candidates & kept), np.flatnonzero(candidates & ~kept)
    changes = predicted_changes(design, point, leaving, entering)
    changes[0, 0] = np.inf  # This entry is no move at all.
    for support in ranked_neighbours(
        np.flatnonzero(kept), [None, *leaving], [None, *entering], changes, _MAX_PREDICTED_LOSS
    ):
        moved = np.zeros_like(kept)
        moved[support] = True
        yield moved


class _EffectSearch:
    """The searches on one design. They share their fits, so that no model is fitted twice."""

    def __init__(self, design: MixedDesign) -> None:
        self._design = design
        self._fits: dict[bytes, _ScoredModel] = {}

    def scored(self, kept: Array, start: Array) -> _ScoredModel:
        """Return the fit of a mask from `start`. A model too large to judge scores infinity."""
        design, key = self._design, kept.tobytes()
        if not is_small_enough(design, kept):
            return _ScoredModel(math.inf, start)
        if key not in self._fits:
            fit, theta = _refit(design, kept, start, _COMPARISON_TOL, design.likelihood.prior)
            self._fits[key] = _ScoredModel(extended_bic(design, fit.point, kept), theta)
        return self._fits[key]

    def best_on_path(self, relaxation: Relaxation) -> _ScoredModel:
        """Return the best model on a path of rising thresholds, or its limit if that is better.

        The limit has only the parameters that no alpha drops.
        """
        point = relaxation.start
        margin = _HOPELESS_EFFECTS * math.log(self._design.likelihood.count)

        def evaluate(threshold: float) -> tuple[Array, _ScoredModel]:
            nonlocal point  # Each relaxed fit starts from the one before.
            fit, kept = relaxation.solve(relaxation.alpha_for(threshold), point, PROPOSAL_TOL)
            point = fit.point
            return kept, self.scored(kept, point.theta)

        def stop(trials: list[tuple[Array, _ScoredModel]]) -> bool:
            scores = [model.score for _, model in trials]
            kept, _ = trials[-1]
            return min(scores[-2:]) > min(scores) + margin or not (kept & ~relaxation.free).any()

        models = [model for _, model in lam_search.walk(_THRESHOLDS, evaluate, stop)]
        smallest = self.scored(relaxation.free, self._design.start)
        return min([smallest, *models], key=lambda model: model.score)

    def _neighbours(self, best: _ScoredModel) -> Iterator[Array]:
        point = self._design.likelihood.at(best.theta)
        promising = islice(_single_moves(self._design, point), _MOVES_TRIED)
        return chain(_conversions(self._design, point), promising)

    def _fit_if_better(self, best: _ScoredModel, kept: Array) -> _ScoredModel | None:
        model = self.scored(kept, best.theta)
        return model if model.score < best.score - _MIN_IMPROVEMENT else None

    def improved(self, start: _ScoredModel) -> _ScoredModel:
        """Return the local minimum that single moves reach from a model."""
        return LocalSearch(start, self._fit_if_better).descend(self._neighbours)


def _with_better_origin(design: MixedDesign, best: _ScoredModel) -> tuple[MixedDesign, Array]:
    """Return the design and parameters, with random slopes about the means if those fit better.

    A slope is uncorrelated with the intercept at its column's zero. Far from that zero it looks
    like a second intercept, and may be lost. So we go on with the search on centred columns.
    """
    if not design.off_centre.any():
        return design, best.theta
    centred = design.centred()
    search = _EffectSearch(centred)
    kept = _mask(design, best.theta)
    other = search.improved(search.scored(kept, centred.start))
    slopes = design.off_centre & (kept | (other.theta != 0))
    # A change in the chosen effects matters at any gain. Otherwise the gain must be clear.
    margin = _MIN_IMPROVEMENT if (slopes & ~kept).any() else _STRONG_EVIDENCE
    if slopes.any() and other.score < best.score - margin:
        return centred, other.theta
    return design, best.theta


def _best_parameters(design: MixedDesign, R: Penalty) -> tuple[MixedDesign, Array]:
    """Return the parameters with the least criterion that the search finds, and their design."""
    search = _EffectSearch(design)
    best = search.best_on_path(Relaxation(design, R))
    if not (R.selects_entries or (R.positive and not R.tells_entries_apart)):
        return design, best.theta  # Single moves would undo what weights or groups ask for.
    starts = [best]
    if not is_small_enough(design, design.optional):
        # The path began from a fit that is mostly noise, so forward selection gets a turn too.
        starts.append(search.scored(~design.optional, design.start))
    best = min(map(search.improved, starts), key=lambda model: model.score)
    return _with_better_origin(design, best)


def _warn_of_an_unreliable_fit(
    design: MixedDesign, point: LikelihoodPoint, converged: bool
) -> None:
    noise_variance = point.theta[-1]
    advice = "allow fewer effects by random or alpha"
    if is_movable(design)[-1]:  # The noise variance is estimated, not given.
        advice += ", or give variance"
    # If the residuals dwarf the noise variance, this is their mean square over that variance.
    ratio = -2 * noise_variance * point.gradient[-1] / design.likelihood.count
    if design.likelihood.prior and noise_variance < _VANISHED_NOISE * design.bounds.lower[-1]:
        warn(f"the effects can fit every row exactly, so the noise is unknown; {advice}")
    elif ratio > _MAX_RESIDUAL_RATIO:
        warn(f"the squared residuals are {ratio:.0e} times variance, so rounding hides the fit")
    elif not converged:
        warn(f"the likelihood's maximum was not reached; {advice}")


def effects(design: MixedDesign, R: Penalty, alpha: float | None) -> Effects:
    """Return the maximum-likelihood fit of the effects that ``alpha R`` keeps.

    If `alpha` is None, the extended BIC chooses them. If it is zero, all are kept. A constraint
    such as `TopK` chooses them whatever `alpha` is.
    """
    converged = True
    if alpha or R.is_constraint:
        relaxation = Relaxation(design, R)
        relaxed, kept = relaxation.solve(alpha or 1.0, relaxation.start, _RELAXED_TOL)
        theta, converged = relaxed.point.theta, relaxed.converged
    elif alpha is None:
        design, theta = _best_parameters(design, R)
        kept = _mask(design, theta)
    else:
        theta = design.start
        kept = np.ones(theta.size, bool)
    kept = design.independent(kept)
    fit, theta = _refit(design, kept, theta, _FINAL_TOL, prior=0.0)
    _warn_of_an_unreliable_fit(design, fit.point, converged and fit.converged)
    return design.effects(theta, kept, fit.point.scores)
