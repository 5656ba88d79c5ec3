"""The default method: where the loop in x starts, and how it gets past poor local minima."""

import math

import numpy as np

from ..regularizers.base import Regularizer, from_rows
from ..regularizers.penalties import Zero
from .descent import Descent
from .monitor import Monitor
from .proximal import Proximal, at
from .task import LeastSquares, Outcome, Task

# Nominal nanoseconds that a nonconvex solve may spend on a finer walk and on a second start.
_AFFORDABLE = 1e8


def null_solution(task: Task, regularizer: Regularizer) -> tuple[Outcome, float]:
    """The solution for any large lam, and lam_max."""
    limit, system = regularizer._limit(), task.system
    assert limit is not None
    key = limit if regularizer._leaves_free else Zero()
    if key not in task.null_solutions:
        w = task.zeros(task.shape[0])
        if isinstance(task.loss, LeastSquares) and not regularizer._leaves_free:
            x, solved = system.solve(task.correlation)
            found = at(task, key, 0.0, x, w)._replace(residual=0.0 if solved else math.inf)
        else:
            x = task.zeros(system.A.shape[1])
            found = Descent(task, Monitor(task.shape, 20_000), x).minimize(key, 1.0, 1e-11)
        task.null_solutions[key] = found
    found = task.null_solutions[key]
    z = from_rows(system.C.forward(found.x), task.shape)
    # The margin keeps rounding in the prox from letting an entry through at lam_max itself.
    return found, system.kappa * regularizer._lam_to_zero(z) * (1 + 1e-14)


def _null_if_due(descent: Descent, regularizer: Regularizer, lam: float) -> Outcome | None:
    """The null solution if lam is at least lam_max, which an inexact x cannot settle."""
    task = descent.task
    found, lam_max = null_solution(task, regularizer)
    return found if lam >= lam_max else None


def _lam_to_zero(descent: Descent, regularizer: Regularizer) -> float:
    z = from_rows(descent.state.z, descent.task.shape)
    return descent.task.system.kappa * regularizer._lam_to_zero(z)


def settle(descent: Descent, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
    """Minimise from where `descent` stands."""
    outcome = descent.minimize(regularizer, lam, tol)
    if outcome.residual <= tol and regularizer.convex and regularizer._limit() and outcome.w.any():
        if lam < _lam_to_zero(descent, regularizer) < 1.01 * lam:
            null = _null_if_due(descent, regularizer, lam)
            if null is not None and null.residual <= tol:
                return null
    return outcome


def _walk(descent: Descent, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
    """Lower lam from lam_max in stages, so that the clearest entries enter first."""
    limit, step_cost = regularizer._limit(), descent.task.system.step_cost + 1e4
    affordable = _AFFORDABLE / step_cost
    descent.approach(limit or Zero(), 1.0, 1e-2 if affordable < 500 else 1e-4, 200)
    if limit is not None and lam > 0:
        top = _lam_to_zero(descent, regularizer)
        if lam > 0.8 * top:
            null = _null_if_due(descent, regularizer, lam)
            if null is not None and null.residual <= tol:
                return null
            descent.restart(null_solution(descent.task, regularizer)[0].x)
        else:
            per_decade, steps = (12, 50) if affordable > 1000 else (4, 6)
            stages = min(math.ceil(per_decade * math.log10(top / lam)), 5 * per_decade)
            for stage in np.geomspace(top, lam, stages + 1)[1:-1]:
                descent.approach(regularizer, float(stage), 1e-3, steps)
    return descent.minimize(regularizer, lam, tol)


def solve(
    task: Task, monitor: Monitor, regularizer: Regularizer, lam: float, tol: float
) -> Outcome:
    """Solve with no start given."""
    system = task.system
    descent = Descent(task, monitor, task.zeros(system.A.shape[1]))
    if regularizer.convex:
        return settle(descent, regularizer, lam, tol)
    best = _walk(descent, regularizer, lam, tol)
    solve_cost = (system.step_cost + 2e3) * (30 if system.solver.name == "cg" else 1)
    steps = min(int(_AFFORDABLE / solve_cost), 5000, monitor.remaining // 2)
    if best.residual > tol or steps < 20 or not isinstance(task.loss, LeastSquares):
        return best
    # Neither start wins always, so where it is cheap, Algorithm 1 from zero gets a try.
    unseen = Monitor(task.shape, steps)
    cold = Proximal(task, unseen, regularizer, lam, task.zeros(task.shape[0]), accelerated=False)
    cold.advance(tol)
    other = Descent(task, Monitor(task.shape, steps), cold.state.x).minimize(regularizer, lam, tol)
    better = other.residual <= tol and other.objective < best.objective * (1 - 1e-12)
    return other if better else best
