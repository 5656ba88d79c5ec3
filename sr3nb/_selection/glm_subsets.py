"""The weighted least-squares problem that stands for another loss near a fit.

The best subset of columns for a loss other than least squares.

On the loss's `Surrogate`, `subsets` proposes a whole set, and the best single moves are ranked. It
errs where effects are strong, so exact fits decide.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.sweep import INDEPENDENT, column_lengths
from .._linalg.system import System
from .._losses.base import Data, LinearSystem
from .._losses.glm import GLMLoss
from .._losses.least_squares import LeastSquares
from .._operators.base import IdentityOperator
from .._operators.columns import Columns
from .._operators.dense import DenseOperator
from .._operators.derived import small_copy
from .._operators.weighting import formed
from .._runtime import costs, lapack
from .._solvers import prox_newton, separated_refit
from .._solvers.task import Task
from . import criteria, subsets
from .criteria import InformationCriterion
from .proposals import Proposal, proposals

Array = np.ndarray


class Moves(NamedTuple):
    """Changes of twice the loss: the fall by each addition, the rise by each removal, and the fall
    by each swap, with a row for each column that could leave."""

    gains: Array
    rises: Array
    swaps: Array


class Surrogate:
    """At the predictions u. Its Hessian is a curvature for each row times one matrix for the
    targets, which is exact for one target. The targets are mixed to make that matrix the identity.
    """

    def __init__(self, loss: GLMLoss, u: Array) -> None:
        self._loss, self._u, pointwise = loss, u, loss.at(u).pointwise
        bends = pointwise.curvatures.sum(axis=0)
        self._bends = np.where(
            loss.data.all_weights > 0, np.maximum(bends, 1e-10 * bends.max() + 1e-200), 0
        )
        self._root, self._slopes = np.ones((1, 1)), pointwise.slopes
        if len(u) > 1:
            shared = np.zeros((len(u), len(u)))
            if pointwise.coupling is not None:
                shared -= pointwise.coupling @ pointwise.coupling.T
            np.fill_diagonal(shared, pointwise.curvatures.sum(axis=1) + 1e-200)
            sizes, mixtures = lapack.eigh(shared / shared.trace())
            mixtures, roots = mixtures.T[sizes > 1e-9], np.sqrt(sizes[sizes > 1e-9, None])
            self._root, self._slopes = mixtures * roots, mixtures / roots @ pointwise.slopes

    def mixed(self, rows: Array) -> Array:
        """From a row for each of the loss's targets, to one for each of these."""
        return self._root @ rows

    def system(self) -> LinearSystem:
        data, bends, roots = self._loss.data, self._bends, np.sqrt(self._bends)
        fitted = self._u if data.offset is None else self._u - data.offset
        fitted = self._root @ np.where(bends > 0, fitted, 0)
        if data.fit_intercept:
            fitted -= np.einsum("ki,i->k", fitted, bends)[:, None] / bends.sum()
        b = fitted * roots - self._slopes / np.where(bends > 0, roots, np.inf)
        return LinearSystem(formed(self._loss.predictor[0], bends, data.fit_intercept), b)

    def task(self) -> Task:
        A, b = self.system()
        system = System(A, IdentityOperator(A.shape[1]), 1.0, "cg", len(b))
        return Task(LeastSquares(Data(A, b, (len(b),))), system, b.dtype)

    def _scale(self, A: Columns) -> Array:
        squares = A.gram_diagonal(self._bends[None])[0]
        return 1 / np.sqrt(np.where(squares > 0, squares, np.inf))

    def promise(self, A: Columns) -> Array:
        """A lower bound on each column's gain."""
        return (A.adjoint(self._slopes) ** 2).sum(axis=0) * self._scale(A) ** 2

    def moves(self, A: Columns, own: Array, coefficients: Array) -> Moves:
        """For the fit with these coefficients on its `own` columns of A."""
        scale = self._scale(A)
        rows = A.gram_rows(own, self._bends) * scale * scale[own, None]
        inverse = lapack.inv(rows[:, own] + 1e-12 * np.eye(own.size))
        through, diagonal = lapack.product(inverse, rows), inverse.diagonal()
        left = 1 - np.einsum("an,an->n", rows, through)
        pulls = -A.adjoint(self._slopes) * scale
        pulls -= pulls[:, own] @ through
        effects = self._root @ coefficients / np.where(scale[own] > 0, scale[own], np.inf)
        gains, rises = (pulls**2).sum(axis=0), (effects**2).sum(axis=0) / diagonal
        shares = through / diagonal[:, None]
        swaps = gains + shares * (2 * effects.T @ pulls + through * rises[:, None])
        room = left + through * shares
        swaps = swaps / np.where(room > 100 * INDEPENDENT, room, np.inf) - rises[:, None]
        gains /= np.where(left > 100 * INDEPENDENT, left, np.inf)
        swaps[:, own], gains[own] = -np.inf, -np.inf
        return Moves(gains, rises, swaps)


_TOL = 1e-2  # of the criterion, to which a set is fitted
_ROUNDS = 8  # of whole sets; each is proposed at the best fit so far
_TRIED = 4  # of the best moves of each kind
_DOUBT = 0.5  # the share by which the surrogate may misjudge a gain or a cost


class Candidate(NamedTuple):
    """`model` is laid out as in `newton.Design`, and `unit` is its `GLMLoss.deviance_unit`."""

    columns: Array
    model: Array
    value: float
    unit: float


class DevianceSubsetSearch:
    """A set rises its deviance, over its unit at the best set so far, plus its charge.

    Unless it is `thorough`, it tries fewer swaps.
    """

    def __init__(
        self,
        design: prox_newton.Design,
        kept: Array,
        size: int | None,
        criterion: str,
        thorough: bool = True,
    ) -> None:
        self._is_thorough = thorough
        self._design, self._loss, self._kept = design, design.loss, kept
        rows, targets = self._loss.observations, self._loss.data.width - self._loss.has_classes
        self._arguments = rows, targets, design.width, kept.size, size, criterion
        self._goal, self._known = InformationCriterion(*self._arguments), set[bytes]()
        self._starts: Sequence[Proposal] = ()
        self._leading = np.empty(0, np.int64)
        self._unit = self._loss.null_deviance / rows  # only for the first fit's tolerance
        self.best = self._fit(kept, design.empty)
        self._unit = self.best.unit

    def _fit(self, columns: Array, start: Array) -> Candidate:
        design, loss = self._design, self._loss
        free = np.zeros((len(start), design.width), bool)
        free[:, columns] = True
        tol = math.sqrt(_TOL * self._unit / (loss.null_deviance + design.floor))
        found, chosen = prox_newton.on_support(design, loss, free, start, min(max(tol, 1e-6), 1e-2))
        model, (u, point) = np.zeros_like(start), found.here()
        model[:, chosen] = found.model
        return Candidate(np.sort(columns), model, point.value, loss.deviance_unit(u, columns.size))

    def _cost(self, fit: Candidate) -> float:
        size, goal = fit.columns.size, self._goal
        if size > max(goal.most, self._kept.size):
            return math.inf
        misfit = 2 * (fit.value - self.best.value) / self._unit
        if goal.size is None:
            return misfit + goal.penalty(size)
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
        return Surrogate(self._loss, self._design.predictions(self.best.model))

    def _least_squares(
        self, unit: float | None
    ) -> tuple[subsets.SubsetSearch, InformationCriterion, Array]:
        task, goal = self._surrogate().task(), InformationCriterion(*self._arguments, unit)
        assert task.loss.quadratic is not None
        A, b = task.loss.quadratic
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
        if A.count > 4 * (width := costs.WORKING_SET_COLUMNS):
            promising = np.argpartition(-surrogate.promise(A), width)[:width]
            A = A.take(names := np.unique(np.r_[own, promising, self._leading[:width]]))
        moves = surrogate.moves(A, np.searchsorted(names, own), self.best.model[:, own])
        gains, rises, swaps = (part / self._unit for part in moves)
        free = np.flatnonzero(~np.isin(columns, self._kept))
        if goal.size is None:
            for place in free[np.argsort(rises[free])[:_TRIED]]:
                if (1 - _DOUBT) * rises[place] < goal.penalty(size) - goal.penalty(size - 1):
                    yield np.delete(columns, place)
        if size < goal.most:
            charge = goal.penalty(size + 1) - goal.penalty(size) if goal.size is None else 0
            for column in np.argsort(-gains, kind="stable")[:_TRIED]:
                if gains[column] > (1 - _DOUBT) * charge:
                    yield np.append(columns, names[column])
        swaps, slack = swaps[free], _DOUBT / 2 * rises[free, None] + self._is_thorough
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
            rest, rises, failures = np.setdiff1d(best.columns, column), {}, 0
            for other in np.setdiff1d(others, best.columns, assume_unique=True).tolist():
                cost = 2 * (self._fit(np.append(rest, other), best.model).value - best.value)
                if cost < subsets.ALTERNATIVE_COST * self._unit:
                    rises[other] = cost
                elif (failures := failures + 1) == _TRIED:
                    break
            found[column] = np.array(sorted(rises, key=rises.__getitem__), np.int64)
        return dict.fromkeys(best.columns.tolist(), np.empty(0, np.int64)) | found


def _with_entries(task: Task) -> Task:
    data = task.loss.data
    if data.A.stored is not None:
        return task
    if (entries := small_copy(data.A)) is None:
        raise ValueError(
            "subset needs the entries of A with a loss other than least squares; "
            "give an array or a sparse matrix, not a large operator or Dask array"
        )
    return task.with_loss(task.loss.rebound(data._replace(A=DenseOperator("A", entries))))


def best_subset(task: Task, size: int | None, criterion: str, kept: Array) -> subsets.Found:
    """For a task with no `subsets.obstacle`."""
    task = _with_entries(task)
    if size is None:
        criteria.warn_of_many_repeats(task.loss)
    search = DevianceSubsetSearch(
        design := prox_newton.Design(task.loss.glm), kept, size, criterion
    )
    best = search.run()
    x, intercept = separated_refit.on_columns(task, best.columns, best.model[:, : design.width])
    return subsets.Found(x, intercept, best.columns, search.alternatives())
