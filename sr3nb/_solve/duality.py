"""A true bound on the distance to the optimum, for least squares and convex R.

For any t and u with A^H t = C^H u, the optimum is at least

    <t, b> - ||t||^2 / 2 - ||u||^2 / (2 kappa) - (lam R)^*(u).
"""

from .._kernels import vectors
from ..regularizers.base import Regularizer, from_rows
from .task import Outcome, Task


def gap(task: Task, regularizer: Regularizer, lam: float, outcome: Outcome) -> float | None:
    system, x, fit = task.system, outcome.x, outcome.fit
    if not regularizer.convex or not task.is_plain:
        return None
    if system.C.is_identity:
        u = -fit.gradient
    elif system.solver.name == "cg":
        return None  # the equality would take a full solve with H
    else:
        x, solved = system.solve(task.right_side(outcome.w))
        if not solved:
            return None
        fit, u = task.loss.start(system, x), system.kappa * (system.C.forward(x) - outcome.w)
    conjugate = regularizer._conjugate(from_rows(u, task.shape), lam)
    if conjugate is None:
        return None
    # With t = scale (b - A x), and <b - A x, b> = ||b - A x||^2 - <gradient, x>:
    scale, penalty = conjugate
    linear = 2 * fit.value() - vectors.dot(fit.gradient, x)
    quadratic = fit.value() + vectors.dot(u, u) / (2 * system.kappa)
    return max(float(outcome.objective - (scale * linear - scale**2 * quadratic - penalty)), 0.0)
