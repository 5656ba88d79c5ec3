"""The information criteria, and the rules that pick a point of a path without held-out data.

A criterion is a deviance plus a penalty. For k of p candidate columns and m rows, the penalty is

    AIC             2 k
    BIC             k log m
    extended BIC    k log m + 2 log C(p, k)        (Chen and Chen, 2008, with gamma = 1)

The last term pays for the search: without it, the best of many useless columns passes the BIC by
chance. Paths use these formulas as they stand. The other users depart from them on purpose:

    a subset search    multiplies the extended BIC's penalty by `wide_inflation`
    a mixed model      gives each parameter its own sample size (`parameter_penalties`), caps the
                       search term (`search_penalty`), and applies `variance_inflation`
    dynamics           tests one term at a time, against `one_column_penalty`
"""

import bisect
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._losses.base import Loss
from .._runtime.warnings import held_back, warn
from .._solvers.task import Task
from ..result import Path, Result

NAMES = ("ebic", "bic", "aic")
MAX_SHARE_OF_ROWS = 0.5  # Larger models are not judged: near an exact fit, any criterion falls.
AIC_PENALTY: float = 2  # for each parameter
_MAX_EXPONENT = 700  # The exponential of a larger number may overflow.
_REFIT_ROUNDING = 1e-24  # A refit with this share of the sparsest point's rss is exact.
_CHI_SQUARED_DEVIATIONS = 3  # An rss this far above its mean can still be noise.
# Integer weights with a mean above this draw a warning. If they are not counts, a useless column
# lowers the deviance by about the mean weight, and the BIC's penalty for it is about 10.
_MANY_REPEATS = 10

# Penalties.


def _log_binomial(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(max(n - k, 0) + 1)


def search_penalty(count: int, candidates: int, *, monotone: bool = False) -> float:
    """Return the extended BIC's term ``2 log C(candidates, count)``.

    The term falls again beyond half of the candidates, which rewards a further parameter. With
    `monotone` it is held at its peak instead.
    """
    if monotone:
        count = min(max(count, 0), candidates // 2)
    return 2 * _log_binomial(candidates, count)


@functools.lru_cache(4096)  # A subset search asks for the same few sizes thousands of times.
def penalty(name: str, count: int, candidates: int, rows: float, targets: int = 1) -> float:
    """Return a criterion's penalty for `count` columns, each with a coefficient for each target."""
    per_parameter = AIC_PENALTY if name == "aic" else math.log(rows)
    search = search_penalty(count, candidates) if name == "ebic" else 0
    return count * targets * per_parameter + search


def one_column_penalty(candidates: int, rows: float) -> float:
    """Return ``log m + 2 log p``, the extended BIC's penalty for the first column.

    No later column adds more, so this is a cautious threshold for testing one column at a time.
    """
    return penalty("ebic", 1, candidates, rows)


def parameter_penalties(sample_sizes: np.ndarray, inflation: np.ndarray | float) -> np.ndarray:
    """Return the BIC's penalty ``inflation * log n_j`` for each effective sample size n_j.

    For a very small sample that would be laxer than the AIC, so the AIC's penalty is the minimum.
    """
    return np.maximum(inflation * np.log(sample_sizes), AIC_PENALTY)


def wide_inflation(count: int, candidates: int, rows: float) -> float:
    """Return a factor for the penalty: 1 if p <= m, rising to ``m / (m - k)`` as p grows.

    A useless column's chance gain grows as the residual degrees of freedom shrink. With many more
    columns than rows, it would outrun the penalty, and a search would go on to its largest size.
    """
    wideness = max(1 - rows / max(candidates, 1), 0)
    return 1 + wideness * count / max(rows - count, 1)


def variance_inflation(count: int, rows: float) -> float:
    """Return ``m / (m - k)``, up to 2, as a factor for the penalty.

    Maximum likelihood underestimates the variances by this factor when it fits k fixed effects,
    and so overstates every gain.
    """
    return rows / max(rows - count, (1 - MAX_SHARE_OF_ROWS) * rows)


class GaussianDeviance:
    """The deviance of a least-squares fit, up to a constant, as a function of its `rss`.

    It is ``rss / variance`` if the noise's variance is known, and ``observations * log(rss)``
    otherwise. Below `rounding`, sums of squares are not told apart.
    """

    def __init__(self, observations: float, rounding: float, variance: float | None = None) -> None:
        self._observations = observations
        self._floor = max(rounding, sys.float_info.min)  # keeps the logarithm finite if b is zero
        self._variance = variance

    def of(self, rss: float) -> float:
        if self._variance is not None:
            return rss / self._variance
        return self._observations * math.log(max(rss, self._floor))

    def of_each(self, rss: np.ndarray) -> np.ndarray:
        """Return `of` for each entry of an array."""
        if self._variance is not None:
            return rss / self._variance
        return self._observations * np.log(np.maximum(rss, self._floor))

    def rss_after(self, rss: float, rise: float) -> float:
        """Return the sum of squares whose deviance exceeds that of `rss` by `rise`."""
        if self._variance is not None:
            return rss + rise * self._variance
        growth = math.exp(min(rise / self._observations, _MAX_EXPONENT))
        return (max(rss, 0) + self._floor) * growth - self._floor


def warn_of_many_repeats(loss: Loss) -> None:
    """Warn if integer weights, which are read as counts of repeated rows, are large.

    A survey's weights are often integers too, and nothing in the data tells them from counts.
    """
    rows = np.count_nonzero(loss.data.all_weights)
    if loss.observations > _MANY_REPEATS * rows:
        warn(
            f"sample_weight holds whole numbers, so the criterion counts these {rows:,} rows as "
            f"{loss.observations:,.0f} and admits many columns; if the weights do not count "
            "repeated rows, divide them by their mean",
            UserWarning,
        )


# The objective of a subset search.


class SubsetScore(NamedTuple):
    """A subset's score. Scores are ordered as tuples, and the lower is the better.

    `size_error` is the distance from the required size, if there is one. It comes first, so a set
    of the wrong size counts only until one nearer to the right size is found.
    """

    size_error: float
    value: float

    def beats(self, other: "SubsetScore", margin: float) -> bool:
        """Return whether this score is better than the other by more than `margin`."""
        return self < (other.size_error, other.value - margin)


class SubsetCriterion:
    """The objective of a subset search: a criterion, or the deviance alone at a `required_size`.

    Of the `columns`, a number `kept` are always in the set. They count towards its size, but they
    are not candidates and add no penalty. `events` is as in `GLMLoss.events`.

    Attributes
    ----------
    max_size : int
        The size of the largest set that may be chosen.
    """

    def __init__(
        self,
        name: str,
        required_size: int | None,
        *,
        rows: float,
        targets: int,
        columns: int,
        kept: int,
        events: float = math.inf,
    ) -> None:
        self.required_size = required_size
        self.observations = rows * targets
        self._name = name
        self._rows, self._targets, self._events = rows, targets, events
        self._kept = kept
        self._candidates = columns - kept
        self.max_size = kept + self._max_count() if required_size is None else required_size

    def _max_count(self) -> int:
        """Return the most candidates whose fit can still be judged.

        Near an exact fit any criterion falls, and the more sets there are, the sooner one of them
        fits by chance. So the log of their number must not exceed the number of observations.
        A few columns can single out a few events just as exactly, and the intercept takes one.
        """
        informative = min(self._rows, self._events - 1)
        most = max(min(self._candidates, int(MAX_SHARE_OF_ROWS * informative) - self._kept), 0)
        # The number of sets rises with their size up to half of the candidates, so it is sorted.
        counts = range(1, min(most, self._candidates // 2) + 1)
        log_sets = functools.partial(_log_binomial, self._candidates)
        allowed = bisect.bisect_right(counts, self.observations, key=log_sets)
        return allowed if allowed < len(counts) else most

    def penalty(self, size: int) -> float:
        count = max(size - self._kept, 0)
        plain = penalty(self._name, count, self._candidates, self._rows, self._targets)
        if self._name != "ebic":
            return plain
        return plain * wide_inflation(count, self._candidates, self._rows)

    def penalty_of_adding(self, size: int) -> float:
        """Return the rise in the penalty when a set of this size gains a column."""
        return self.penalty(size + 1) - self.penalty(size)

    def score(self, size: int, deviance: float) -> SubsetScore:
        if self.required_size is None:
            return SubsetScore(0, deviance + self.penalty(size))
        return SubsetScore(abs(self.required_size - size), deviance)


# Rules that pick a point of a path. Each nonzero of w counts as one parameter.

# For a result, this returns the task on the rows that trimming kept, and the refit's x.
Refit = Callable[[Result], tuple[Task, np.ndarray]]


class _RefitDeviance(NamedTuple):
    """A point of a path, with the deviance of its refit and its `GLMLoss.criterion_unit`."""

    result: Result
    deviance: float
    unit: float


def _nonzeros(result: Result) -> int:
    return int(np.count_nonzero(result.w))


def _sparsest_first(path: Path) -> list[Result]:
    return sorted(path, key=lambda result: (_nonzeros(result), -result.lam))


def _distinct_supports(path: Path, max_count: float = math.inf) -> Iterator[Result]:
    """Yield the sparsest point, then each change of support with at most `max_count` entries."""
    previous, *others = _sparsest_first(path)
    yield previous
    for result in others:
        if _nonzeros(result) > max_count:
            return
        if (result.support != previous.support).any():
            yield result
        previous = result


def _untrimmed_rows(task: Task) -> float:
    """Return the number of observations of each target that trimming leaves."""
    return task.loss.observations * (1 - task.trim / task.loss.data.total_weight)


def _refit_rss(task: Task, refit: Refit, result: Result) -> float:
    """Return the refit's residual sum of squares, for weights that sum to the observations."""
    trimmed, x = refit(result)
    return 2 * trimmed.loss.value_at(x) * task.loss.observations / task.loss.data.total_weight


def _refit_deviance(refit: Refit, result: Result) -> _RefitDeviance:
    with held_back():  # A support that separates the classes has no finite fit.
        trimmed, x = refit(result)
    loss = trimmed.loss.glm
    parameters = np.count_nonzero(x) // len(x)
    deviance = 2 * loss.value_at(x)
    return _RefitDeviance(result, deviance, loss.criterion_unit(loss.fitted(x), parameters))


def by_count(path: Path, wanted: int) -> Result:
    """Return the point whose number of nonzeros is nearest to `wanted`; the sparser in a tie."""
    return min(_sparsest_first(path), key=lambda result: abs(_nonzeros(result) - wanted))


def by_noise(path: Path, task: Task, refit: Refit, noise: float) -> Result:
    """Return the sparsest point whose refit's rss is consistent with the standard deviation given.

    This is the discrepancy principle. For the true support, ``rss / noise^2`` is chi-squared.
    """
    observations = (_untrimmed_rows(task) - task.loss.data.fit_intercept) * task.targets
    rejected = []
    for result in _distinct_supports(path):
        rss = _refit_rss(task, refit, result)
        freedom = max(observations - _nonzeros(result), 1)
        if rss <= noise**2 * (freedom + _CHI_SQUARED_DEVIATIONS * math.sqrt(2 * freedom)):
            return result
        rejected.append((rss, result))
    warn("no point of the path fits to within the noise; use smaller lams, or check noise")
    return min(rejected, key=lambda pair: pair[0])[1]


def _by_scaled_deviance(fits: list[_RefitDeviance], penalties: np.ndarray) -> Result:
    """Return the point with the least ``deviance / unit + penalty``.

    The unit is `GLMLoss.criterion_unit`. We alternate between selecting a fit with the current unit
    and taking the unit of the selected fit.
    """
    deviances = np.array([fit.deviance for fit in fits])
    unit = float(np.median([fit.unit for fit in fits]))
    for _ in fits:  # More turns than fits would be a cycle.
        best = fits[_first_least(deviances / unit + penalties)]
        if best.unit == unit:
            break
        unit = best.unit
    return best.result


def _first_least(scores: np.ndarray) -> int:
    """Return the index of the least score. A NaN wins only if it is first, unlike in argmin."""
    return min(range(scores.size), key=scores.__getitem__)


def by_criterion(path: Path, task: Task, refit: Refit, name: str) -> Result:
    """Return the point whose refit has the least criterion."""
    warn_of_many_repeats(task.loss)
    observations = _untrimmed_rows(task) * (1 if task.loss.has_classes else task.targets)
    results = list(_distinct_supports(path, MAX_SHARE_OF_ROWS * observations))
    penalties = np.array([penalty(name, _nonzeros(r), r.w.size, observations) for r in results])
    if task.loss.glm is not None:
        return _by_scaled_deviance([_refit_deviance(refit, r) for r in results], penalties)
    rss = np.array([_refit_rss(task, refit, result) for result in results])
    deviances = GaussianDeviance(observations, _REFIT_ROUNDING * rss[0]).of_each(rss)
    return results[_first_least(deviances + penalties)]
