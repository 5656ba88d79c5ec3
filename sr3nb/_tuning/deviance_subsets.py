"""The best subset of columns for a loss other than least squares.

On the loss's `Surrogate`, `subsets` proposes a whole set, and the best single moves are ranked. It
errs where effects are strong, so exact fits decide.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import _routes
from .._linear.gram_rows import column_lengths
from .._maps.dense import DenseMap
from .._maps.derived import small_copy
from .._solve import newton, sound
from .._solve.task import Task
from . import criteria, subsets
from .goal import Goal
from .proposals import Proposal, proposals
from .surrogate import Surrogate

Array = np.ndarray
_TOL = 1e-2  # of the criterion, to which a set is fitted
_ROUNDS = 8  # of whole sets; each is proposed at the best fit so far
_TRIED = 4  # of the best moves of each kind
_DOUBT = 0.5  # the share by which the surrogate may misjudge a gain or a cost


class Candidate(NamedTuple):
    """`model` is laid out as in `newton.Design`, and `unit` is its `Linked.deviance_unit`."""

    columns: Array
    model: Array
    value: float
    unit: float


class DevianceSubsetSearch:
    """A set costs its deviance, over its unit at the best set so far, plus its charge.

    Unless it is `thorough`, it tries fewer swaps.
    """

    def __init__(
        self,
        design: newton.Design,
        kept: Array,
        size: int | None,
        criterion: str,
        thorough: bool = True,
    ) -> None:
        self._is_thorough = thorough
        self._design, self._term, self._kept = design, design.term, kept
        rows, targets = self._term.observations, self._term.data.width - self._term.has_classes
        self._arguments = rows, targets, design.width, kept.size, size, criterion
        self._goal, self._known = Goal(*self._arguments), set[bytes]()
        self._starts: Sequence[Proposal] = ()
        self._leading = np.empty(0, np.int64)
        self._unit = self._term.size / rows  # only for the first fit's tolerance
        self.best = self._fit(kept, design.empty)
        self._unit = self.best.unit

    def _fit(self, columns: Array, start: Array) -> Candidate:
        design, term = self._design, self._term
        free = np.zeros((len(start), design.width), bool)
        free[:, columns] = True
        tol = math.sqrt(_TOL * self._unit / (term.size + design.floor))
        found, chosen = newton.on_support(design, term, free, start, min(max(tol, 1e-6), 1e-2))
        model, (u, point) = np.zeros_like(start), found.here()
        model[:, chosen] = found.model
        return Candidate(np.sort(columns), model, point.value, term.deviance_unit(u, columns.size))

    def _cost(self, fit: Candidate) -> float:
        size, goal = fit.columns.size, self._goal
        if size > max(goal.most, self._kept.size):
            return math.inf
        misfit = 2 * (fit.value - self.best.value) / self._unit
        if goal.size is None:
            return misfit + goal.charge(size)
        # A set that is too small counts only until a larger one is found.
        return misfit + 1e30 * (self.best.columns.size - size)

    def _improves(self, columns: Array) -> bool:
        if (key := np.sort(columns).tobytes()) in self._known:
            return False
        self._known.add(key)
        fit = self._fit(columns, self.best.model)
        self._unit = min(fit.unit, self.best.unit)  # the better fit tells the noise better
        if better := self._cost(fit) < self._cost(self.best) - 10 * _TOL:
            self.best = fit
        self._unit = self.best.unit
        return better

    def _surrogate(self) -> Surrogate:
        return Surrogate(self._term, self._design.predictions(self.best.model))

    def _least_squares(self, unit: float | None) -> tuple[subsets.SubsetSearch, Goal, Array]:
        task, goal = self._surrogate().task(), Goal(*self._arguments, unit)
        assert task.term.quadratic is not None
        A, b = task.term.quadratic
        lengths = column_lengths(A)
        self._starts = self._starts or proposals(task, lengths)
        return subsets.SubsetSearch(A, lengths, b, self._kept, goal), goal, lengths

    def _proposal(self, unit: float | None) -> Array:
        search, _, lengths = self._least_squares(unit)
        self._leading = subsets.ranking(self._starts[0](), lengths)
        return np.union1d(
            search.run(subsets.ranking(x(), lengths) for x in self._starts), self._kept
        )

    def _neighbours(self) -> Iterator[Array]:
        """The sets one move from the best that may be better."""
        design, goal, surrogate = self._design, self._goal, self._surrogate()
        A, columns, size = design.columns, self.best.columns, self.best.columns.size
        own, names = design.with_intercept(columns), np.arange(A.count)
        if A.count > 4 * (width := _routes.WORKING_SET_COLUMNS):
            promising = np.argpartition(-surrogate.promise(A), width)[:width]
            A = A.take(names := np.unique(np.r_[own, promising, self._leading[:width]]))
        moves = surrogate.moves(A, np.searchsorted(names, own), self.best.model[:, own])
        gains, costs, swaps = (part / self._unit for part in moves)
        free = np.flatnonzero(~np.isin(columns, self._kept))
        if goal.size is None:
            for place in free[np.argsort(costs[free])[:_TRIED]]:
                if (1 - _DOUBT) * costs[place] < goal.charge(size) - goal.charge(size - 1):
                    yield np.delete(columns, place)
        if size < goal.most:
            charge = goal.charge(size + 1) - goal.charge(size) if goal.size is None else 0
            for column in np.argsort(-gains, kind="stable")[:_TRIED]:
                if gains[column] > (1 - _DOUBT) * charge:
                    yield np.append(columns, names[column])
        swaps, slack = swaps[free], _DOUBT / 2 * costs[free, None] + self._is_thorough
        if not self._is_thorough:  # only the best for each column that leaves
            swaps = np.where(swaps < swaps.max(axis=1, keepdims=True), -np.inf, swaps)
        places, entering = np.nonzero(swaps > -slack)
        order = np.argsort(-swaps[places, entering], kind="stable")
        for move in order[: _TRIED * (1 + 2 * self._is_thorough)]:
            yield np.append(np.delete(columns, free[places[move]]), names[entering[move]])

    def run(self, starts: Sequence[Proposal] = ()) -> Candidate:
        """By default, loose solves on the first surrogate rank the columns."""
        self._starts = starts
        self._known.add(self.best.columns.tobytes())
        # At the empty fit the surrogate underrates every gain. Its own residuals scale them better.
        self._improves(self._proposal(None))
        for _ in range(_ROUNDS):
            proposed = self.best
            while any(map(self._improves, self._neighbours())):
                pass
            is_settled = self.best is proposed and not self._is_thorough
            if is_settled or not self._improves(self._proposal(self._unit)):
                break
        return self.best

    def alternatives(self) -> dict[int, Array]:
        """As `subsets.SubsetSearch.alternatives`. The surrogate's are checked until a few fail."""
        (search, goal, _), best, found = self._least_squares(self._unit), self.best, {}
        goal.best = search.independent(best.columns)
        for column, others in search.alternatives(4 * subsets.ALTERNATIVE_COST).items():
            rest, costs, failures = np.setdiff1d(best.columns, column), {}, 0
            for other in np.setdiff1d(others, best.columns, assume_unique=True).tolist():
                cost = 2 * (self._fit(np.append(rest, other), best.model).value - best.value)
                if cost < subsets.ALTERNATIVE_COST * self._unit:
                    costs[other] = cost
                elif (failures := failures + 1) == _TRIED:
                    break
            found[column] = np.array(sorted(costs, key=costs.__getitem__), np.int64)
        return dict.fromkeys(best.columns.tolist(), np.empty(0, np.int64)) | found


def _with_entries(task: Task) -> Task:
    data = task.term.data
    if data.A.stored is not None:
        return task
    if (entries := small_copy(data.A)) is None:
        raise ValueError(
            "subset needs the entries of A with a loss other than least squares; "
            "give an array or a sparse matrix, not a large operator or Dask array"
        )
    return task.with_term(task.term.rebound(data._replace(A=DenseMap("A", entries))))


def best_subset(task: Task, size: int | None, criterion: str, kept: Array) -> subsets.Found:
    """For a task with no `subsets.obstacle`."""
    task = _with_entries(task)
    if size is None:
        criteria.warn_of_many_repeats(task.term)
    search = DevianceSubsetSearch(design := newton.Design(task.term.linked), kept, size, criterion)
    best = search.run()
    x, intercept = sound.on_columns(task, best.columns, best.model[:, : design.width])
    return subsets.Found(x, intercept, best.columns, search.alternatives())
