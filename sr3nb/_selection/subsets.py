"""Several targets on one scale, so that their units and shared noise do not sway a criterion.

The best subset of columns for least squares: SR3 proposes, and exact swaps decide.

The dense x of a loose `L1` solve ranks the columns better than forward selection does, but a
threshold on it keeps the wrong one of two correlated columns. So the search takes the leading
columns and drops the weakest one at a time, swapping at each size until no swap helps.

Where the columns are many, that happens among a working set. Every other column is then tried
against the result, and those that would improve it join the set.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import sweeps, vectors
from .._linalg.sweep import INDEPENDENT, RESOLVED, GramRows, SweptFit, column_lengths
from .._losses.base import LinearSystem
from .._operators.base import Operator
from .._penalties.base import Penalty
from .._runtime import costs, lapack
from .._solvers import refit
from .._solvers.task import Task
from . import criteria
from .criteria import HEADROOM, InformationCriterion
from .proposals import Proposal, proposals

_LEAST = 1e-10  # of a target's squares; less is taken for rounding


class Targets:
    """`b` holds independent mixtures of the given targets, each of unit length, one to a row."""

    def __init__(self, b: np.ndarray) -> None:
        b = b[b.any(axis=1)]
        self.b = b / np.linalg.norm(b, axis=1, keepdims=True)
        self._correlated = 4 * len(b) <= b.shape[1]  # or else the rows are too few to tell
        if self._correlated:
            sizes, mixtures = np.linalg.eigh(self.b @ self.b.T)
            self.b = (mixtures[:, sizes > _LEAST] / np.sqrt(sizes[sizes > _LEAST])).T @ self.b

    def _covariance(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._correlated:
            sizes, mixtures = np.linalg.eigh(noise @ noise.T)
        else:
            sizes, mixtures = (noise**2).sum(axis=1), np.eye(len(noise))
        return np.maximum(sizes, _LEAST), mixtures

    def whitened(self, noise: np.ndarray) -> np.ndarray:
        """The mixtures of `b` in which these residuals of it are uncorrelated and alike."""
        sizes, mixtures = self._covariance(noise)
        return (mixtures / np.sqrt(sizes)).T @ self.b

    def log_volume(self, noise: np.ndarray) -> float:
        """Of the residuals' covariance: what the logarithm of the squares is for one target."""
        return float(np.log(self._covariance(noise)[0]).sum())


_PATIENCE = 5  # sizes past the best that a forward pass still tries
ALTERNATIVE_COST = 2.0  # in the criterion; a difference below it is "barely worth a mention"
_REFINE_BELOW = 1e-8  # of the targets' squares; a lesser misfit is searched again on its own scale
_EXACT_BELOW = 1e-26  # of them; such a misfit is the rounding of the fit


class Found(NamedTuple):
    """`x` has one row a target."""

    x: np.ndarray
    intercept: np.ndarray
    columns: np.ndarray
    alternatives: dict[int, np.ndarray]


class SubsetSearch:
    """For targets b, which are the task's or what an earlier search has left of them."""

    def __init__(
        self,
        A: Operator,
        lengths: np.ndarray,
        b: np.ndarray,
        kept: np.ndarray,
        goal: InformationCriterion,
    ) -> None:
        self._kept, self._goal = kept, goal
        self._gram, self._squares = GramRows(A, lengths), vectors.dot(b, b)
        self._correlation = A.adjoint(b) / np.where(lengths > 0, lengths, np.inf)
        self._names, self._working = np.arange(lengths.size), self._gram
        goal.floor = 10 * RESOLVED * self._squares + 1e-300

    def _work_among(self, names: np.ndarray) -> None:
        self._names = np.union1d(np.union1d(names, self._kept), self._goal.best)
        whole = self._names.size == self._gram.diagonal.size
        self._working = self._gram if whole else self._gram.among(self._names)

    def _start(self, columns: np.ndarray | None = None) -> SweptFit:
        correlation = np.ascontiguousarray(self._correlation[:, self._names])
        kept = np.searchsorted(self._names, self._kept)
        selection = SweptFit(self._working, correlation, self._squares, kept)
        if columns is not None:
            selection.extend(np.searchsorted(self._names, columns))
        return selection

    def _visit(self, selection: SweptFit) -> bool:
        if self._goal.is_worth_swapping(selection):
            selection.swap_while_it_helps()
        return self._goal.note(selection, self._names)

    def _forward(self, selection: SweptFit) -> None:
        fruitless = 0
        self._visit(selection)
        while fruitless < _PATIENCE and selection.size < self._goal.most:
            if not selection.add_best():
                break
            if selection.size <= HEADROOM or self._goal.size is None:
                fruitless = 0 if self._visit(selection) or self._goal.size else fruitless + 1
        self._visit(selection)

    def _backward(self, selection: SweptFit) -> float:
        """Return the best score on the way."""
        goal, least = self._goal, math.inf
        while True:
            self._visit(selection)
            size = selection.size
            least = min(least, goal.of(size, selection.squares))
            # No smaller set fits better, so none of them can win once the misfit alone loses.
            beaten = goal.size is None and goal.of(0, selection.squares) > goal.score
            if size <= max(selection.fixed, goal.size or 0) or beaten:
                return least
            selection.drop_weakest()

    def _settle(self) -> None:
        """From the best set, until no addition, removal or swap in the working set improves it."""
        goal, before = self._goal, math.inf
        while goal.score < before:
            before, selection = goal.score, self._start(goal.best)
            selection.swap_while_it_helps()
            goal.note(selection, self._names)
            self._forward(selection)
            if goal.size is None:
                self._backward(selection)

    def _moves(self) -> Iterator[tuple[int | None, slice, np.ndarray]]:
        """For strips of columns, the squares once each is added (None) or replaces a chosen one."""
        chosen, k = self._goal.best, len(self._correlation)
        n, own = chosen.size, np.searchsorted(self._names, chosen)
        K = lapack.inv(self._working.block(own)[:, own])
        beta = self._correlation[:, chosen] @ K
        self.squares = self._squares - float((beta * self._correlation[:, chosen]).sum())
        S = np.r_[np.zeros(k, np.int64), np.arange(n)]
        for strip, rows in self._gram.scan(chosen):
            T = np.zeros((k + n, n + rows.shape[1]))  # the chosen columns go before the strip's
            T[:k, :n], T[:k, n:], T[k:, n:] = (
                beta,
                self._correlation[:, strip] - beta @ rows,
                lapack.product(K, rows),
            )
            q = self._gram.diagonal[strip] - np.einsum("an,an->n", rows, T[k:, n:])
            taken = chosen[(strip.start <= chosen) & (chosen < strip.stop)] - strip.start
            squares = self.squares - (T[:k, n:] ** 2).sum(axis=0) / np.where(
                q > INDEPENDENT, q, np.inf
            )
            squares[taken] = np.inf
            yield None, strip, squares
            q, gains = np.r_[-K.diagonal(), q], np.empty(T.shape[1])
            for a, column in enumerate(chosen.tolist()):
                sweeps.best_swap(T, q, S, k, k + a, k + a + 1, INDEPENDENT, gains)
                # The rounding of its loss must not hide an exact copy.
                squares = self.squares + 1e-11 * gains[a] - gains[n:]
                squares[taken] = np.inf
                yield column, strip, squares

    def _outsiders(self) -> np.ndarray:
        """The most promising columns outside the working set, if any would improve the best set."""
        goal, size = self._goal, self._goal.best.size
        added, swapped = np.full((2, self._gram.diagonal.size), math.inf)
        kept = set(self._kept.tolist())
        for leaving, strip, squares in self._moves():
            if leaving is None:
                added[strip] = squares
            elif leaving not in kept:
                np.minimum(swapped[strip], squares, out=swapped[strip])
        scores = goal.misfit_cost(swapped)
        if size < goal.most:
            step = goal.penalty(size + 1) - goal.penalty(size) if goal.size is None else -1e30
            scores = np.minimum(scores, goal.misfit_cost(added) + step)
        scores[self._names] = math.inf
        if not scores.min() < goal.misfit_cost(self.squares) - 1e-3:
            return np.empty(0, np.int64)
        count = max(costs.WORKING_SET_COLUMNS // 2, size)
        best = np.lexsort((added, scores))[:count]
        return best[np.isfinite(scores[best])]

    def run(self, rankings: Iterable[np.ndarray]) -> np.ndarray:
        """The best set found. Each of the `rankings` lists all the columns, the likeliest first.

        The next ranking is asked for only while the passes end at different sets.
        """
        goal = self._goal
        width = costs.WORKING_SET_COLUMNS * (
            1 + (self._names.size > 20 * costs.WORKING_SET_COLUMNS)
        )
        names = np.argsort(-(self._correlation**2).sum(axis=0), kind="stable")[: width // 2]
        for number, ranking in enumerate(rankings):
            if ranking.size > 2 * width:
                self._work_among(names := np.r_[names, ranking[: width // 2]])
            if not number:
                self._forward(self._start())
            count = min(2 * goal.best.size + HEADROOM, goal.most + HEADROOM * bool(goal.size))
            leading, before = ranking[np.isin(ranking, self._names)][:count], goal.score
            if abs(self._backward(self._start(leading)) - before) < 1e-3:
                break
        self._settle()
        while self._working is not self._gram and (new := self._outsiders()).size:
            self._work_among(np.r_[self._names, new])
            self._settle()
        return np.sort(goal.best)

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Those of these columns that the others do not span."""
        return np.sort(self._names[self._start(columns).columns])

    def alternatives(self, cost: float = ALTERNATIVE_COST) -> dict[int, np.ndarray]:
        """For each chosen column, those that could replace it below this cost, cheapest first."""
        goal = self._goal
        near: dict[int, list[tuple[float, int]]] = {j: [] for j in sorted(goal.best.tolist())}
        for leaving, strip, squares in self._moves():
            if leaving is not None:
                allowed = goal.squares_at(self.squares, cost)
                places = np.flatnonzero((squares < allowed) & (self._gram.diagonal[strip] > 0))
                near[leaving] += zip(squares[places], places + strip.start, strict=True)
        return {j: np.array([other for _, other in sorted(near[j])], np.int64) for j in near}


def ranking(x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The columns by the size of their effect in an x."""
    return np.argsort(-np.linalg.norm(x, axis=0) * lengths, kind="stable")


def obstacle(task: Task) -> str | None:
    """What keeps a task from a subset search, if anything does."""
    departures = {
        "a CustomLoss": not task.loss.has_rows,
        "C": not task.system.C.structure.identity,
        "constraints": task.constraints is not None,
        "trim": bool(task.trim),
        "complex data": task.dtype.kind == "c",
    }
    return next((name for name, present in departures.items() if present), None)


def require_suitable(task: Task, what: str) -> None:
    if name := obstacle(task):
        raise ValueError(f"{what} is not supported with {name}")


def _search_for_alike_targets(
    system: LinearSystem,
    observations: float,
    starts: Sequence[Proposal],
    lengths: np.ndarray,
    kept: np.ndarray,
    size: int | None,
    criterion: str,
) -> tuple[np.ndarray, np.ndarray, list[SubsetSearch]]:
    """The fit, its columns, and the searches that found them."""
    (A, b), searches = system, []
    left, chosen = b, kept
    for _ in range(3):
        goal = InformationCriterion(
            observations, len(b), lengths.size, chosen.size, size, criterion
        )
        searches.append(SubsetSearch(A, lengths, left, chosen, goal))
        rankings = (ranking(start(), lengths) for start in starts)
        chosen = np.union1d(searches[-1].run(rankings), kept)
        x, misfit = refit.on_columns(system, chosen)
        before, rest, left = vectors.dot(left, left), vectors.dot(misfit, misfit), misfit
        # One column may explain nearly all of b, and leave the others' effects to rounding.
        if size is not None or not _EXACT_BELOW * vectors.dot(b, b) < rest < _REFINE_BELOW * before:
            break
    return x, chosen, searches


def _search(
    system: LinearSystem,
    observations: float,
    starts: Sequence[Proposal],
    lengths: np.ndarray,
    kept: np.ndarray,
    size: int | None,
    criterion: str,
) -> tuple[np.ndarray, np.ndarray, list[SubsetSearch]]:
    """A criterion pools the targets' squares, so it needs each on the scale of its own noise."""
    (A, b), rest = system, (observations, starts, lengths, kept, size, criterion)
    if len(b) == 1 or size is not None or not b.any():
        return _search_for_alike_targets(system, *rest)
    targets, found = Targets(b), {}
    goal = InformationCriterion(
        observations, len(targets.b), lengths.size, kept.size, None, criterion
    )

    def residuals(chosen: np.ndarray) -> np.ndarray:
        return refit.on_columns(LinearSystem(A, targets.b), chosen)[1]

    # The noise depends on the set and the set on the noise, so they are found in turns: once from
    # too few columns, and once from too many.
    leading = ranking(starts[0](), lengths)[: min(HEADROOM, goal.most)]
    for chosen in kept, np.union1d(kept, leading):
        noise = residuals(chosen)
        for _ in range(3):
            alike = LinearSystem(A, targets.whitened(noise))
            _, chosen, searches = _search_for_alike_targets(alike, *rest)
            noise, is_new = residuals(chosen), tuple(chosen) not in found
            score = observations * targets.log_volume(noise) + goal.penalty(chosen.size)
            found[tuple(chosen)] = score, chosen, searches
            if not is_new:
                break
    _, chosen, searches = min(found.values(), key=lambda each: each[0])
    return refit.on_columns(system, chosen)[0], chosen, searches


def best_subset(task: Task, size: int | None, criterion: str, kept: np.ndarray) -> Found:
    """For a task of least squares with no `obstacle`."""
    assert task.loss.quadratic is not None
    if size is None:
        criteria.warn_of_many_repeats(task.loss)
    lengths, rows = column_lengths(task.system.A), task.loss.observations
    starts = proposals(task, lengths)
    x, chosen, searches = _search(task.loss.quadratic, rows, starts, lengths, kept, size, criterion)
    alternatives = dict.fromkeys(chosen.tolist(), np.empty(0, np.int64))
    for search in searches:
        alternatives |= search.alternatives()
    return Found(x, task.loss.intercept(x), chosen, alternatives)


def size_for(R: Penalty, x: np.ndarray) -> int | None:
    """The size that R gives a subset, if it does."""
    if R.count_bound and len(x) > 1:
        raise ValueError(
            "refit='subset' shares one support among the targets, so it is not supported with "
            "TopK, which counts for each; use SR3Subset(n_nonzero)"
        )
    return R.count_bound and min(R.count_bound, x.shape[1])


def from_solution(
    system: LinearSystem, observations: float, R: Penalty, x: np.ndarray
) -> np.ndarray:
    """The fit on the subset that a solution for R leads to."""
    kept, lengths, size = np.empty(0, np.int64), column_lengths(system.A), size_for(R, x)
    return _search(system, observations, [lambda: x], lengths, kept, size, "ebic")[0]
