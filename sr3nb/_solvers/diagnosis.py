"""Why a solve may have gone wrong, in words that tell the user what to change.

A true bound on the distance to the optimum, for least squares and convex R.

For any t and u with A^H t = C^H u, the optimum is at least

    <t, b> - ||t||^2 / 2 - ||u||^2 / (2 kappa) - (lam R)^*(u).

A and b are those of the term's `quadratic`, so weights, offset and intercept need no more.
"""

from typing import Any

import numpy as np

from .._kernels import vectors
from .._linalg.base import factorable
from .._penalties.base import Penalty
from .._runtime.layout import to_rows
from .._runtime.warnings import listed
from . import null
from .monitor import Monitor
from .task import Outcome, Task

_SWAMPED = 1e8  # kappa over a column's curvature, from which the relaxation is lost on that column
_NEARLY_CONSTANT = 1e-8  # a column's squared spread over its squared norm
_SCALE = "scale the columns alike (the estimators have standardize=True)"


def swamping_units(task: Task) -> str | None:
    """Names the columns whose units have made kappa far too large for others."""
    system = task.system
    squares = system.A.norms.squared
    weak = (squares > 0) & (_SWAMPED * squares < system.kappa * system.C.norms.squared)
    largest = int(squares.argmax())
    if not weak.any() or squares[largest] < _SWAMPED * squares[weak].min():
        return None
    return (
        f"the units of column {largest} swamp those of {listed('column', np.flatnonzero(weak))}: "
        f"its norm is {np.sqrt(squares[largest] / squares[weak].min()):.0e} times as large, and "
        f"one kappa serves them all; {_SCALE}"
    )


def only_smooths(task: Task, R: Penalty, result: Any) -> str | None:
    """For a default kappa. Whoever has asked for lam_max knows where w becomes zero."""
    if (
        task.system.C.structure.identity
        or result.w.any()
        or not R.limit()
        or null.is_known(task, R)
    ):
        return None
    z = task.system.C.forward(to_rows(result.x).astype(task.dtype))
    if not (top := null.lam_to_zero(task, R, z)):
        return None
    return (
        "w is all zero, so x is plain smoothing by kappa ||C x||^2 / 2, and the regularizer has no "
        f"effect; raise kappa from its default of {task.system.kappa:.3g}, "
        f"or take lam below {top:.3g}"
    )


def _offsets(task: Task) -> str | None:
    A = task.system.A
    if A.structure.uncentred:  # an operator's means are taken off after each product
        along = abs(A.structure.uncentred[1]) ** 2
        if (flat := np.flatnonzero(A.norms.squared < _NEARLY_CONSTANT * along)).size:
            return f"the spread of {listed('column', flat)} is small beside its mean; centre it"
    means = A.norms.means
    if means is None or (flat := np.flatnonzero(means.shares > 1 - _NEARLY_CONSTANT)).size < 2:
        return None
    return (
        f"{listed('column', flat)} vary little beside their means, so they are nearly parallel; "
        "centre them, or use fit_intercept=True"
    )


def _single_precision(task: Task) -> str | None:
    for name, operator in ("A", task.system.A), ("C", task.system.C):
        if operator.precision > 1e-10:
            return f"{name} computes in single precision; raise tol, or make its dtype float64"
    return None


def _lost_relaxation(task: Task) -> str | None:
    system = task.system
    if system.kappa * system.C.norms.squared.max() < _SWAMPED * system.A.norms.squared.max():
        return None
    return "kappa dwarfs the curvature of the loss, so lam / kappa is lost to rounding; lower kappa"


def advice(task: Task, outcome: Outcome, monitor: Monitor, method: str, tol: float) -> str:
    """The warning for an outcome that has not converged."""
    state = f"after {monitor.n_iter} steps, with residual {outcome.residual:.1e} > tol = {tol:g}"
    if monitor.interrupted:
        return f"the callback stopped the solve {state}; let it run on, or raise tol"
    checks = (swamping_units, _offsets, _single_precision, _lost_relaxation)
    causes = ". Also, ".join(cause for check in checks if (cause := check(task)))
    if monitor.remaining:
        return (
            f"rounding stalled the solve {state}; {causes or 'raise tol, or centre and ' + _SCALE}"
        )
    other = "use method='auto'" if method != "auto" else f"centre and {_SCALE}"
    factorless = task.system.solver.direct or factorable(task.system.A) is None
    factor = "" if factorless else ", or try linear_solver='cholesky'"
    remedy = f"or mend the cause: {causes}" if causes else f"lower kappa, {other}{factor}"
    return f"the solve ended {state}; raise max_iter or tol, {remedy}"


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
    linear = 2 * at.loss_value - vectors.dot(at.gradient, at.x)
    quadratic = at.loss_value + vectors.dot(u, u) / (2 * system.kappa)
    return max(float(outcome.objective - (scale * linear - scale**2 * quadratic - penalty)), 0.0)
