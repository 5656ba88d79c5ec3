"""The default method: where the loop in x starts, and how it gets past poor local minima."""

import numpy as np

from ..regularizers.base import Regularizer, from_rows
from ..regularizers.penalties import Zero
from . import null
from .descent import Descent
from .monitor import Monitor
from .multipliers import new_descent
from .proximal import Proximal
from .task import Outcome, Task

# Nominal nanoseconds that a nonconvex solve may spend on a finer walk and on a second start.
_AFFORDABLE = 1e8


def _null_if_due(task: Task, regularizer: Regularizer, lam: float, tol: float) -> Outcome | None:
    """The null solution if lam is at least lam_max, which an inexact x cannot settle."""
    found, lam_max = null.solution(task, regularizer)
    return found if lam >= lam_max and found.residual <= tol else None


def settle(descent: Descent, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
    """Minimise from where `descent` stands."""
    task, outcome = descent.task, descent.minimize(regularizer, lam, tol)
    doubtful = outcome.residual <= tol and regularizer.convex and regularizer._limit()
    if doubtful and lam < null.lam_to_zero(task, regularizer, descent.state.z) < 1.01 * lam:
        return _null_if_due(task, regularizer, lam, tol) or outcome
    return outcome


def _walk(descent: Descent, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
    """Lower lam from lam_max in stages, so that the clearest entries enter first."""
    task, limit = descent.task, regularizer._limit()
    thorough = _AFFORDABLE / (task.system.step_cost + 1e4) > 500
    descent.approach(limit or Zero(), 1.0, 1e-4 if thorough else 3e-2, 200)
    if limit is not None and lam > 0:
        top = null.lam_to_zero(task, regularizer, descent.state.z)
        if lam > 0.8 * top:
            if due := _null_if_due(task, regularizer, lam, tol):
                return due
            descent.restart(null.solution(task, regularizer)[0].x)
        else:
            per_decade, steps = (12, 50) if thorough else (4, 6)
            ratio = min(10 ** (-1 / per_decade), (lam / top) ** (0.2 / per_decade))
            stage = top * ratio
            while stage > lam:
                descent.approach(regularizer, stage, 1e-3, steps)
                # No stage is needed until the next entry comes in.
                stage = ratio * min(stage, null.lam_to_zero(task, regularizer, descent.state.pull))
    return descent.minimize(regularizer, lam, tol)


def _from_zero(task: Task, regularizer: Regularizer, lam: float, tol: float, steps: int) -> Outcome:
    """Algorithm 1 from zero, finished by the loop in x."""
    x = None
    if task.is_plain:
        w = task.zeros(task.shape[0])
        cold = Proximal(task, Monitor(task.shape, steps), regularizer, lam, w, accelerated=False)
        cold.advance(tol)
        x = cold.state.x
    return new_descent(task, Monitor(task.shape, 5 * steps), x).minimize(regularizer, lam, tol)


def _better(best: Outcome, other: Outcome, tol: float) -> Outcome:
    lower = other.objective < best.objective - 1e-9 * abs(best.objective)
    return other if lower and other.residual <= tol else best


def _other_starts(
    task: Task, regularizer: Regularizer, lam: float, tol: float, walked: Outcome
) -> Outcome:
    """No start wins always, so where they are cheap, two more are tried."""
    system = task.system
    solve_cost = (system.step_cost + 2e3) * (30 if system.solver.name == "cg" else 1)
    steps = min(int(_AFFORDABLE / solve_cost), 5000)
    if steps < 20:
        return walked
    cold = _from_zero(task, regularizer, lam, tol, steps)
    best = _better(walked, cold, tol)
    tall = system.A.shape[0] > system.A.shape[1]
    if tall and np.array_equal(cold.w != 0, walked.w != 0):  # an easy problem
        return best
    # Where the rows of C overlap, a soft start tends to split one feature among neighbours.
    soft = regularizer._softened(lam / system.kappa, from_rows(best.w, task.shape))
    if soft and system.C.has_diagonal_gram:
        descent = new_descent(task, Monitor(task.shape, 5 * steps))
        descent.approach(soft[0], soft[1] * system.kappa, 1e-3, 300)
        best = _better(best, descent.minimize(regularizer, lam, tol), tol)
    return best


def solve(
    task: Task, monitor: Monitor, regularizer: Regularizer, lam: float, tol: float
) -> Outcome:
    """Solve with no start given."""
    known = task.null_solutions and not regularizer._leaves_free and Zero() in task.null_solutions
    if known and regularizer._limit() and (due := _null_if_due(task, regularizer, lam, tol)):
        return due
    descent = new_descent(task, monitor)
    if regularizer.convex or (lam == 0 and not regularizer._is_constraint):
        if (
            task.system.solver.name == "cg"
            and not task.system.C.has_diagonal_gram
            and task.is_plain
        ):
            # From zero, unknowns that only C reaches would creep, their pull being bounded by lam.
            descent.approach(Zero(), 1.0, 0.3, 15)
        return settle(descent, regularizer, lam, tol)
    walked = _walk(descent, regularizer, lam, tol)
    above_lam_max = any(walked is found for found in task.null_solutions.values())
    if walked.residual > tol or monitor.interrupted or above_lam_max:
        return walked
    return _other_starts(task, regularizer, lam, tol, walked)
