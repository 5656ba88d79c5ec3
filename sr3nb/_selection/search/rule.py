"""The rule that chooses a model from the candidates' held-out errors.

On few rows a refit often wins the folds by luck, and then predicts worse than the shrunk w. So the
default rule, "capped", first hedges: a candidate that does not beat the best shrunk fit by the
standard error of their gap has half of that standard error added to its error. It then takes the
sparsest candidate that is close to the leader: behind by at most two standard errors of their gap,
and by at most `CAP` of the error at the largest alpha. On the default grid that is the error of the
empty model, so for least squares the cap is 0.005 of R^2.

The blends of w and its refit are those of the relaxed lasso (Hastie, Tibshirani and Tibshirani,
Statistical Science 35, 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
RULES = ("capped", "1se", "min")

CAP = 0.005  # The most that "capped" gives up for a sparser model, as a share of the unit.
_HEDGE = 0.5  # In standard errors. With 1 the models predict as well, and are a tenth larger.
_CLOSE = 2  # In standard errors. With many rows this, and not the cap, limits what is given up.
# Errors count as equal within these shares of the least error and of the unit.
_ROUNDING, _UNIT_ROUNDING = 1e-7, 1e-14


class Scores(NamedTuple):
    """What the rule knows of the candidates. Each array has an entry for each, in the grid's order.

    Attributes
    ----------
    errors, sizes : ndarray
        The mean held-out error, and the mean number of nonzeros.
    is_shrunk, is_subset : ndarray of bool
        Whether a candidate is w itself, and whether it is the subset.
    unit : float
        The scale of the errors: that at the largest alpha, or for a score the gain over it.
    gap_se : callable
        Given one candidate's index, returns the standard error of each one's gap to it. It is
        infinite where nothing is known of it.
    fold_se : ndarray
        The standard error of each mean error, from its spread over the folds.
    """

    errors: Array
    sizes: Array
    is_shrunk: Array
    is_subset: Array
    unit: float
    gap_se: Callable[[int], Array]
    fold_se: Array


def rounding(least: float, unit: float) -> float:
    """Return the difference below which two errors near the least count as equal."""
    return _ROUNDING * abs(least) + _UNIT_ROUNDING * unit


def _hedged(scores: Scores) -> Array:
    """Return the errors, raised for the candidates whose lead over w could be luck."""
    errors = scores.errors
    if not scores.is_shrunk.any():
        return errors
    reference = int(np.where(scores.is_shrunk, errors, np.inf).argmin())
    doubts = np.nan_to_num(scores.gap_se(reference), posinf=0)
    return np.where(errors + doubts < errors[reference], errors, errors + _HEDGE * doubts)


def choose(rule: str, scores: Scores) -> int:
    """Return the index of the sparsest candidate that the rule cannot tell from the leader.

    Of equally sparse candidates the subset is taken, or else the one of least error. Among exact
    ties the middle one is taken: along a path, it is the likeliest to keep its support on all rows.
    """
    errors = _hedged(scores) if rule == "capped" else scores.errors
    leader = int(errors.argmin())
    allowance: Array | float = 0.0
    if rule == "capped":
        allowance = np.minimum(_CLOSE * scores.gap_se(leader), CAP * scores.unit)
    elif rule == "1se":
        allowance = scores.fold_se[leader]
    equal = rounding(errors[leader], scores.unit)

    sizes = np.where(errors <= errors[leader] + allowance + equal, scores.sizes, np.inf)
    sparsest = np.isclose(sizes, sizes.min(), rtol=1e-9, atol=0)
    if (sparsest & scores.is_subset).any():
        return int(scores.is_subset.argmax())
    tied = np.flatnonzero(sparsest & (errors <= errors[sparsest].min() + equal))
    # Every blend of an empty w is the same model, which is best called w.
    if scores.is_shrunk[tied].any():
        tied = tied[scores.is_shrunk[tied]]
    return int(tied[tied.size // 2])
