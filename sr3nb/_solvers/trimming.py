"""Which rows have entries far larger than is usual in their columns.

Trimming: fit while the rows that fit worst are set aside.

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

from .._losses.base import Loss
from .._operators.base import Operator
from .._operators.dense import DenseOperator
from .._operators.weighting import sampled_rows, shifted, spread_rows
from .._runtime.warnings import held_back
from .task import Outcome, Task

_SAMPLED_ROWS = 500  # they give a column's usual size to about 5%
_PROBES = 8  # products, which give a row's squared norm to about 50%


def leverage(A: Operator, weights: np.ndarray | None) -> np.ndarray:
    """Each row's squared norm, with each column in units of its usual nonzero entry.

    That unit is a geometric mean, since a code such as 9999 would inflate any norm enough to hide
    behind it. An operator does not show its entries, so its columns keep their own units.
    """
    with held_back():  # a column of mere rounding is of no concern here
        stored = shifted(A, weights)[0].stored
    if stored is None:
        probes = np.random.default_rng(0).standard_normal((_PROBES, A.shape[1]))
        return (abs(A.forward(probes)) ** 2).sum(axis=0)
    M, d = stored.matrix, A.shape[1]
    if stored.is_sparse:
        sizes, columns = abs(M.data), M.indices
    else:
        sizes = abs(sampled_rows(stored, weights, _SAMPLED_ROWS)).ravel()
        columns = np.tile(np.arange(d), _SAMPLED_ROWS)
    logs = np.bincount(columns, np.log(np.where(sizes > 0, sizes, 1)), d)
    counts = np.bincount(columns, sizes > 0, d)
    units = np.where(counts > 0, np.exp(2 * logs / np.maximum(counts, 1)), stored.norms.squared)
    factors = 1 / np.where(units > 0, units, np.inf)
    if stored.is_sparse:
        return abs(M).power(2) @ factors
    return np.einsum("ij,ij,j->i", M.conj() if A.is_complex else M, M, factors).real


# Solves a task to a tolerance, from an earlier outcome if there is one.
Inner = Callable[[Task, float, Outcome | None], Outcome]

_ROUNDS = 200
_LOOSE = 1e-3  # the tolerance while the choice of rows still changes
_DEFAULT_STARTS = 3  # all that are not random
_LEVEL_STARTS = 8  # with half the rows bad, all of them are with a chance of 0.4%
_STANDS_OUT = 3  # times the median leverage; where no row has so much, that start is skipped


def kept_weights(task: Task, losses: np.ndarray) -> np.ndarray:
    """The weights once the rows with the largest losses are set aside."""
    kept = task.loss.data.all_weights.copy()
    if task.loss.data.weights is None:
        kept[np.argpartition(losses, -int(task.trim))[-int(task.trim) :]] = 0
    else:
        order = np.argsort(-losses, kind="stable")
        whole = kept[order]
        left = np.clip(np.cumsum(whole) - task.trim, 0, whole)
        sliver = 1e-12 * task.trim + 1e-9 * whole  # the rounding of that sum
        kept[order] = np.where(left > np.maximum(whole - sliver, 0), whole, left * (left > sliver))
    return kept


def _has_weights(loss: Loss, weights: np.ndarray) -> bool:
    return np.array_equal(loss.data.all_weights, weights)


def outliers(task: Task, loss: Loss) -> np.ndarray | None:
    """The rows of which an outcome's term has set some weight aside."""
    if not task.trim or loss.data.weights is None:
        return None
    return loss.data.weights < task.loss.data.all_weights


def without(task: Task, kept: np.ndarray) -> Task:
    return replace(task.with_loss(task.loss.reweighted(kept)), trim=0)


def without_outliers(task: Task, mask: np.ndarray, x: np.ndarray) -> Task:
    """The task that a result with these outliers was solved on."""
    if task.loss.data.weights is None:
        return without(task, 1.0 - mask)
    rough = task.loss.rebound(
        task.loss.data._replace(weights=task.loss.data.all_weights * ~mask + 0.0)
    )
    losses = rough.row_losses(x) if rough.data.total_weight else task.loss.row_losses(x)
    return without(task, kept_weights(task, np.where(mask, losses, -1.0)))


def _level(task: Task, x: np.ndarray) -> Loss:
    """The term as a function of the intercept alone, on the rows that it fits best at this x.

    From the mean of all rows, outliers can lead to a poor choice. So single rows start it too.
    """
    data, weights, nothing = task.loss.data, task.loss.data.all_weights, task.zeros(1)
    offset = data.A.forward(x) + (0 if data.offset is None else data.offset)
    level = task.loss.rebound(
        data._replace(A=DenseOperator("A", np.zeros((weights.size, 1))), offset=offset)
    )

    def improved(loss: Loss, rounds: int) -> tuple[float, Loss]:
        for _ in range(rounds):
            kept = kept_weights(task, loss.row_losses(nothing))
            if _has_weights(loss, kept):
                break
            loss = level.rebound(level.data._replace(weights=kept))
        return loss.start(nothing).half_deviance(), loss

    rows = spread_rows(weights.size, weights, _LEVEL_STARTS)
    alone = (
        level.rebound(level.data._replace(weights=np.eye(1, weights.size, i)[0])) for i in rows
    )
    best = min((improved(loss, 2) for loss in (level, *alone)), key=lambda found: found[0])
    return improved(best[1], _ROUNDS)[1]


def intercept(task: Task, x: np.ndarray) -> np.ndarray:
    """The best intercept for x, with the rows that fit it worst set aside."""
    if task.trim and task.loss.data.fit_intercept:
        return _level(task, x).intercept(task.zeros(1))
    return task.loss.intercept(x)


def _alternate(
    task: Task,
    inner: Inner,
    tol: float,
    kept: np.ndarray,
    start: Outcome | None,
    best: Outcome | None = None,
) -> Outcome | None:
    """Fit and choose rows in turns. Give up once it is clear that the `best` so far stays ahead."""
    inner_tol = max(tol, _LOOSE)
    known = next((o.loss for o in (start, best) if o and _has_weights(o.loss, kept)), None)
    trimmed = replace(task.with_loss(known), trim=0) if known else without(task, kept)
    for _ in range(_ROUNDS):
        start = outcome = inner(trimmed, inner_tol, start)
        losses = outcome.loss.row_losses(outcome.x)
        better = kept_weights(task, losses)
        changed = np.flatnonzero(better != kept)
        gain = max(float((kept - better)[changed] @ losses[changed]), 0.0)
        row_residual = math.sqrt(
            gain / outcome.scale
        )  # the residual that the choice of rows leaves
        if best and outcome.half_deviance - gain >= best.half_deviance - 1e-9 * best.scale:
            merged = _has_weights(best.loss, better)
            if merged or row_residual <= _LOOSE:
                return None
        if outcome.residual > inner_tol or (inner_tol == tol and row_residual <= tol):
            break
        if row_residual <= 30 * _LOOSE:
            inner_tol = tol
        if row_residual > tol:
            kept, trimmed = better, without(task, better)
    return outcome._replace(residual=max(outcome.residual, row_residual))


def _suspicions(task: Task, inner: Inner, tol: float) -> Iterator[np.ndarray]:
    """For each start, a score of the rows by which they are set aside at first."""
    loss, (m, d) = task.loss, task.loss.data.A.shape
    if loss.data.fit_intercept:  # targets far from the rest
        yield _level(task, task.zeros(d)).row_losses(task.zeros(1))
    else:
        yield loss.row_losses(task.zeros(d))
    pulls = leverage(loss.data.A, loss.data.weights)  # entries that could pull any fit their way
    if task.n_starts or pulls.max() > _STANDS_OUT * np.median(pulls):
        yield pulls
    whole = inner(replace(task, trim=0, n_starts=1), max(tol, _LOOSE), None)
    yield (losses := loss.row_losses(whole.x))  # what a fit of all the rows misses
    for seed in range(task.n_starts or 0):
        yield losses * np.random.default_rng(seed).exponential(size=m) ** 4


def _lower(best: Outcome, other: Outcome | None, tol: float) -> Outcome:
    if other is None:
        return best
    return min(best, other, key=lambda outcome: (outcome.residual > tol, outcome.half_deviance))


def solve(
    task: Task, inner: Inner, tol: float, start: Outcome | None = None, *, convex: bool
) -> Outcome:
    """`inner` on the task, with its share of rows set aside. `convex` speaks of `inner`."""
    if not task.trim:
        return inner(task, tol, start)
    count = task.n_starts or (1 if start else _DEFAULT_STARTS)
    scores = _suspicions(task, inner, tol)
    if start is not None:
        scores = itertools.chain([start.loss.row_losses(start.x)], scores)
    quick = replace(task, n_starts=1)  # the rows come first; the starts for R wait for them
    best = _alternate(quick, inner, tol, kept_weights(task, next(scores)), start)
    assert best is not None
    for score in itertools.islice(scores, count - 1):
        best = _lower(
            best, _alternate(quick, inner, tol, kept_weights(task, score), None, best), tol
        )
    if not convex and count > 1 and (kept := best.loss.data.weights) is not None:
        # A support that was chosen while outliers were still in may outlive them, so start afresh.
        best = _lower(best, _alternate(task, inner, tol, kept, None, best), tol)
    return best
