"""Minimise over x with w held fixed. With w = 0 that is the null solution, which gives lam_max."""

from functools import partial

import numpy as np

from .._penalties.base import Penalty
from .._penalties.entrywise import Zero
from .._penalties.sets import BoxConstraint
from . import trimming
from .minimizers import new_minimizer
from .task import Outcome, Task

ALL_ZERO = Zero()  # The constraint w = 0.
_TIGHT_TOL = 1e-9
_START_TOL = 1e-4
_MARGIN = 1e-14  # It keeps rounding in the prox from letting an entry through at lam_max itself.


def _minimize_within(
    constraint: Penalty, w: np.ndarray | None, task: Task, tol: float, start: Outcome | None
) -> Outcome:
    """Minimise with R replaced by a constraint. If that admits just one point, `w` is the point."""
    if task.is_plain and w is not None:
        return task.best_x(w)
    x = None
    if start is not None:
        x = start.x
    elif task.system.C.structure.identity and not task.loss.convex:
        x = w  # The user means w to choose among the minima of a nonconvex loss.
    return new_minimizer(task, x=x).minimize(constraint, 1.0, tol)


def _solve_within(task: Task, constraint: Penalty, w: np.ndarray | None, tol: float) -> Outcome:
    solve: trimming.Solve = partial(_minimize_within, constraint, w)
    if task.trim:
        solve = trimming.trimmed(solve, convex=True)
    return solve(task, tol, None)


def minimize_over_x(task: Task, w: np.ndarray, tol: float = _TIGHT_TOL) -> Outcome:
    """Return the paper's x(w), with the value function v(w) as the objective."""
    if w.dtype.kind != "c" and not w.any():
        return _solve_within(task, ALL_ZERO, w, tol)
    return _solve_within(task, BoxConstraint(task.shaped(w.real), task.shaped(w.real)), w, tol)


def start_at(task: Task, w: np.ndarray) -> Outcome:
    """Return w with an x(w) that is good enough to start a solve from."""
    return minimize_over_x(task, w, _START_TOL)._replace(w=w)


def rough_solution(task: Task, tol: float) -> Outcome:
    """Return the solution with w = 0, to about this tolerance."""
    if not task.is_plain:
        return minimize_over_x(task, task.zeros(task.shape[0]), tol)
    return task.best_x(task.zeros(task.shape[0]), accuracy=tol / 10)


def lam_to_zero(task: Task, R: Penalty, z: np.ndarray) -> float:
    """Return the least lam at which the prox sends the penalised entries of z to zero."""
    return task.system.kappa * R.tau_to_zero(task.shaped(z))


def _cached(task: Task, R: Penalty) -> Outcome | None:
    """Return R's cached null solution. Penalties that penalise every entry share one."""
    owner, found = task.null_solutions.get(R.leaves_free, (None, None))
    return found if owner is R or not R.leaves_free else None


def is_cached(task: Task, R: Penalty) -> bool:
    """Tell whether `solution` would cost nothing."""
    return _cached(task, R) is not None


def solution(task: Task, R: Penalty) -> tuple[Outcome, float]:
    """Return the solution for any large lam, and lam_max, the least lam that gives it.

    The task caches the shared solution and the latest of the others. Each entry is read and
    replaced whole, so threads can share a task.
    """
    if (found := _cached(task, R)) is None:
        if R.leaves_free and (constraint := R.limit()):
            found = _solve_within(task, constraint, None, _TIGHT_TOL)
        else:
            found = minimize_over_x(task, task.zeros(task.shape[0]))
        task.null_solutions[R.leaves_free] = R if R.leaves_free else ALL_ZERO, found
    return found, lam_to_zero(task, R, task.system.C.forward(found.x)) * (1 + _MARGIN)


def above_lam_max(task: Task, R: Penalty, lam: float, tol: float) -> Outcome | None:
    """Return the null solution if lam is at least lam_max, which an inexact x cannot decide."""
    found, lam_max = solution(task, R)
    return found if lam >= lam_max and found.residual <= tol else None
