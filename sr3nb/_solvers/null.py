"""Solutions in x for a w that is given; among them the one for any lam above lam_max."""

from functools import partial

import numpy as np

from .._penalties.base import Penalty
from .._penalties.entrywise import Zero
from .._penalties.sets import Interval
from . import trimming
from .minimizers import new_minimizer
from .monitor import Monitor
from .task import DEFAULT_MAX_ITER, Outcome, Task

ALL_ZERO = Zero()
_TIGHT, _ROUGH = 1e-9, 1e-4


def _held(
    limit: Penalty, w: np.ndarray | None, task: Task, tol: float, start: Outcome | None
) -> Outcome:
    """Minimise with w held within `limit`, which is the one point `w` if that is given."""
    if task.is_plain and w is not None:
        return task.best_x(w)
    # A loss that is not convex has its start decided by w, as the user means it to.
    from_w = task.system.C.structure.identity and not task.loss.convex
    guess = start.x if start else w if from_w else None
    minimizer = new_minimizer(task, Monitor(task.shape, DEFAULT_MAX_ITER), guess)
    return minimizer.minimize(limit, 1.0, tol)


def best_x(task: Task, w: np.ndarray, tol: float = _TIGHT) -> Outcome:
    """The paper's x(w), with v(w) as the objective."""
    if w.dtype.kind == "c" or w.any():
        limit: Penalty = Interval(task.shaped(w.real), task.shaped(w.real))
    else:
        limit = ALL_ZERO
    return trimming.solve(task, partial(_held, limit, w), tol, convex=True)


def start_at(task: Task, w: np.ndarray) -> Outcome:
    """x(w), well enough to start a solve from."""
    return best_x(task, w, _ROUGH)._replace(w=w)


def rough_solution(task: Task, tol: float) -> Outcome:
    """The solution with w = 0 of a plain task, to about this tolerance."""
    return task.best_x(task.zeros(task.shape[0]), accuracy=tol / 10)


def lam_to_zero(task: Task, R: Penalty, z: np.ndarray) -> float:
    return task.system.kappa * R.tau_to_zero(task.shaped(z))


def is_known(task: Task, R: Penalty) -> bool:
    """Whether `solution` would cost nothing."""
    known = task.null_solutions.get(R.leaves_free)
    return known is not None and (not R.leaves_free or known[0] is R)


def solution(task: Task, R: Penalty) -> tuple[Outcome, float]:
    """The solution for any large lam, and lam_max.

    The task keeps the one with w = 0, which serves most penalties, and the latest of the others.
    Each is read and replaced whole, so threads can share them.
    """
    owner, found = task.null_solutions.get(R.leaves_free, (None, None))
    if found is None or (R.leaves_free and owner is not R):
        if R.leaves_free and (limit := R.limit()):
            found = trimming.solve(task, partial(_held, limit, None), _TIGHT, convex=True)
        else:
            found = best_x(task, task.zeros(task.shape[0]))
        task.null_solutions[R.leaves_free] = R if R.leaves_free else None, found
    # The margin keeps rounding in the prox from letting an entry through at lam_max itself.
    return found, lam_to_zero(task, R, task.system.C.forward(found.x)) * (1 + 1e-14)


def if_due(task: Task, R: Penalty, lam: float, tol: float) -> Outcome | None:
    """The null solution if lam is at least lam_max, which an inexact x cannot decide."""
    found, lam_max = solution(task, R)
    return found if lam >= lam_max and found.residual <= tol else None


def falling_lams(task: Task, R: Penalty, shares: np.ndarray) -> np.ndarray:
    """The lams at which R's threshold is these shares of its height at lam_max."""
    found, top = solution(task, R)
    z = task.system.C.forward(found.x)
    return np.array([top if share == 1 else lam_to_zero(task, R, share * z) for share in shares])
