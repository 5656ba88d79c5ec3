"""Best subset selection for least squares: SR3 proposes the columns, and exact moves decide.

The dense x of a loose `L1` solve ranks the columns better than forward selection does, but a
threshold on it keeps the wrong one of two correlated columns. So the search takes the leading
columns and drops the weakest one at a time, swapping at each size until no swap helps. Forward and
backward passes from the best set follow, until no single move improves it.

If the columns are many, all this happens within a working set. Every other column is then tried
against the result, and those that would improve it join the working set.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._linalg.gram_rows import GramRows, column_lengths
from .._linalg.move_gains import move_gains
from .._linalg.sweep import INDEPENDENT, RESOLVED, SweptFit
from .._losses.base import LinearSystem
from .._penalties.base import Penalty
from .._runtime import lapack
from .._solvers import refit
from .._solvers.local_search import LocalSearch
from .._solvers.task import Task
from . import outliers
from .criteria import GaussianDeviance, SubsetCriterion, SubsetScore, warn_of_many_repeats
from .proposals import Proposal, loose_solutions, ranking
from .whitening import TargetWhitening

Array = np.ndarray

# The working set starts with about this many columns, if A has more than twice as many. This is a
# heuristic and not a cost: another value can lead the search to another local minimum.
WORKING_SET_COLUMNS = 500
_VERY_WIDE = 20  # If A has this many working sets of columns, the working set is doubled.

_HEADROOM = 20  # A backward pass starts this many columns beyond twice the best size so far.
_ALWAYS_SWAP_UP_TO = 60  # columns, where swaps are cheap; a larger set must be near the best score
_NEAR_THE_BEST = 0.2  # "Near" is within this times ``penalty / sqrt(size)``.
_PATIENCE = 5  # A forward pass tries this many sizes past the best one.

# Differences in the criterion.
ALTERNATIVE_COST = 2.0  # A column that can replace another at a smaller cost is an alternative.
_MIN_IMPROVEMENT = 1e-6  # A smaller gain is rounding error.
_SAME_SCORE = 1e-3  # Scores from separate computations agree if they are this close.

_DROP_ROUNDING = 1e-11  # The relative error allowed for in the rise from dropping a column.
# The sweep operator of `SweptFit` cannot resolve gains far below the target's squared norm. So if
# the rss is below `_REFINE_BELOW` times that, the residual is searched again as a new target. An
# rss below `_EXACT_BELOW` times ||b||^2 is rounding error, and ends the search.
_REFINE_BELOW, _EXACT_BELOW = 1e-8, 1e-26
_MAX_SEARCHES = 3  # on successive residuals; the two shares above leave room for no more
_WHITENING_ROUNDS = 3  # of estimating the noise's covariance and selecting with it


class FoundSubset(NamedTuple):
    """The chosen columns and their fit, where `x` has a row for each target.

    `alternatives` lists, for each chosen column, those that could replace it at little cost.
    """

    x: Array
    intercept: Array
    columns: Array
    alternatives: dict[int, Array]


class _ScoredSet(NamedTuple):
    columns: Array
    score: SubsetScore


class _MovesInStrip(NamedTuple):
    """The rss after each column in a slice `strip` of A is added to a set, or swapped into it.

    `swapped` has a row for each column that could leave. The set's own columns have infinite rss.
    """

    strip: slice
    added: Array
    swapped: Array


def backward_start(size: int) -> int:
    """Return how many leading columns a backward pass starts from, given the best size so far."""
    return 2 * size + _HEADROOM


class SubsetSearch:
    """A search for the columns of A that explain b best, and that include those `kept`.

    `lengths` are the columns' norms, and `variance` is the noise's, if it is known. A `SweptFit`
    numbers the columns within the working set; everywhere else they have their numbers in A.
    """

    def __init__(
        self,
        system: LinearSystem,
        lengths: Array,
        kept: Array,
        criterion: SubsetCriterion,
        variance: float | None = None,
    ) -> None:
        A, b = system
        self._kept = kept
        self._criterion = criterion
        self._gram = GramRows(A, lengths)
        self._correlation = A.adjoint(b) / np.where(lengths > 0, lengths, np.inf)
        self._null_rss = vectors.dot(b, b)
        rounding = 10 * RESOLVED * self._null_rss  # a digit above what the sweeps resolve
        self._deviance = GaussianDeviance(criterion.observations, rounding, variance)
        self._working_set = np.arange(lengths.size)
        self._working_gram = self._gram
        unscored = _ScoredSet(np.empty(0, np.int64), SubsetScore(math.inf, math.inf))
        self._search = LocalSearch(unscored, self._swap_and_compare)

    @property
    def columns(self) -> Array:
        """The best set so far."""
        return self._search.best.columns

    def _set_working_set(self, columns: Array) -> None:
        self._working_set = np.union1d(np.union1d(columns, self._kept), self.columns)
        is_whole = self._working_set.size == self._gram.diagonal.size
        self._working_gram = self._gram if is_whole else self._gram.among(self._working_set)

    def _fit(self, columns: Array) -> SweptFit:
        """Return the fit on the kept columns, and on as many of these as are independent."""
        correlation = np.ascontiguousarray(self._correlation[:, self._working_set])
        kept = np.searchsorted(self._working_set, self._kept)
        fit = SweptFit(self._working_gram, correlation, self._null_rss, kept)
        fit.extend(np.searchsorted(self._working_set, columns))
        return fit

    def _score(self, size: int, rss: float) -> SubsetScore:
        score = self._criterion.score(size, self._deviance.of(rss))
        # A search ends short of the required size only when its columns span all the others. Such
        # sets fit equally well but for rounding error, so they are compared by size alone.
        return SubsetScore(score.size_error, 0.0) if score.size_error else score

    def _is_worth_swapping(self, best: _ScoredSet, fit: SweptFit) -> bool:
        criterion, size = self._criterion, fit.size
        if criterion.required_size is not None or size <= _ALWAYS_SWAP_UP_TO:
            return size <= 2 * criterion.max_size + _HEADROOM
        slack = _NEAR_THE_BEST * criterion.penalty(size) / size**0.5
        return self._score(size, fit.rss).value < best.score.value + slack

    def _swap_and_compare(self, best: _ScoredSet, fit: SweptFit) -> _ScoredSet | None:
        """Improve the fit in place by swaps, and return its set if that beats the best."""
        if self._is_worth_swapping(best, fit):
            fit.swap_while_it_helps()
        size = fit.size
        if size > self._criterion.max_size:
            return None
        if not self._score(size, fit.rss).beats(best.score, _MIN_IMPROVEMENT):
            return None
        score = self._score(size, fit.verified_rss())
        if not score.beats(best.score, _MIN_IMPROVEMENT):
            return None
        return _ScoredSet(self._working_set[fit.columns], score)

    def _additions(self, fit: SweptFit) -> Iterator[SweptFit]:
        """Grow the fit in place by its best column, and yield it at each size worth a trial."""
        while fit.size < self._criterion.max_size and fit.add_best():
            if self._criterion.required_size is None or fit.size <= _HEADROOM:
                yield fit

    def _forward_pass(self, fit: SweptFit) -> None:
        patience = _PATIENCE if self._criterion.required_size is None else math.inf
        self._search.try_neighbour(fit)
        self._search.descend(lambda _: self._additions(fit), patience=patience)
        self._search.try_neighbour(fit)

    def _backward_pass(self, fit: SweptFit) -> SubsetScore:
        """Drop the weakest column again and again, and return the best score on the way."""
        search, required_size = self._search, self._criterion.required_size
        scores = []
        while True:
            search.try_neighbour(fit)
            scores.append(self._score(fit.size, fit.rss))
            # No smaller set fits better, so none can win once the deviance alone loses.
            hopeless = (
                required_size is None and self._deviance.of(fit.rss) > search.best.score.value
            )
            if hopeless or fit.size <= max(fit.n_kept, required_size or 0):
                return min(scores)
            fit.drop_weakest()

    def _settle(self) -> None:
        """Make passes from the best set, until no move within the working set improves it."""
        before = None
        while self._search.best is not before:
            before = self._search.best
            fit = self._fit(before.columns)
            self._forward_pass(fit)
            if self._criterion.required_size is None:
                self._backward_pass(fit)

    def _scan(self, columns: Array) -> tuple[float, Iterator[_MovesInStrip]]:
        """Return the rss of a set in the working set, and its moves to every column of A."""
        places = np.searchsorted(self._working_set, columns)
        K = lapack.inv(self._working_gram.block(places)[:, places])
        beta = self._correlation[:, columns] @ K
        rss = self._null_rss - float((beta * self._correlation[:, columns]).sum())

        def moves(strip: slice, cross: Array) -> _MovesInStrip:
            r = self._correlation[:, strip] - beta @ cross
            diagonal = self._gram.diagonal[strip]
            gains = move_gains(K, beta, cross, r, min_unexplained=INDEPENDENT, diagonal=diagonal)
            added = rss - gains.add
            # The rounding error of a drop must not hide an exact copy of the dropped column.
            dropped = rss + (1 - _DROP_ROUNDING) * gains.drop
            swapped = np.subtract(dropped[:, None], gains.add_after_drop, out=gains.add_after_drop)
            inside = columns[(strip.start <= columns) & (columns < strip.stop)] - strip.start
            added[inside] = swapped[:, inside] = np.inf
            return _MovesInStrip(strip, added, swapped)

        return rss, (moves(strip, cross) for strip, cross in self._gram.scan(columns))

    def _promising_outsiders(self) -> Array:
        """Return the best columns outside the working set; none if none would improve the set."""
        criterion, size = self._criterion, self.columns.size
        may_leave = ~np.isin(self.columns, self._kept)[:, None]
        added, swapped = np.empty((2, self._gram.diagonal.size))
        rss, strips = self._scan(self.columns)
        for moves in strips:
            added[moves.strip] = moves.added
            swapped[moves.strip] = moves.swapped.min(axis=0, where=may_leave, initial=np.inf)

        if criterion.required_size is not None and size < criterion.required_size:
            scores, threshold = added.copy(), math.inf  # Any column is welcome.
        else:
            scores, threshold = self._deviance.of_each(swapped), self._deviance.of(rss)
            if size < criterion.max_size:
                after_adding = self._deviance.of_each(added) + criterion.penalty_of_adding(size)
                scores = np.minimum(scores, after_adding)
        scores[self._working_set] = math.inf
        if not scores.min() < threshold - _SAME_SCORE:
            return np.empty(0, np.int64)
        best = np.lexsort((added, scores))[: max(WORKING_SET_COLUMNS // 2, size)]
        return best[np.isfinite(scores[best])]

    def _leading_columns(self, order: Array) -> Array:
        """Return the first columns of a ranking, from which a backward pass starts."""
        limit = self._criterion.max_size
        if self._criterion.required_size:
            limit += _HEADROOM
        count = min(backward_start(self.columns.size), limit)
        return order[np.isin(order, self._working_set)][:count]

    def run(self, rankings: Iterable[Array], trusts_rankings: bool = False) -> Array:
        """Return the best set found. Each ranking lists all the columns, the likeliest first.

        The next ranking is drawn only if the pass from this one disagrees with the earlier passes.
        If it `trusts_rankings`, the search of a very wide A stays within its doubled working set,
        since trying every other column would take longer than all the rest.
        """
        d, width = self._gram.diagonal.size, WORKING_SET_COLUMNS
        is_very_wide = d > _VERY_WIDE * width
        if is_very_wide:
            width *= 2
        # Half of the working set is chosen by correlation with b, and half by each ranking.
        likely = np.argsort(-(self._correlation**2).sum(axis=0), kind="stable")[: width // 2]
        for number, order in enumerate(rankings):
            if d > 2 * width:
                likely = np.r_[likely, order[: width // 2]]
                self._set_working_set(likely)
            if number == 0:
                self._forward_pass(self._fit(np.empty(0, np.int64)))
            before = self._search.best.score
            found = self._backward_pass(self._fit(self._leading_columns(order)))
            if not (found.beats(before, _SAME_SCORE) or before.beats(found, _SAME_SCORE)):
                break
        self._settle()
        is_done = self._working_set.size == d or (trusts_rankings and is_very_wide)
        while not is_done and (outsiders := self._promising_outsiders()).size:
            self._set_working_set(np.r_[self._working_set, outsiders])
            self._settle()
        return np.sort(self.columns)

    def independent(self, columns: Array) -> Array:
        """Return these columns without any that the others span."""
        return np.sort(self._working_set[self._fit(columns).columns])

    def alternatives(self, columns: Array, cost: float = ALTERNATIVE_COST) -> dict[int, Array]:
        """Return, for each of these columns, those that could replace it, the best first.

        A replacement must raise the deviance by less than `cost`.
        """
        rss, strips = self._scan(columns)
        allowed = self._deviance.rss_after(rss, cost)
        found: dict[int, list[tuple[float, int]]] = {j: [] for j in sorted(columns.tolist())}
        for strip, _, swapped in strips:
            is_nonzero = self._gram.diagonal[strip] > 0
            for leaving, row in zip(columns.tolist(), swapped, strict=True):
                places = np.flatnonzero((row < allowed) & is_nonzero)
                found[leaving] += zip(row[places], places + strip.start, strict=True)
        return {j: np.array([other for _, other in sorted(found[j])], np.int64) for j in found}


def require_suitable(task: Task, what: str) -> None:
    """Raise an error that names `what` if the task has a feature that a subset search lacks."""
    unsupported = {
        "a CustomLoss": not task.loss.has_rows,
        "C": not task.system.C.structure.identity,
        "constraints": task.constraints is not None,
        "trim": bool(task.trim),
        "complex data": task.dtype.kind == "c",
    }
    for name, is_present in unsupported.items():
        if is_present:
            raise ValueError(f"{what} is not supported with {name}")


class _SubsetRequest(NamedTuple):
    """The settings that stay the same while the targets are whitened or replaced by residuals."""

    name: str
    required_size: int | None
    kept: Array
    rows: float
    lengths: Array
    proposals: Sequence[Proposal]
    trusts_rankings: bool = False

    def criterion(self, targets: int, kept: int) -> SubsetCriterion:
        return SubsetCriterion(
            self.name,
            self.required_size,
            rows=self.rows,
            targets=targets,
            columns=self.lengths.size,
            kept=kept,
        )


class _SearchOutcome(NamedTuple):
    """The fit, its columns, and the searches that found them, which know the alternatives."""

    x: Array
    columns: Array
    searches: list[SubsetSearch]


def _search_pooled(system: LinearSystem, request: _SubsetRequest) -> _SearchOutcome:
    """Search by the total rss of the targets.

    One column may explain nearly all of b, and leave the other effects below the rounding of the
    sweeps. The residual is then searched again, with the columns found so far kept in.
    """
    A, b = system
    target, columns, searches = b, request.kept, []
    for _ in range(_MAX_SEARCHES):
        criterion = request.criterion(len(b), columns.size)
        search = SubsetSearch(LinearSystem(A, target), request.lengths, columns, criterion)
        searches.append(search)
        rankings = (ranking(proposal(), request.lengths) for proposal in request.proposals)
        columns = np.union1d(search.run(rankings, request.trusts_rankings), request.kept)
        x, residual = refit.on_columns(system, columns)
        rss = vectors.dot(residual, residual)
        may_hide_effects = (
            _EXACT_BELOW * vectors.dot(b, b) < rss < _REFINE_BELOW * vectors.dot(target, target)
        )
        if request.required_size is not None or not may_hide_effects:
            break
        target = residual
    return _SearchOutcome(x, columns, searches)


def _search(system: LinearSystem, request: _SubsetRequest) -> _SearchOutcome:
    """Search for the best subset. Under a criterion, several targets are whitened first.

    The noise's covariance depends on the set and the set on the covariance, so we alternate between
    them: once from too few columns, and once from too many.
    """
    A, b = system
    if len(b) == 1 or request.required_size is not None or not b.any():
        return _search_pooled(system, request)
    whitening = TargetWhitening(b)
    criterion = request.criterion(len(whitening.b), request.kept.size)

    def residuals_on(columns: Array) -> Array:
        return refit.on_columns(LinearSystem(A, whitening.b), columns)[1]

    leading = ranking(request.proposals[0](), request.lengths)[: min(_HEADROOM, criterion.max_size)]
    found: dict[bytes, tuple[float, _SearchOutcome]] = {}
    for start in request.kept, np.union1d(request.kept, leading):
        residuals = residuals_on(start)
        for _ in range(_WHITENING_ROUNDS):
            outcome = _search_pooled(LinearSystem(A, whitening.whitened(residuals)), request)
            residuals = residuals_on(outcome.columns)
            deviance = request.rows * whitening.log_determinant(residuals)
            key = outcome.columns.tobytes()
            is_repeat = key in found
            found[key] = deviance + criterion.penalty(outcome.columns.size), outcome
            if is_repeat:
                break
    _, best = min(found.values(), key=lambda pair: pair[0])
    return best._replace(x=refit.on_columns(system, best.columns)[0])


def best_subset(task: Task, size: int | None, criterion: str, kept: Array) -> FoundSubset:
    """Return the best subset of a given size, or by a criterion, for a least-squares task."""
    assert task.loss.quadratic is not None
    if size is None:
        warn_of_many_repeats(task.loss)
    lengths = column_lengths(task.system.A)
    proposals = loose_solutions(task, lengths)
    request = _SubsetRequest(criterion, size, kept, task.loss.observations, lengths, proposals)
    x, columns, searches = _search(task.loss.quadratic, request)
    if size is None and len(x) == 1 and task.loss.data.A.remote is None:
        robust = outliers.without_their_columns(
            task.loss, columns, kept, request.criterion(1, kept.size)
        )
        if robust.size < columns.size:
            columns, x = robust, refit.on_columns(task.loss.quadratic, robust)[0]
    alternatives = dict.fromkeys(columns.tolist(), np.empty(0, np.int64))
    for search in searches:
        alternatives |= search.alternatives(np.intersect1d(search.columns, columns))
    return FoundSubset(x, task.loss.intercept(x), columns, alternatives)


def size_for(R: Penalty, x: Array) -> int | None:
    """Return the size of subset that `TopK` asks for, or None for any other regularizer."""
    if R.count_bound and len(x) > 1:
        raise ValueError(
            "refit='subset' shares one support among the targets, so it is not supported with "
            "TopK, which counts for each; use SR3Subset(n_nonzero)"
        )
    return None if R.count_bound is None else min(R.count_bound, x.shape[1])


def from_solution(system: LinearSystem, observations: float, R: Penalty, x: Array) -> Array:
    """Return the fit on the best subset, with the columns ranked by x, a solution for R."""
    kept = np.empty(0, np.int64)
    lengths = column_lengths(system.A)
    request = _SubsetRequest(
        "ebic", size_for(R, x), kept, observations, lengths, [lambda: x], trusts_rankings=True
    )
    return _search(system, request).x
