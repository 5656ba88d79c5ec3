"""The refit on a support: the x of least loss with (C x)_i = 0 wherever w_i = 0.

Those zeros confine each target to a subspace x = N y, which for C = I is a choice of columns. The
refit also keeps to the task's constraints and to the regularizer's own set. Plain least squares is
solved directly, for the y of least norm. Anything else, such as constraints or another loss, runs
the L-BFGS loop in y at lam = 0.

If the regularizer is a ball that the fit leaves, a ridge brings the fit back onto the ball.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._inputs.checks import Undefined
from .._linalg import least_squares
from .._linalg.dependence import rounded_copies
from .._linalg.null_space import null_space_basis
from .._linalg.system import System
from .._losses.base import Data, LinearSystem
from .._losses.least_squares import LeastSquaresLoss
from .._operators.base import IdentityOperator, Operator
from .._operators.derived import composed, explicit, from_matrix, over_the_reals
from .._operators.weighting import columns
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._runtime.layout import to_rows
from .._runtime.warnings import warn
from . import null
from .minimizers import new_minimizer
from .polyhedron import Polyhedron
from .task import DEFAULT_TOL, Task

_INFEASIBLE = "the constraints or bounds cannot be met with the zeros of w in C x"

_KAPPA = 1e-4  # The kappa of an iterative refit. At lam = 0 it only damps the first steps.
TOL = 1e-9  # of an iterative refit, so that it can stand in for a direct one

# The ridge of a fit in a ball is bracketed in steps of this many decades, up to this many from the
# ratio of the squared norms of A and C. Beyond that the fit no longer changes.
_BRACKET_DECADES = 3.0
_MAX_DECADES = 24

_WARM_RIDGE = 1e-9  # of the least squared column norm; it only makes H invertible
_DIRECT_ACCURACY = 1e-10  # of a solve with a factor, which gives it at no extra cost

_SIZE_FLOOR = 1e-4  # of the largest |x|; it keeps the weight of a zero entry finite
_ZERO_RTOL = 1e-12  # of the largest entry of a linear program's solution; less is rounding


def _least_norm_fit(A: Operator, b: np.ndarray) -> np.ndarray:
    return least_squares.solve(explicit(A), b, np.sqrt(A.norms.squared))


def _subspaces(task: Task, support: np.ndarray) -> list[Operator | None]:
    """Return each target's basis N of the x with C x zero off the support; None for x = 0."""
    subspaces = [null_space_basis(task.system.C, ~row) for row in support]
    if support.any() and not any(subspaces):
        raise Undefined("refit means nothing here: the zeros of w leave only x = 0")
    return subspaces


def on_columns(system: LinearSystem, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every target's least-squares fit on the `chosen` columns, and its residual."""
    A, b = system
    fit = np.zeros((len(b), A.shape[1]), b.dtype)
    if chosen.size == 0:
        return fit, b
    part = columns(A, chosen)
    coefficients = np.array([_least_norm_fit(part, row) for row in b])
    fit[:, chosen] = coefficients
    return fit, b - part.forward(coefficients)


def _least_squares(task: Task, support: np.ndarray) -> np.ndarray:
    """Return the least-norm refit of a plain least-squares task, ignoring any bounds."""
    system = task.loss.quadratic
    assert system is not None
    A = system.A
    fit = task.zeros(A.shape[1])
    if task.system.C.structure.identity:
        for row, chosen, b in zip(fit, map(np.flatnonzero, support), system.b, strict=True):
            if chosen.size:
                row[chosen] = _least_norm_fit(columns(A, chosen), b)
        return fit
    for row, N, b in zip(fit, _subspaces(task, support), system.b, strict=True):
        if N is not None:
            part = A.with_columns(partial(composed, N=N))
            row[:] = N.forward(_least_norm_fit(part, b)[None])[0]
    return fit


def _in_ball(task: Task, radius: float) -> np.ndarray:
    """Return the fit with ||C x|| = radius.

    By Lagrange's condition it is a ridge fit, which is x(w = 0) with kappa as the ridge. Its norm
    falls as the ridge grows, so Brent's method finds the logarithm of the ridge.
    """
    from scipy.optimize import brentq

    system = task.system
    w = task.zeros(task.shape[0])
    unit = system.A.norms.total / system.C.norms.total or 1.0

    def fit(exponent: float) -> np.ndarray:
        return null.minimize_over_x(task.with_kappa(unit * 10**exponent), w).x

    def overshoot(exponent: float) -> float:
        return float(np.linalg.norm(system.C.forward(fit(exponent)))) - radius

    exponent = 0.0
    step = _BRACKET_DECADES if overshoot(exponent) > 0 else -_BRACKET_DECADES
    while abs(exponent) < _MAX_DECADES and overshoot(exponent + step) * step > 0:
        exponent += step
    if abs(exponent) < _MAX_DECADES:
        exponent = brentq(overshoot, exponent, exponent + step)
    return fit(exponent)


def _general_fit(
    task: Task, support: np.ndarray, bounds: Any, x: np.ndarray, tol: float
) -> np.ndarray:
    """Return the refit under bounds, constraints or another loss, starting from x."""
    quadratic = task.loss.quadratic
    if quadratic is None or task.dtype.kind != "c":
        return _constrained_fit(task, support, _subspaces(task, support), bounds, x, tol)
    if not task.system.C.structure.identity:
        raise ValueError("refit cannot keep to the regularizer's bounds with C and complex data")
    # Bounds make w real, and with C = I, x too.
    loss = LeastSquaresLoss(
        Data(over_the_reals(quadratic.A), quadratic.b.view(float), task.shape[1:])
    )
    system = System(loss.design, task.system.C, task.system.kappa, "cg", task.targets)
    real = replace(task, loss=loss, system=system, dtype=np.dtype(float))
    return _general_fit(real, support, bounds, x.real.copy(), tol).astype(complex)


def _without_rounded_copies(task: Task, support: np.ndarray) -> np.ndarray:
    """Return the support less each column that is a combination of others plus a large constant.

    An intercept leaves only rounding errors of such a column, which would get a huge coefficient.
    """
    data, support = task.loss.data, support.copy()
    shifts = abs(task.loss.predictor[1]) * np.sqrt(data.total_weight)
    for row in support:
        chosen = np.flatnonzero(row)
        if shifts[chosen].any() and 1 < chosen.size < data.observations:
            row[chosen[rounded_copies(columns(task.loss.design, chosen), shifts[chosen])]] = False
    return support


def refit(task: Task, R: Penalty, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the refit of the solution (x, w)."""
    return on_support(task, R, x, w != 0)


def on_support(
    task: Task, R: Penalty, start: np.ndarray, support: np.ndarray, tol: float = TOL
) -> np.ndarray:
    """Return the best x whose C x is zero off the mask `support`, and lies in R's set."""
    allowed = R.refit_set(task.shape)
    if allowed is None:
        raise Undefined("refit means nothing for a regularizer whose structure is not its zeros")
    C = task.system.C
    bounds = allowed.bounds and (to_rows(allowed.bounds[0]), to_rows(allowed.bounds[1]))
    if is_on_columns(task, R) and task.dtype.kind == "f":
        support = _without_rounded_copies(task, support)

    fit = _least_squares(task, support) if task.is_plain else None
    if fit is not None and bounds:
        z = np.where(support, C.forward(fit), 0)
        if (z != np.clip(z.real, *bounds)).any():
            fit = None
    if fit is None:
        fit = _general_fit(task, support, bounds, start, tol)
        if task.loss.has_classes and C.structure.identity and not (bounds or task.constraints):
            # A shift of one column's coefficients in all classes changes no probability. Centring
            # them gives the least norm among these equal fits.
            fit -= fit.mean(axis=0) * support.all(axis=0)

    z = np.where(support, C.forward(fit), 0)
    if allowed.radius < np.inf and np.linalg.norm(z) > allowed.radius:
        return _in_ball(task, allowed.radius)
    if not R.admits(task.shaped(z)):
        raise Undefined("refit means nothing for this regularizer: the fit leaves its set")
    return fit


def is_on_columns(task: Task, R: Penalty) -> bool:
    """Tell whether the refit is an unconstrained fit on the columns of the support."""
    allowed = R.refit_set(task.shape)
    unbounded = allowed is not None and allowed.bounds is None and not R.is_constraint
    return unbounded and task.constraints is None and task.system.C.structure.identity


def warm_fit(task: Task, support: np.ndarray, start: np.ndarray, tol: float) -> np.ndarray:
    """Return an approximate least-squares refit on the columns of the support, for a search.

    A tiny ridge turns the refit into a solve with H, by a factor or by CG from `start`.
    """
    fit = np.zeros_like(start)
    for target, chosen in enumerate(map(np.flatnonzero, support)):
        if chosen.size:
            part = columns(task.system.A, chosen)
            squared_norms = part.norms.squared
            least = squared_norms[squared_norms > 0].min(initial=part.norms.total)
            ridge = _WARM_RIDGE * (least or 1.0)
            system = System(part, IdentityOperator(chosen.size), ridge, "auto", 1)
            rhs = task.correlation[target, chosen][None]
            guess = start[target, chosen][None]
            accuracy = min(tol, _DIRECT_ACCURACY) if system.solver.direct else tol
            fit[target, chosen] = system.solve(rhs, accuracy, guess)[0][0]
    return fit


def _feasible_support(polyhedron: Polyhedron, free: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the mask `free`, with a few more entries if the constraints cannot be met without.

    They are chosen by a weighted L1 problem that prefers the entries that are large in x.
    """
    if polyhedron.is_feasible_on(free):
        return free
    sizes = abs(x) / (abs(x).max() or 1.0)
    point = polyhedron.least_l1_point(np.where(free, 0.0, 1 / (sizes + _SIZE_FLOOR)).ravel())
    if point is None:
        raise ValueError("constraints contradict the bounds of the regularizer")
    return free | (abs(point) > _ZERO_RTOL * abs(point).max()).reshape(free.shape)


def _with_bounds_on_z(task: Task, lower: np.ndarray, upper: np.ndarray) -> Polyhedron | None:
    """Return the task's constraints together with ``lower <= C x <= upper``."""
    C = explicit(task.system.C)
    if isinstance(C, LinearOperator):
        raise ValueError("refit needs the entries of C for bounds, constraints or another loss")
    E = sp.block_diag([sp.csr_array(C)] * task.targets, format="csr")
    own = Polyhedron(E, lower.ravel(), upper.ravel())
    return own.joined(task.constraints) if own.lower.size else task.constraints


def _minimize_in_subspace(
    task: Task, N: Any, free: np.ndarray, polyhedron: Polyhedron | None, x: np.ndarray, tol: float
) -> np.ndarray:
    """Minimize the loss over x = N y within the polyhedron, by L-BFGS from the start x.

    N has orthonormal columns, and y is zero where it is not `free`. The unknowns are scaled so that
    the columns of A N have unit norm.
    """
    if N.shape[1] == 0:
        if polyhedron is not None and not polyhedron.holds(np.zeros_like(x)):
            raise ValueError(_INFEASIBLE)
        return np.zeros_like(x)
    squared_norms = task.loss.restricted(from_matrix("N", N, 1)).design.norms.squared
    scale = 1 / np.sqrt(np.where(squared_norms > 0, squared_norms, squared_norms.max() or 1.0))
    basis = from_matrix("N", N @ sp.diags_array(scale), 1)
    loss = task.loss.restricted(basis)
    y = np.ascontiguousarray((N.T @ x.T).T * free / scale)
    if polyhedron is not None:
        try:
            polyhedron = polyhedron.restricted(N, scale, task.targets)
        except ValueError:
            raise ValueError(_INFEASIBLE) from None
        if not polyhedron.lower.size:
            polyhedron = None
        elif not polyhedron.is_feasible_on(free):
            raise ValueError(_INFEASIBLE)
    if loss.convex and not loss.value_at(y) <= loss.value_at(np.zeros_like(y)):
        y = np.zeros_like(y)  # With its entries off the support dropped, x is a worse start than 0.
    system = System(loss.design, IdentityOperator(len(scale)), _KAPPA, "auto", task.targets)
    small = Task(loss, system, task.dtype, polyhedron, free=None if free.all() else free)
    minimizer = new_minimizer(small, x=y)
    outcome = minimizer.minimize(ONE_NORM, 0.0, tol)
    if outcome.residual > max(tol, DEFAULT_TOL):
        warn(f"the refit did not converge: its residual is {outcome.residual:.1e}")
    return basis.forward(outcome.x)


def _constrained_fit(
    task: Task,
    support: np.ndarray,
    subspaces: list[Operator | None],
    bounds: Any,
    x: np.ndarray,
    tol: float,
) -> np.ndarray:
    """Return the best x whose C x is zero off the support, and within the `bounds` on it.

    `subspaces` is the result of `_subspaces`, and x is a start.
    """
    polyhedron = task.constraints
    lower, upper = bounds or (np.full(support.shape, -np.inf), np.full(support.shape, np.inf))
    identity = sp.eye_array(x.shape[1], format="csc")

    # With C = I, the subspace is a choice of columns.
    if task.system.C.structure.identity:
        if bounds:
            polyhedron = _with_bounds_on_z(task, lower, upper)
        free = support if polyhedron is None else _feasible_support(polyhedron, support, x)
        chosen = np.flatnonzero(free.any(axis=0))
        fit = _minimize_in_subspace(task, identity[:, chosen], free[:, chosen], polyhedron, x, tol)
        return np.clip(fit, lower, upper)

    # Without a stored basis, the zeros of C x become equality constraints.
    if any(N is not None and N.stored is None for N in subspaces):
        lower, upper = np.where(support, lower, 0), np.where(support, upper, 0)
        polyhedron = _with_bounds_on_z(task, lower, upper)
        return _minimize_in_subspace(task, identity, np.ones(x.shape, bool), polyhedron, x, tol)

    # Otherwise the targets' bases stand side by side, and each target is free in its own.
    if bounds:
        lower, upper = np.where(support, lower, -np.inf), np.where(support, upper, np.inf)
        polyhedron = _with_bounds_on_z(task, lower, upper)
    bases = [identity[:, :0] if N is None else explicit(N) for N in subspaces]
    if all(map(sp.issparse, bases)):
        joined = sp.hstack(bases, format="csc")
    else:
        joined = np.hstack([basis.toarray() if sp.issparse(basis) else basis for basis in bases])
    targets = np.arange(len(bases))
    owners = np.repeat(targets, [basis.shape[1] for basis in bases])
    return _minimize_in_subspace(task, joined, owners == targets[:, None], polyhedron, x, tol)
