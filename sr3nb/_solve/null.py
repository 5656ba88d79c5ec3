"""Solutions in x for a w that is given; among them the one for any lam above lam_max."""

import math
from functools import partial

import numpy as np

from ..regularizers.base import Regularizer, from_rows
from ..regularizers.constraints import Box
from ..regularizers.penalties import Zero
from . import trimming
from .monitor import Monitor
from .multipliers import new_descent
from .task import Outcome, Task

_TIGHT = 1e-9


def _held(
    limit: Regularizer, w: np.ndarray | None, task: Task, tol: float, start: Outcome | None
) -> Outcome:
    """Minimise with w held within `limit`, which is the one point `w` if that is given."""
    if task.is_plain and w is not None:
        x, solved = task.system.solve(task.right_side(w))
        return task.outcome(x, w, 0.0)._replace(residual=0.0 if solved else math.inf)
    # A loss that is not convex has its start decided by w, as the user means it to.
    guess = start.x if start else w if task.system.C.is_identity and not task.loss.convex else None
    descent = new_descent(task, Monitor(task.shape, 20_000), guess)
    return descent.minimize(limit, 1.0, tol)


def best_x(task: Task, w: np.ndarray) -> Outcome:
    """The paper's x(w), with v(w) as the objective."""
    fixed = from_rows(w.real, task.shape)
    return trimming.solve(task, partial(_held, Box(fixed, fixed), w), _TIGHT)


def lam_to_zero(task: Task, regularizer: Regularizer, z: np.ndarray) -> float:
    return task.system.kappa * regularizer._lam_to_zero(from_rows(z, task.shape))


def solution(task: Task, regularizer: Regularizer) -> tuple[Outcome, float]:
    """The solution for any large lam, and lam_max."""
    limit = regularizer._limit() if regularizer._leaves_free else Zero()
    assert limit is not None
    if limit not in task.null_solutions:
        w = None if regularizer._leaves_free else task.zeros(task.shape[0])
        task.null_solutions[limit] = trimming.solve(task, partial(_held, limit, w), _TIGHT)
    found = task.null_solutions[limit]
    # The margin keeps rounding in the prox from letting an entry through at lam_max itself.
    return found, lam_to_zero(task, regularizer, task.system.C.forward(found.x)) * (1 + 1e-14)
