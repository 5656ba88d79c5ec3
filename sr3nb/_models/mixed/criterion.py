"""The extended BIC of a mixed model, and its predicted change under a single move.

The model has k of p candidate fixed effects, and r of q candidate variances. Its criterion is

    -2 log L + (the sum of log n_j over the chosen effects) + 2 log C(p, k) + 2 log C(q, r)

where n_j is an effect's effective sample size. The binomial terms and the fixed effects' log n_j
are multiplied by `criteria.variance_inflation`. The formulas are those of `_selection.criteria`;
this module supplies the counts and the sample sizes.

The parameters theta are the fixed effects, the random effects' variances, and last the noise's
variance. A model is a mask over them. The intercepts and the noise are in every model: they are not
`design.optional`, add no penalty, and do not count in k or r.
"""

import numpy as np

from ..._linalg.move_gains import move_gains
from ..._selection import criteria
from .design import DEPENDENCE_TOL, MixedDesign
from .likelihood import Array, LikelihoodPoint

# A parameter can enter only if the model leaves this share of its information unexplained. The
# ridge in `_deviance_changes` leaves even an exact copy about `DEPENDENCE_TOL`, so this is larger.
_MIN_UNEXPLAINED = 100 * DEPENDENCE_TOL
# A swap is considered only if the drop raises the newcomer's gain by this much in the deviance.
# Otherwise the two effects are unrelated, and the drop and the addition can be judged separately.
_MIN_SWAP_SYNERGY = 1


def is_movable(design: MixedDesign) -> Array:
    """Return a mask of the parameters that their bounds do not hold at one value."""
    return design.bounds.lower < design.bounds.upper


def _counts(design: MixedDesign, kept: Array) -> tuple[int, int]:
    """Return the numbers of optional fixed effects and of optional variances in a mask."""
    is_fixed = design.is_fixed[kept & design.optional]
    return int(is_fixed.sum()), int((~is_fixed).sum())


def is_small_enough(design: MixedDesign, kept: Array) -> bool:
    """Return whether the model has few enough fixed effects for a criterion to judge it."""
    return _counts(design, kept)[0] <= criteria.MAX_SHARE_OF_ROWS * design.likelihood.count


def _search_penalty(design: MixedDesign, fixed: int, random: int) -> float:
    """Return ``2 log C(p, k) + 2 log C(q, r)`` for k `fixed` effects and r `random` ones."""
    p, q = _counts(design, is_movable(design))
    return criteria.search_penalty(fixed, p, monotone=True) + criteria.search_penalty(
        random, q, monotone=True
    )


def _fixed_sample_sizes(design: MixedDesign, point: LikelihoodPoint, kept: Array) -> Array:
    """Return n_j for each fixed effect of `point`, which has the parameters in the mask `kept`.

    n_j is the effect's information times a typical variance. That is the number of rows if nothing
    is random, and about the number of groups if the effect varies by group, but never fewer.
    """
    n_fixed = np.count_nonzero(kept & design.is_fixed)
    fisher = point.expected  # the expected information
    information = fisher.diagonal()[:n_fixed]
    has_intercept = n_fixed > 0 and not design.optional[0]  # It is the first parameter.
    if has_intercept:  # Take out the intercept's share, which comes from the column's mean.
        information = information - fisher[0, :n_fixed] ** 2 / information[0]
    # The design scales columns to unit mean square. `spreads` converts to unit variance.
    information = information / design.spreads[kept][:n_fixed] ** 2

    variances = point.theta[n_fixed:]
    noise_variance = variances[-1]
    positive = np.sort(variances[variances > 0])
    lower_median = positive[(positive.size - 1) // 2]
    n_groups = len(point.scores)  # which has a row for each group
    return np.maximum(information * max(lower_median, noise_variance), n_groups)


def _parameter_penalties(design: MixedDesign, point: LikelihoodPoint, kept: Array) -> Array:
    """Return the penalty for including each parameter of `point`. A variance's n_j is the rows."""
    rows = design.likelihood.count
    fixed_sizes = _fixed_sample_sizes(design, point, kept)
    n_fixed = fixed_sizes.size
    sample_sizes = np.full(point.theta.size, float(rows))
    sample_sizes[:n_fixed] = fixed_sizes
    # This inflation counts the intercept, which uses up a row like any other fixed effect. That of
    # the search penalty counts only k, the effects that were searched for.
    inflation = np.ones(point.theta.size)
    nonzero_fixed = int(np.count_nonzero(point.theta[:n_fixed]))
    inflation[:n_fixed] = criteria.variance_inflation(nonzero_fixed, rows)
    return criteria.parameter_penalties(sample_sizes, inflation) * design.optional[kept]


def extended_bic(design: MixedDesign, point: LikelihoodPoint, kept: Array) -> float:
    """Return the criterion at `point`, the fit of the mask `kept`. A zero effect adds nothing."""
    is_nonzero = point.theta != 0
    chosen = kept.copy()
    chosen[kept] = is_nonzero
    fixed, random = _counts(design, chosen)
    inflation = criteria.variance_inflation(fixed, design.likelihood.count)
    search = _search_penalty(design, fixed, random) * inflation
    return 2 * point.value + float(_parameter_penalties(design, point, kept) @ is_nonzero + search)


def _penalty_changes(
    design: MixedDesign, point: LikelihoodPoint, leaving: Array, entering: Array
) -> Array:
    """Return the change in the penalty, laid out as in `predicted_changes`."""

    def net_change(values: Array) -> Array:
        return np.append(0, values[entering]) - np.append(0, values[leaving])[:, None]

    # A move changes each count by -1, 0 or 1, so nine values of the search penalty cover them all.
    fixed, random = _counts(design, point.theta != 0)
    steps = -1, 0, 1
    nearby = np.array(
        [[_search_penalty(design, fixed + i, random + j) for j in steps] for i in steps]
    )
    search = nearby[1 + net_change(design.is_fixed), 1 + net_change(~design.is_fixed)]
    inflation = criteria.variance_inflation(fixed, design.likelihood.count)
    penalties = _parameter_penalties(design, point, np.ones(point.theta.size, bool))
    return net_change(penalties) + (search - search[0, 0]) * inflation


def _deviance_changes(
    design: MixedDesign, point: LikelihoodPoint, leaving: Array, entering: Array
) -> Array:
    """Return the change in -2 log L under Fisher's information, as in `predicted_changes`."""
    refitted = np.flatnonzero(is_movable(design) & (point.theta != 0))
    scale = point.expected.diagonal() ** -0.5
    fisher = point.expected * np.outer(scale, scale)
    gains = move_gains(
        K=np.linalg.inv(
            fisher[np.ix_(refitted, refitted)] + DEPENDENCE_TOL * np.eye(refitted.size)
        ),
        beta=(point.theta / scale)[None, refitted],
        cross=fisher[np.ix_(refitted, entering)],
        r=-(point.gradient * scale)[None, entering],
        min_unexplained=_MIN_UNEXPLAINED,
        nonnegative=design.bounds.lower[entering] == 0,
    )
    is_related = gains.add_after_drop >= gains.add + _MIN_SWAP_SYNERGY
    places = np.searchsorted(refitted, leaving)
    changes = np.zeros((1 + leaving.size, 1 + entering.size))
    changes[0, 1:] = -gains.add
    changes[1:, 0] = gains.drop[places]
    changes[1:, 1:] = np.where(is_related, gains.swap_changes, np.inf)[places]
    return changes


def predicted_changes(
    design: MixedDesign, point: LikelihoodPoint, leaving: Array, entering: Array
) -> Array:
    """Return the predicted change in the criterion for each move from `point`.

    The point has every parameter, with zeros for those outside the model. Row i + 1 drops the
    parameter ``leaving[i]``, and column j + 1 adds ``entering[j]``. Row 0 drops nothing and column
    0 adds nothing. A swap that is not worth considering has an infinite change.
    """
    moves = design, point, leaving, entering
    return _deviance_changes(*moves) + _penalty_changes(*moves)
