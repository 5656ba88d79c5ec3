"""Trimming: fit while the rows that fit worst are set aside.

The objective is minimised over x, w and the choice of rows, in turns (Champion, Zheng, Aravkin,
Brunton and Kutz, IEEE Access 8, 2020). Each turn takes its exact minimum, so the fit between two
choices is an ordinary one. A choice is a weight for each row. It is the whole weight or none,
but for one row at the edge: so a row of weight 3 is trimmed as three rows would be.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._maps.leverage import leverage
from .._terms.base import DataTerm
from .task import Outcome, Task

# Solves a task to a tolerance, from an earlier outcome if there is one.
Inner = Callable[[Task, float, Outcome | None], Outcome]

_ROUNDS = 200
_LOOSE = 1e-3  # the tolerance while the choice of rows still changes
_DEFAULT_STARTS = 3  # all that are not random
_STANDS_OUT = 3  # times the median leverage; where no row has so much, that start is skipped


def _all_weights(task: Task) -> np.ndarray:
    data = task.term.data
    return np.ones(data.A.shape[0]) if data.weights is None else data.weights


def kept_weights(task: Task, losses: np.ndarray) -> np.ndarray:
    """The weights once the rows with the largest losses are set aside."""
    kept = _all_weights(task).copy()
    if task.term.data.weights is None:
        kept[np.argpartition(losses, -int(task.trim))[-int(task.trim) :]] = 0
    else:
        order = np.argsort(-losses, kind="stable")
        kept[order] = np.clip(np.cumsum(kept[order]) - task.trim, 0, kept[order])
    return kept


def outliers(task: Task, term: DataTerm) -> np.ndarray | None:
    """The rows of which an outcome's term has set some weight aside."""
    if not task.trim or term.data.weights is None:
        return None
    return term.data.weights < _all_weights(task)


def without(task: Task, kept: np.ndarray) -> Task:
    return replace(task.with_term(task.term.reweighted(kept)), trim=0)


def without_outliers(task: Task, mask: np.ndarray, x: np.ndarray) -> Task:
    """The task that a result with these outliers was solved on."""
    if task.term.data.weights is None:
        return without(task, 1.0 - mask)
    rough = task.term.rebound(task.term.data._replace(weights=_all_weights(task) * ~mask + 0.0))
    losses = rough.row_losses(x) if rough.data.total_weight else task.term.row_losses(x)
    return without(task, kept_weights(task, np.where(mask, losses, -1.0)))


def intercept(task: Task, x: np.ndarray) -> np.ndarray:
    """The best intercept for x, with the rows that fit it worst set aside."""
    term, data = task.term, task.term.data
    for _ in range(_ROUNDS if task.trim and data.fit_intercept else 0):
        kept = kept_weights(task, term.row_losses(x))
        if np.array_equal(kept, term.data.weights):  # type: ignore[arg-type]
            break
        term = term.rebound(data._replace(weights=kept))
    return term.intercept(x)


def _alternate(
    task: Task,
    inner: Inner,
    tol: float,
    kept: np.ndarray,
    start: Outcome | None,
    rival: Outcome | None = None,
) -> Outcome | None:
    """Fit and choose rows in turns. Give up once it is clear that the `rival` stays ahead."""
    wanted = max(tol, _LOOSE)
    known = [o.term for o in (start, rival) if o and np.array_equal(kept, o.term.data.weights)]  # type: ignore[arg-type]
    trimmed = replace(task.with_term(known[0]), trim=0) if known else without(task, kept)
    for _ in range(_ROUNDS):
        start = outcome = inner(trimmed, wanted, start)
        losses = outcome.term.row_losses(outcome.x)
        better = kept_weights(task, losses)
        changed = np.flatnonzero(better != kept)
        gain = max(float((kept - better)[changed] @ losses[changed]), 0.0)
        own = math.sqrt(gain / outcome.scale)
        if rival and outcome.excess - gain >= rival.excess - 1e-9 * rival.scale:
            merged = np.array_equal(better, rival.term.data.weights)  # type: ignore[arg-type]
            if merged or own <= _LOOSE:
                return None
        if outcome.residual > wanted or (wanted == tol and own <= tol):
            break
        if own <= 30 * _LOOSE:
            wanted = tol
        if own > tol:
            kept, trimmed = better, without(task, better)
    return outcome._replace(residual=max(outcome.residual, own))


def _suspicions(task: Task, inner: Inner, tol: float) -> Iterator[np.ndarray]:
    """For each start, a score of the rows by which they are set aside at first."""
    term, (m, d) = task.term, task.term.data.A.shape
    yield term.row_losses(task.zeros(d))  # large targets
    pulls = leverage(term.data.A, term.data.weights)  # entries that could pull any fit their way
    if task.n_starts or pulls.max() > _STANDS_OUT * np.median(pulls):
        yield pulls
    whole = inner(replace(task, trim=0, n_starts=1), max(tol, _LOOSE), None)
    yield (losses := term.row_losses(whole.x))  # what a fit of all the rows misses
    for seed in range(task.n_starts or 0):
        yield losses * np.random.default_rng(seed).exponential(size=m) ** 4


def _lower(best: Outcome, other: Outcome | None, tol: float) -> Outcome:
    if other is None:
        return best
    return min(best, other, key=lambda outcome: (outcome.residual > tol, outcome.excess))


def solve(
    task: Task, inner: Inner, tol: float, start: Outcome | None = None, *, convex: bool
) -> Outcome:
    """`inner` on the task, with its share of rows set aside. `convex` speaks of `inner`."""
    if not task.trim:
        return inner(task, tol, start)
    count = task.n_starts or (1 if start else _DEFAULT_STARTS)
    scores = _suspicions(task, inner, tol)
    if start is not None:
        scores = itertools.chain([start.term.row_losses(start.x)], scores)
    quick = replace(task, n_starts=1)  # the rows come first; the starts for R wait for them
    best = _alternate(quick, inner, tol, kept_weights(task, next(scores)), start)
    assert best is not None
    for score in itertools.islice(scores, count - 1):
        best = _lower(
            best, _alternate(quick, inner, tol, kept_weights(task, score), None, best), tol
        )
    if not convex and count > 1 and (kept := best.term.data.weights) is not None:
        # A support that was chosen while outliers were still in may outlive them, so start afresh.
        best = _lower(best, _alternate(task, inner, tol, kept, None, best), tol)
    return best
