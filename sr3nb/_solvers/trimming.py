"""Trimming: fit while the rows that fit worst are set aside.

The objective is minimised over (x, w) and over the choice of rows in turns (Champion, Zheng,
Aravkin, Brunton and Kutz, IEEE Access 8, 2020). Each turn takes its exact minimum, so the fit
between two choices is an ordinary solve, which `trimmed` wraps.

A choice of rows is a vector of weights. Each row keeps all its weight or none, except for one row
at the edge, so that a row of weight 3 is trimmed as three rows would be. The choice is not convex,
so it is started in up to three ways: from extreme targets, from extreme rows of A, and from the
residuals of an untrimmed fit.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._losses.base import Loss
from .._operators.base import Operator
from .._operators.dense import DenseOperator
from .._operators.weighting import sample_indices, sampled_rows, shifted
from .._runtime.warnings import held_back
from .task import Outcome, Task

# A function that solves a task to a tolerance, from an earlier outcome if there is one.
Solve = Callable[[Task, float, Outcome | None], Outcome]

_MOST_TURNS = 200
_LOOSE_TOL = 1e-3  # For the fits while the choice of rows still changes.
_NEARLY_SETTLED = 30 * _LOOSE_TOL  # Below this `row_residual`, the fits use the full tolerance.
_DEFAULT_STARTS = 3  # The three deterministic starts of `_outlier_scores`.
_INTERCEPT_STARTS = 8  # Single rows. With half the rows bad, all 8 are bad with a chance of 0.4%.
_HIGH_LEVERAGE = 3  # Times the median. If no row has so much, the start by leverage is skipped.
_SAMPLED_ROWS = 500  # They give a column's usual size to about 5%.
_PROBES = 8  # Products with an operator, which give a row's squared norm to about 50%.


# The choice of rows.


def _kept_weights(task: Task, losses: np.ndarray) -> np.ndarray:
    """Return the rows' weights once those with the largest losses are set aside."""
    kept = task.loss.data.all_weights.copy()
    if task.loss.data.weights is None:
        count = int(task.trim)
        kept[np.argpartition(losses, -count)[-count:]] = 0
        return kept
    order = np.argsort(-losses, kind="stable")
    whole = kept[order]
    left = np.clip(np.cumsum(whole) - task.trim, 0, whole)
    rounding = 1e-12 * task.trim + 1e-9 * whole  # The rounding error of the running sum.
    is_whole = left > np.maximum(whole - rounding, 0)
    kept[order] = np.where(is_whole, whole, np.where(left > rounding, left, 0))
    return kept


def _has_weights(loss: Loss, weights: np.ndarray) -> bool:
    return np.array_equal(loss.data.all_weights, weights)


def _with_weights(task: Task, kept: np.ndarray) -> Task:
    """Return the task with the row weights `kept`, and with no further trimming."""
    return replace(task.with_loss(task.loss.reweighted(kept)), trim=0)


def outliers(task: Task, loss: Loss) -> np.ndarray | None:
    """Return a mask of the rows that have less weight in an outcome's loss than in the task's."""
    if not task.trim or loss.data.weights is None:
        return None
    return loss.data.weights < task.loss.data.all_weights


def without_outliers(task: Task, mask: np.ndarray, x: np.ndarray) -> Task:
    """Return the task on which a result with this x and these outliers was solved."""
    data = task.loss.data
    if data.weights is None:
        return _with_weights(task, 1.0 - mask)
    # The outlier that fits best may have kept part of its weight, so the outliers are ranked again.
    inliers = task.loss.with_data(data._replace(weights=np.where(mask, 0.0, data.weights)))
    losses = (inliers if inliers.data.total_weight else task.loss).row_losses(x)
    return _with_weights(task, _kept_weights(task, np.where(mask, losses, -1.0)))


# The trimmed intercept.


def _intercept_loss(task: Task, x: np.ndarray) -> Loss:
    """Return the loss at x as a function of the intercept alone, on the rows that fit best.

    Outliers can draw the mean of all rows to a poor choice, so single rows are tried as starts too.
    """
    data, no_coefficients = task.loss.data, task.zeros(1)
    m = data.A.shape[0]
    offset = data.A.forward(x) + (0 if data.offset is None else data.offset)
    all_rows = task.loss.with_data(
        data._replace(A=DenseOperator("A", np.zeros((m, 1))), offset=offset)
    )

    def on_rows(weights: np.ndarray) -> Loss:
        return all_rows.with_data(all_rows.data._replace(weights=weights))

    def improved(loss: Loss, turns: int) -> Loss:
        for _ in range(turns):
            kept = _kept_weights(task, loss.row_losses(no_coefficients))
            if _has_weights(loss, kept):
                break
            loss = on_rows(kept)
        return loss

    rows = sample_indices(m, data.all_weights, _INTERCEPT_STARTS)
    starts = [all_rows, *(on_rows(np.eye(1, m, row)[0]) for row in rows)]
    candidates = (improved(loss, 2) for loss in starts)
    best = min(candidates, key=lambda loss: loss.start(no_coefficients).half_deviance())
    return improved(best, _MOST_TURNS)


def intercept(task: Task, x: np.ndarray) -> np.ndarray:
    """Return the best intercept for x, with the rows that fit it worst set aside."""
    if task.trim and task.loss.data.fit_intercept:
        return _intercept_loss(task, x).intercept(task.zeros(1))
    return task.loss.intercept(x)


# The starts.


def _scaled_row_norms(A: Operator, weights: np.ndarray | None) -> np.ndarray:
    """Return each row's squared norm, with each column in units of its usual nonzero entry.

    That unit is a geometric mean, since an outlier such as a missing-value code of 9999 would
    inflate the column's norm and so mask itself.

    A matrix-free operator does not show its entries, so its columns keep their units.
    """
    with held_back():  # A column that holds only rounding is of no concern here.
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


def _outlier_scores(task: Task, solve: Solve, tol: float) -> Iterator[np.ndarray]:
    """Yield, for each start, a score of the rows. Those with the highest are set aside at first."""
    loss, (m, d) = task.loss, task.loss.data.A.shape
    if loss.data.fit_intercept:
        yield _intercept_loss(task, task.zeros(d)).row_losses(task.zeros(1))
    else:
        yield loss.row_losses(task.zeros(d))

    leverage = _scaled_row_norms(loss.data.A, loss.data.weights)
    if task.n_starts or leverage.max() > _HIGH_LEVERAGE * np.median(leverage):
        yield leverage

    untrimmed = solve(replace(task, trim=0, n_starts=1), max(tol, _LOOSE_TOL), None)
    losses = loss.row_losses(untrimmed.x)
    yield losses
    for seed in range(task.n_starts or 0):
        yield losses * np.random.default_rng(seed).exponential(size=m) ** 4


# The alternation.


def _matches_best(best: Outcome, rough: Outcome) -> bool:
    """Tell whether a rough fit has come to the rows, the support and the objective of the best.

    The error of an objective is the square of its fit's tolerance.
    """
    return (
        best.residual <= _LOOSE_TOL
        and _has_weights(best.loss, rough.loss.data.all_weights)
        and np.array_equal(best.w != 0, rough.w != 0)
        and abs(best.half_deviance - rough.half_deviance) <= _LOOSE_TOL**2 * best.scale
    )


def _alternate(
    task: Task,
    solve: Solve,
    tol: float,
    kept: np.ndarray,
    start: Outcome | None,
    rival: Outcome | None,
) -> Outcome:
    """Fit and choose rows in turns, from the weights `kept`.

    Return the better of the result and the `rival`, which is the best outcome of earlier starts.
    Stop as soon as it is clear that the rival wins. `row_residual` is the square root of the
    relative decrease that choosing the rows again would give.
    """
    fit_tol = max(tol, _LOOSE_TOL)
    # An earlier outcome on the same rows has their Gram matrix already.
    known = [each.loss for each in (start, rival) if each and _has_weights(each.loss, kept)]
    inner = replace(task.with_loss(known[0]), trim=0) if known else _with_weights(task, kept)
    for _ in range(_MOST_TURNS):
        start = outcome = solve(inner, fit_tol, start)
        if rival and _matches_best(rival, outcome):
            return rival
        losses = outcome.loss.row_losses(outcome.x)
        better = _kept_weights(task, losses)
        changed = np.flatnonzero(better != kept)
        gain = max(float((kept - better)[changed] @ losses[changed]), 0.0)
        row_residual = math.sqrt(gain / outcome.scale)

        is_behind = (
            rival and outcome.half_deviance - gain >= rival.half_deviance - 1e-9 * rival.scale
        )
        if rival and is_behind and (_has_weights(rival.loss, better) or row_residual <= _LOOSE_TOL):
            return rival
        if outcome.residual > fit_tol or (fit_tol == tol and row_residual <= tol):
            break
        if row_residual <= _NEARLY_SETTLED:
            fit_tol = tol
        if row_residual > tol:
            kept, inner = better, _with_weights(task, better)
    outcome = outcome._replace(residual=max(outcome.residual, row_residual))
    if rival is None:
        return outcome
    return min(rival, outcome, key=lambda each: (each.residual > tol, each.half_deviance))


def _solve_trimmed(
    solve: Solve, convex: bool, task: Task, tol: float, start: Outcome | None
) -> Outcome:
    count = task.n_starts or (1 if start else _DEFAULT_STARTS)
    scores = _outlier_scores(task, solve, tol)
    if start is not None:
        scores = itertools.chain([start.loss.row_losses(start.x)], scores)
    one_start = replace(task, n_starts=1)  # The starts for R wait until the rows are chosen.
    best = _alternate(one_start, solve, tol, _kept_weights(task, next(scores)), start, None)
    for score in itertools.islice(scores, count - 1):
        best = _alternate(one_start, solve, tol, _kept_weights(task, score), None, best)
    if not convex and count > 1 and (kept := best.loss.data.weights) is not None:
        # A support that was chosen while outliers were still in may outlive them, so start afresh.
        best = _alternate(task, solve, tol, kept, None, best)
    return best


def trimmed(solve: Solve, *, convex: bool) -> Solve:
    """Wrap a solver for tasks with `trim`. `convex` tells whether ``lam R`` is convex."""
    return partial(_solve_trimmed, solve, convex)
