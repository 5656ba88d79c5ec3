"""Best subset selection for a GLM loss: a least-squares surrogate proposes, and exact fits decide.

At the best fit so far, the search of `subsets` on the loss's `Surrogate` proposes a whole set. The
surrogate also ranks the single additions, drops and swaps for a local search. It errs where effects
are strong, so every set is fitted by Newton's method before it is accepted. The two kinds of move
alternate until neither helps.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._linalg.gram_rows import column_lengths
from .._operators.dense import DenseOperator
from .._operators.derived import small_copy
from .._solvers import prox_newton, separated_refit
from .._solvers.local_search import LocalSearch, ranked_neighbours
from .._solvers.task import Task
from . import subsets
from .criteria import SubsetCriterion, warn_of_many_repeats
from .proposals import Proposal, loose_solutions, ranking
from .subsets import ALTERNATIVE_COST, FoundSubset, SubsetSearch
from .surrogate import Surrogate

Array = np.ndarray

_FIT_ACCURACY = 1e-2  # Each set is fitted to this accuracy in the criterion.
_MIN_TOL, _MAX_TOL = 1e-6, 1e-2  # bounds on the relative tolerance that gives that accuracy
_MIN_IMPROVEMENT = 10 * _FIT_ACCURACY  # A smaller gain could be the error of the fits.
_MAX_PROPOSALS = 8  # whole sets after the first; each is proposed at the best fit so far
_MOVES_TRIED = 4  # The best few moves of each kind are fitted.
_SURROGATE_ERROR = 0.5  # The surrogate may misjudge a gain or a cost by this share.
_THOROUGH_SWAPS = 12  # A thorough search fits this many swaps,
_THOROUGH_SLACK = 1.0  # even if they are predicted to lose this much more in the criterion.
# If A has over this many times `subsets.WORKING_SET_COLUMNS` columns, they are screened first, and
# moves are ranked only for the likeliest.
_SCREEN_FROM = 4
# An alternative is fitted exactly only if it raises the surrogate's deviance by less than this.
_SCREENING_COST = 4 * ALTERNATIVE_COST


class SubsetFit(NamedTuple):
    """The fit of a GLM loss on a set of columns.

    Attributes
    ----------
    model : ndarray
        The coefficients of all the columns and the intercept, laid out as in `GLMDesign`.
    deviance : float
        Twice the loss.
    unit : float
        The fit's `GLMLoss.criterion_unit`, by which a criterion divides the deviance.
    """

    columns: Array
    model: Array
    deviance: float
    unit: float


def _set_key(columns: Array) -> bytes:
    return np.sort(columns).tobytes()


class GLMSubsetSearch:
    """A search for the columns with the least criterion, or the least deviance at a given `size`.

    A search that is not `thorough` fits fewer swaps, and proposes a new set only after a move.
    """

    def __init__(
        self,
        design: prox_newton.GLMDesign,
        kept: Array,
        size: int | None,
        criterion: str,
        thorough: bool = True,
    ) -> None:
        loss = design.loss
        self._design = design
        self._kept = kept
        self._is_thorough = thorough
        self._criterion = SubsetCriterion(
            criterion,
            size,
            rows=loss.observations,
            targets=loss.data.width - loss.has_classes,
            columns=design.width,
            kept=kept.size,
            events=loss.events,
        )
        start = self._fit(kept, design.null_model, loss.null_deviance / loss.observations)
        self._search = LocalSearch(start, self._fit_if_better, key=_set_key, tried=[kept])

    def _fit(self, columns: Array, start: Array, unit: float) -> SubsetFit:
        """Fit these columns from the model `start`. The `unit` of deviance sets the tolerance."""
        design, loss = self._design, self._design.loss
        free = np.zeros((len(start), design.width), bool)
        free[:, columns] = True
        tol = math.sqrt(_FIT_ACCURACY * unit / (loss.null_deviance + design.floor))
        tol = min(max(tol, _MIN_TOL), _MAX_TOL)
        newton, places = prox_newton.on_support(design, loss, free, start, tol)
        u, evaluation = newton.current()
        model = np.zeros_like(start)
        model[:, places] = newton.model
        deviance = 2 * evaluation.value
        return SubsetFit(np.sort(columns), model, deviance, loss.criterion_unit(u, columns.size))

    def _fit_if_better(self, best: SubsetFit, columns: Array) -> SubsetFit | None:
        criterion = self._criterion
        if columns.size > criterion.max_size:
            return None
        fit = self._fit(columns, best.model, best.unit)
        unit = min(fit.unit, best.unit)  # The closer fit estimates the dispersion better.
        score = criterion.score(columns.size, (fit.deviance - best.deviance) / unit)
        return fit if score.beats(criterion.score(best.columns.size, 0), _MIN_IMPROVEMENT) else None

    def _surrogate(self, fit: SubsetFit) -> Surrogate:
        return Surrogate(self._design.loss, self._design.predictions(fit.model))

    def _surrogate_task(self) -> tuple[Task, Array]:
        """Return the least-squares task at the best fit, and the lengths of its columns."""
        task = self._surrogate(self._search.best).task()
        return task, column_lengths(task.system.A)

    def _surrogate_search(self, task: Task, lengths: Array, variance: float | None) -> SubsetSearch:
        assert task.loss.quadratic is not None
        return SubsetSearch(task.loss.quadratic, lengths, self._kept, self._criterion, variance)

    def _neighbours(self, order: Array, best: SubsetFit) -> Iterator[Array]:
        """Yield the sets one move from the best that may be better: drops, additions, then swaps.

        `order` ranks the columns, so that those of the proposal survive any screening.
        """
        criterion, surrogate = self._criterion, self._surrogate(best)
        columns, size = best.columns, best.columns.size
        A, width = self._design.columns, subsets.WORKING_SET_COLUMNS
        support = self._design.with_intercept(columns)
        candidates = np.arange(A.count)
        if A.count > _SCREEN_FROM * width:
            promising = np.argpartition(-surrogate.marginal_gains(A), width)[:width]
            candidates = np.unique(np.r_[support, promising, order[:width]])
            A = A.take(candidates)
        gains = surrogate.move_gains(
            A, np.searchsorted(candidates, support), best.model[:, support]
        )
        free = np.flatnonzero(~np.isin(columns, self._kept))
        leaving = columns[free]
        rises = gains.drop[free, None] / best.unit
        chooses_size = criterion.required_size is None

        if chooses_size:
            threshold = criterion.penalty_of_adding(size - 1) / (1 - _SURROGATE_ERROR)
            drops = ranked_neighbours(columns, leaving, [None], rises, threshold)
            yield from islice(drops, _MOVES_TRIED)

        if size < criterion.max_size:
            penalty = criterion.penalty_of_adding(size) if chooses_size else 0
            changes = -gains.add[None] / best.unit
            threshold = -(1 - _SURROGATE_ERROR) * penalty
            additions = ranked_neighbours(columns, [None], candidates, changes, threshold)
            yield from islice(additions, _MOVES_TRIED)

        changes = gains.swap_changes[free] / best.unit
        slack = _SURROGATE_ERROR / 2 * rises  # The errors of the drop and the addition offset.
        if self._is_thorough:
            slack += _THOROUGH_SLACK
        else:  # Only the best swap for each leaving column is tried.
            changes[changes > changes.min(axis=1, keepdims=True)] = np.inf
        swaps = ranked_neighbours(columns, leaving, candidates, changes, slack)
        yield from islice(swaps, _THOROUGH_SWAPS if self._is_thorough else _MOVES_TRIED)

    def run(self, proposals: Sequence[Proposal] = ()) -> SubsetFit:
        """Return the best fit found. The default proposals are solved on the first surrogate."""
        search = self._search
        task, lengths = self._surrogate_task()
        proposals = proposals or loose_solutions(task, lengths)

        def try_whole_set(task: Task, lengths: Array, variance: float | None) -> bool:
            rankings = (ranking(proposal(), lengths) for proposal in proposals)
            columns = self._surrogate_search(task, lengths, variance).run(
                rankings, trusts_rankings=not self._is_thorough
            )
            return search.try_neighbour(np.union1d(columns, self._kept))

        # At the empty fit the surrogate underrates every gain. Its own residuals scale the gains
        # better than the unit of deviance does, so its variance is treated as unknown.
        try_whole_set(task, lengths, None)
        for _ in range(_MAX_PROPOSALS):
            proposed = search.best
            search.descend(partial(self._neighbours, ranking(proposals[0](), lengths)))
            if search.best is proposed and not self._is_thorough:
                break
            task, lengths = self._surrogate_task()
            if not try_whole_set(task, lengths, search.best.unit):
                break
        return search.best

    def alternatives(self) -> dict[int, Array]:
        """Return, for each chosen column, those that could replace it, the best first.

        The surrogate's alternatives are fitted in order, until a few of them have failed.
        """
        best = self._search.best
        search = self._surrogate_search(*self._surrogate_task(), best.unit)
        screened = search.alternatives(search.independent(best.columns), _SCREENING_COST)
        found = dict.fromkeys(best.columns.tolist(), np.empty(0, np.int64))
        for column, others in screened.items():
            rest = np.setdiff1d(best.columns, column)
            rises, failures = {}, 0
            for other in np.setdiff1d(others, best.columns, assume_unique=True).tolist():
                fit = self._fit(np.append(rest, other), best.model, best.unit)
                if fit.deviance - best.deviance < ALTERNATIVE_COST * best.unit:
                    rises[other] = fit.deviance - best.deviance
                else:
                    failures += 1
                if failures == _MOVES_TRIED:
                    break
            found[column] = np.array(sorted(rises, key=rises.__getitem__), np.int64)
        return found


def _with_stored_matrix(task: Task) -> Task:
    """Return the task with the entries of A at hand, which Newton's method needs."""
    data = task.loss.data
    if data.A.stored is not None:
        return task
    if (entries := small_copy(data.A)) is None:
        raise ValueError(
            "subset needs the entries of A with a loss other than least squares; "
            "give an array or a sparse matrix, not a large operator or Dask array"
        )
    return task.with_loss(task.loss.with_data(data._replace(A=DenseOperator("A", entries))))


def best_subset(task: Task, size: int | None, criterion: str, kept: Array) -> FoundSubset:
    """Return the best subset of a given size, or by a criterion, for a task with a GLM loss."""
    task = _with_stored_matrix(task)
    if size is None:
        warn_of_many_repeats(task.loss)
    design = prox_newton.GLMDesign(task.loss.glm)
    search = GLMSubsetSearch(design, kept, size, criterion)
    best = search.run()
    x, intercept = separated_refit.on_columns(task, best.columns, best.model[:, : design.width])
    return FoundSubset(x, intercept, best.columns, search.alternatives())
