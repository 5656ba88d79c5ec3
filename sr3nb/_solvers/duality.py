"""The duality gap: a true bound on the distance to the optimum, for least squares and convex R.

For any t and u with ``A^H t = C^H u``, weak duality says that the optimum is at least

    <t, b> - ||t||^2 / 2 - ||u||^2 / (2 kappa) - (lam R)^*(u).

We take t in proportion to the residual ``b - A x``, scaled down until the conjugate is finite.
A and b are those of `Loss.quadratic`, which has absorbed the weights, offset and intercept.
"""

from .._kernels import vectors
from .._penalties.base import Penalty
from .task import Outcome, Task


def gap(task: Task, R: Penalty, lam: float, outcome: Outcome) -> float | None:
    """Return a bound on the outcome's objective less the optimum, or None if none is cheap."""
    system, point = task.system, outcome
    if not R.convex or not task.is_plain:
        return None
    if system.C.structure.identity:
        u = -outcome.gradient
    elif not system.solver.direct:
        return None  # A^H t = C^H u holds only at x(w), which would take a full solve by CG.
    else:
        point = task.best_x(outcome.w)
        if point.residual:
            return None
        u = system.kappa * (system.C.forward(point.x) - outcome.w)
    if (conjugate := R.conjugate(task.shaped(u), lam)) is None:
        return None
    scale, penalty = conjugate
    # <b - A x, b> = ||b - A x||^2 - <gradient, x>, so the bound needs no product with A.
    linear = 2 * point.loss_value - vectors.dot(point.gradient, point.x)
    quadratic = point.loss_value + vectors.dot(u, u) / (2 * system.kappa)
    lower_bound = scale * linear - scale**2 * quadratic - penalty
    return max(float(outcome.objective - lower_bound), 0.0)
