"""A true bound on the distance to the optimum, for least squares and convex R.

For any t and u with A^H t = C^H u, the optimum is at least

    <t, b> - ||t||^2 / 2 - ||u||^2 / (2 kappa) - (lam R)^*(u).

A and b are those of the term's `quadratic`, so weights, offset and intercept need no more.
"""

from .._kernels import vectors
from .._penalties.base import Penalty
from .task import Outcome, Task


def gap(task: Task, R: Penalty, lam: float, outcome: Outcome) -> float | None:
    system, at = task.system, outcome
    if not R.convex or not task.is_plain:
        return None
    if system.C.structure.identity:
        u = -outcome.gradient
    elif not system.solver.direct:
        return None  # the equality would take a full solve with H
    else:
        at = task.best_x(outcome.w)
        if at.residual:
            return None
        u = system.kappa * (system.C.forward(at.x) - outcome.w)
    if (conjugate := R.conjugate(task.shaped(u), lam)) is None:
        return None
    # With t = scale (b - A x), and <b - A x, b> = ||b - A x||^2 - <gradient, x>:
    scale, penalty = conjugate
    linear = 2 * at.loss - vectors.dot(at.gradient, at.x)
    quadratic = at.loss + vectors.dot(u, u) / (2 * system.kappa)
    return max(float(outcome.objective - (scale * linear - scale**2 * quadratic - penalty)), 0.0)
