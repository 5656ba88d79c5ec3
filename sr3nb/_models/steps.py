"""The lam of a step function, where the user gives none."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .._runtime.warnings import held_back
from ..problem import Problem
from ..regularizers.base import Regularizer, penalty_of
from ..result import Path, Result

_THRESHOLD_RATIO = 0.7  # from one lam of a path to the next
_STAGE, _MOST_STAGES = 6, 5  # lams
_SUBSET_UP_TO_ENTRIES = 2e7  # of A, which it needs dense: 160 MB
_CLEARANCE = 1.3  # of the least jump over the largest other difference of x


def _along_a_path(problem: Problem, R: Regularizer, noise: float | None) -> Result:
    """It walks down in stages, until the choice lies well behind it."""
    results: list[Result] = []
    rivals: list[Result] = []
    penalty, jumps = (
        penalty_of("regularizer", R),
        np.diff(problem.solve(R, lam=problem.lam_max(R)).x),
    )
    for stage in range(_MOST_STAGES):
        shares = _THRESHOLD_RATIO ** np.arange(_STAGE * stage, _STAGE * (stage + 1))
        lams = [(1 + 1e-9) * problem.kappa * penalty.tau_to_zero(s * jumps) for s in shares]
        path = problem.path(R, lams=lams, tol=1e-3, w0=results[-1].w if results else None)
        results, rivals = [*results, *path], [*rivals, *path]
        rivals = [best := problem.select(Path(rivals), noise=noise)]
        count, most = int(best.support.sum()), int(path[-1].support.sum())
        if most > min(2 * count + 10, best.w.size / 2):
            break
    alike = [result for result in results if (result.support == best.support).all()]
    return alike[len(alike) // 2]  # the furthest from either change of the jumps


def best_subset(A: Any, b: np.ndarray, settings: dict[str, Any]) -> np.ndarray | None:
    """The jumps that `Problem.subset` finds, with a column for each place; None if it cannot."""
    (m, d), real = A.shape, A.dtype.kind == b.dtype.kind == "f"
    if (
        not real
        or max(m, d) * d > _SUBSET_UP_TO_ENTRIES
        or settings.get("trim")
        or settings.get("constraints") is not None
    ):
        return None
    return np.asarray(Problem(A @ np.tri(d), b, **settings).subset(keep=[0]).coef[1:])


def _holding(
    problem: Problem, R: Regularizer, w: np.ndarray, options: dict[str, Any]
) -> Result | None:
    """The solution from these jumps, if some lam tells them from x's other differences."""
    sizes, penalty = abs(np.diff(problem.x_of(w))), penalty_of("regularizer", R)
    rest, least = sizes[w == 0].max(initial=0), sizes[w != 0].min(initial=np.inf)
    if least < _CLEARANCE * rest or not rest:
        return None
    threshold = np.sqrt(max(rest, least / 100) * least) if w.any() else _CLEARANCE * rest
    start: dict[str, Any] = options | {"w0": w}
    found = problem.solve(
        R, lam=problem.kappa * penalty.tau_to_zero(np.array([threshold])), **start
    )
    return found if found.converged and (found.support == (w != 0)).all() else None


def chosen(
    problems: Iterator[Problem],
    proposal: np.ndarray | None,
    R: Regularizer,
    noise: float | None,
    options: dict[str, Any],
) -> tuple[Problem, Result]:
    """`problems` have rising kappas. A larger one lets x average more noise away between jumps."""
    first, found = next(problems), []
    with held_back():  # of the trials
        if proposal is not None:
            for problem in chain([first], problems):
                if result := _holding(problem, R, proposal, options):
                    found.append(result)
                    break
        if found and noise is None:
            return problem, found[0]
        best = _along_a_path(first, R, noise)
    start: dict[str, Any] = options if R.convex else options | {"w0": best.w}
    found.append(first.solve(R, lam=best.lam, **start))
    best = first.select(Path(found), noise=noise)
    return first if best is found[-1] else problem, best
