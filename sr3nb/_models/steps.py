"""A step function from linear measurements: SR3 with C the first differences, so w holds the jumps.

Without a lam, the jumps are chosen by a criterion. For a nonconvex penalty, a best subset of step
columns proposes them, and we look for a lam and a kappa at which they are a solution. Failing that,
a path is solved on a falling geometric grid of thresholds, the ladder. A nonconvex solution that
the subset search did not supply is then polished by a local search that moves one jump at a time.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.base import positive
from .._losses.base import Loss
from .._runtime.warnings import held_back
from .._selection import lam_search
from .._solvers.build import build_task
from .._solvers.local_search import LocalSearch
from ..operators import Differences
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from ..regularizers.penalties import L0
from ..result import Path, Result
from .options import refuse_noise, usual_kappa

Options = dict[str, Any]

# Multiples of `Problem`'s default kappa. The first is the default here. The others are tried only
# to make the proposed jumps a solution: a larger kappa lets x average more noise away between them.
_KAPPA_FACTORS = 1 / 50, 1, 50, 2500

# The ladder of thresholds, as shares of the largest difference of x when w is zero. Each row is one
# stage, which is solved as a path.
_LADDER = 0.7 ** np.arange(30).reshape(5, 6)
_ROUND_UP = 1 + 1e-9  # on lam, so that rounding cannot keep a jump that lies on the threshold
_PATH_TOL = 1e-3  # enough to tell the supports apart
_EXTRA_JUMPS = 10  # The walk ends once it has this many jumps beyond twice the best number.

_SUBSET_UP_TO_ENTRIES = 2e7  # A dense matrix of the steps' images takes 160 MB.
# In a long signal, each round may move a jump by these distances, and offers new places whose gain
# is above this many variances of the noise.
_NEARBY, _LEAST_GAIN = np.array([-27, -9, -3, -1, 0, 1, 3, 9, 27]), 9
_MOST_ROUNDS = 30
_CLEARANCE = 1.3  # The least jump must exceed every other difference of x by this factor.
_MAX_GAP = 100  # A wider ratio between those two is treated as this, to keep the threshold high.

_PATIENCE = 24  # failed moves in a row, which is every move of a dozen jumps
_MAX_MOVES = 200


class _Stage(NamedTuple):
    """The path of one row of the ladder, and the best point of this and the earlier stages."""

    path: Path
    best: Result


def _best_on_ladder(problem: Problem, R: Regularizer, noise: float | None) -> Result:
    """Return a solution on the ladder with the jumps that `Problem.select` chooses.

    The threshold falls until the solutions have far more jumps than the best one so far.
    """
    penalty = penalty_of("regularizer", R)
    differences = np.diff(problem.solve(R, lam=problem.lam_max(R)).x)
    previous: _Stage | None = None

    def evaluate(shares: np.ndarray) -> _Stage:
        nonlocal previous
        lams = [_ROUND_UP * problem.kappa * penalty.tau_to_zero(s * differences) for s in shares]
        w0 = None if previous is None else previous.path[-1].w
        path = problem.path(R, lams=lams, tol=_PATH_TOL, w0=w0)
        rivals = [*path] if previous is None else [previous.best, *path]
        previous = _Stage(path, problem.select(Path(rivals), noise=noise))
        return previous

    def stop(stages: list[_Stage]) -> bool:
        path, best = stages[-1]
        limit = min(2 * int(best.support.sum()) + _EXTRA_JUMPS, best.w.size / 2)
        return int(path[-1].support.sum()) > limit

    stages = lam_search.walk(_LADDER, evaluate, stop)
    support = stages[-1].best.support
    alike = [r for stage in stages for r in stage.path if (r.support == support).all()]
    return alike[len(alike) // 2]  # This lam is the furthest from either change of the jumps.


def _best_steps(A: Any, b: np.ndarray, places: np.ndarray, settings: Options) -> np.ndarray | None:
    """Return the step function that `Problem.subset` fits with jumps among the sorted `places`.

    The first place is 0, for the constant, which is kept. Return None if the matrix is too large
    to form, and the loss needs its entries.
    """
    (m, d), count = A.shape, places.size
    lengths = np.diff(places, append=d)
    steps = LinearOperator(
        (d, count),
        matvec=lambda jumps: np.cumsum(jumps).repeat(lengths),
        rmatvec=lambda x: np.cumsum(np.add.reduceat(x.ravel(), places)[::-1])[::-1],
        dtype=float,
    )
    images = A @ steps
    if m * count <= _SUBSET_UP_TO_ENTRIES:
        # The matrix is formed by rows or by columns, whichever are fewer.
        images = (images.T @ np.eye(m)).T if m < count else images @ np.eye(count)
    elif settings.get("loss", "least_squares") != "least_squares":
        return None
    return steps @ Problem(images, b, **settings).subset(keep=[0]).coef


def _likely_places(loss: Loss, x: np.ndarray) -> np.ndarray:
    """Return the places of the jumps of x, some near each, and some where it seems to lack one.

    The last are the peaks of the moving-sum statistic: the contrast between the residuals on the
    two sides of a place, in standard errors, for windows of several widths.
    """
    from scipy.ndimage import maximum_filter1d

    d, jumps, state = x.size, np.flatnonzero(np.diff(x)) + 1, loss.start(x[None])
    variance = 2 * state.half_deviance() / loss.observations
    curvatures = loss.design.norms.squared * (loss.glm.null_curvature if loss.glm else 1)
    sums = np.pad(np.cumsum([state.gradient[0], curvatures], axis=1), [(0, 0), (1, 0)])
    found, middle = [[0], (jumps[:, None] + _NEARBY).ravel()], np.arange(d)
    for width in 4 ** np.arange(math.ceil(math.log(d, 4))):
        left_slope, left_weight = sums[:, middle] - sums[:, np.maximum(middle - width, 0)]
        right_slope, right_weight = sums[:, np.minimum(middle + width, d)] - sums[:, middle]
        spread = left_weight * right_weight * (left_weight + right_weight)
        gains = (left_slope * right_weight - right_slope * left_weight) ** 2 / positive(spread)
        is_peak = gains == maximum_filter1d(gains, 2 * width + 1)
        peaks = np.flatnonzero(is_peak & (spread > 0) & (gains > _LEAST_GAIN * variance))
        found.append(peaks[np.argsort(-gains[peaks])[: _EXTRA_JUMPS + jumps.size]])
    return np.unique(np.clip(np.concatenate(found), 0, d - 1))


def _best_subset_of_jumps(A: Any, b: np.ndarray, settings: Options) -> np.ndarray | None:
    """Return the jumps that `Problem.subset` finds, or None if it cannot take the problem.

    A long signal has too many places to try. So it is searched among the likely ones, again and
    again, until its jumps stay where they are.
    """
    m, d = A.shape
    is_real = A.dtype.kind == b.dtype.kind == "f"
    if not is_real or settings.get("trim") or settings.get("constraints") is not None:
        return None
    if m * d <= _SUBSET_UP_TO_ENTRIES:
        x = _best_steps(A, b, np.arange(d), settings)
    else:
        loss, x = build_task(A, b, **settings).loss, np.zeros(d)
        for _ in range(_MOST_ROUNDS):
            last, x = x, _best_steps(A, b, _likely_places(loss, x), settings)
            if x is None or (last.any() and np.array_equal(np.diff(x) != 0, np.diff(last) != 0)):
                break
    return None if x is None else np.diff(x)


def _solution_with_jumps(
    problem: Problem, R: Regularizer, w: np.ndarray, options: Options
) -> Result | None:
    """Return a solution with the support of w, if a threshold parts it from x's other differences.

    The threshold is the geometric mean of the least jump and the largest other difference.
    """
    differences = abs(np.diff(problem.x_of(w)))
    least_jump = differences[w != 0].min(initial=np.inf)
    largest_other = differences[w == 0].max(initial=0)
    if least_jump < _CLEARANCE * largest_other or largest_other == 0:
        return None
    if w.any():
        threshold = np.sqrt(max(largest_other, least_jump / _MAX_GAP) * least_jump)
    else:
        threshold = _CLEARANCE * largest_other
    lam = problem.kappa * penalty_of("regularizer", R).tau_to_zero(np.array([threshold]))
    from_w: Options = options | {"w0": w}
    found = problem.solve(R, lam=lam, **from_w)
    return found if found.converged and (found.support == (w != 0)).all() else None


def _first_to_hold(
    problems: Iterable[Problem], R: Regularizer, w: np.ndarray, options: Options
) -> tuple[Problem, Result] | None:
    """Return the first problem that has a solution with the support of w, and that solution."""
    for problem in problems:
        with held_back():  # A trial that fails is dropped, and so are its warnings.
            result = _solution_with_jumps(problem, R, w, options)
        if result is not None:
            return problem, result
    return None


def _choose_lam(
    problems: Iterator[Problem],
    proposal: np.ndarray | None,
    R: Regularizer,
    noise: float | None,
    options: Options,
) -> tuple[Problem, Result]:
    """Return one of the `problems`, which have rising kappas, and its solution at a chosen lam.

    The proposed jumps were chosen by the extended BIC. So a solution with exactly those jumps is
    the answer, unless `noise` is given: it then competes with the path of the first problem.
    """
    default = next(problems)
    held = None
    if proposal is not None:
        held = _first_to_hold(chain([default], problems), R, proposal, options)
    if held is not None and noise is None:
        return held
    with held_back():
        rough = _best_on_ladder(default, R, noise)
    from_rough: Options = options if R.convex else options | {"w0": rough.w}
    result = default.solve(R, lam=rough.lam, **from_rough)
    rivals = [result] if held is None else [held[1], result]
    best = default.select(Path(rivals), noise=noise)
    return (default, result) if held is None or best is result else held


def _shifted_jumps(result: Result) -> Iterator[np.ndarray]:
    """Yield w with one jump moved a place to either side, the likeliest to be misplaced first.

    Those are the jumps with a neighbour, with which they may merge, and then the small ones.
    """
    w = result.w
    jumps = np.flatnonzero(w)
    is_isolated = ~(np.isin(jumps - 1, jumps) | np.isin(jumps + 1, jumps))
    for i in jumps[np.lexsort((abs(w[jumps]), is_isolated))].tolist():
        for j in i - 1, i + 1:
            if 0 <= j < w.size:
                shifted = w.copy()
                shifted[i], shifted[j] = 0, w[i] + w[j]
                yield shifted


def _polished(problem: Problem, start: Result, settings: Options, options: Options) -> Result:
    """Return the best fixed point that moving one jump at a time leads to, with no more jumps.

    The solver cannot move a jump, and the objective hardly tells one jump from two neighbours. So
    the criterion of the refit decides, unless there are constraints or another loss.
    """
    is_least_squares = settings.get("loss", "least_squares") == "least_squares"
    by_criterion = is_least_squares and settings.get("constraints") is None
    accuracy = {name: options[name] for name in ("tol", "max_iter") if name in options}

    def solve_if_better(best: Result, w0: np.ndarray) -> Result | None:
        with held_back():  # A trial that fails is dropped, and so are its warnings.
            found = problem.solve(best.regularizer, lam=best.lam, w0=w0, **accuracy)
        has_moved = found.converged and (found.support != best.support).any()
        if not has_moved or np.count_nonzero(found.w) > np.count_nonzero(best.w):
            return None
        if by_criterion:
            is_better = problem.select(Path([best, found])) is found
        else:
            is_better = found.objective < best.objective
        return replace(found, n_iter=best.n_iter) if is_better else None

    search = LocalSearch(start, solve_if_better)
    return search.descend(_shifted_jumps, patience=_PATIENCE, max_trials=_MAX_MOVES)


def solve(
    A: Any,
    b: np.ndarray,
    R: Regularizer,
    *,
    lam: float | None,
    kappa: float | None,
    noise: float | None,
    settings: Options,
    options: Options,
) -> Result:
    """Return the solution whose w holds the jumps, choosing lam and kappa if they are None.

    `settings` are the arguments for `Problem`, and `options` are those for `Problem.solve`.
    """
    C = Differences(A.shape[1])
    if kappa is None:
        default_kappa = usual_kappa(A, C, settings)
        kappas = [default_kappa * factor for factor in _KAPPA_FACTORS]
    else:
        kappas = [kappa]
    problems = (Problem(A, b, C=C, kappa=each, **settings) for each in kappas)

    penalty = penalty_of("regularizer", R)
    chooses_lam = lam is None and not penalty.is_constraint
    refuse_noise(noise, chooses_lam)
    has_threshold = penalty.limit() is not None
    proposal = None
    if chooses_lam and has_threshold:
        if not penalty.convex:
            proposal = _best_subset_of_jumps(A, b, settings)
        problem, result = _choose_lam(problems, proposal, R, noise, options)
    else:
        problem = next(problems)
        result = problem.solve(R, lam=lam, **options)

    is_proposal = proposal is not None and ((proposal != 0) == result.support).all()
    may_improve = has_threshold and not penalty.convex and not is_proposal
    if may_improve and result.converged and result.method == "auto":
        return _polished(problem, result, settings, options)
    return result


def averaged(result: Result, constraints: Any) -> np.ndarray:
    """Return the step function nearest to x that has the jumps of w and meets the constraints."""
    if constraints is None:
        pieces = np.split(result.x, np.flatnonzero(result.w) + 1)
        return np.concatenate([np.full(piece.size, piece.mean()) for piece in pieces])
    d = result.x.size
    nearest = Problem(sp.eye_array(d), result.x, C=Differences(d), constraints=constraints)
    try:
        return nearest.refit(replace(result, regularizer=L0()))
    except ValueError as error:
        raise ValueError(f"constraints need more jumps than w has; lower lam ({error})") from None


def integrated(result: Result) -> np.ndarray:
    """Return the running sum of w, shifted to the mean of x."""
    signal = np.r_[0, np.cumsum(result.w)]
    signal += result.x.mean() - signal.mean()
    return signal
