"""The fit on the support of w: the best x with (C x)_i = 0 wherever w_i = 0.

The least loss over a subspace of x, within bounds and constraints: the loop in x at lam = 0.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator

from .._inputs.checks import Undefined
from .._linalg import least_squares
from .._linalg.null_space import null_space_basis
from .._linalg.system import System
from .._losses.base import Data, LinearSystem
from .._losses.least_squares import LeastSquares
from .._operators.base import IdentityOperator, Operator
from .._operators.derived import composed, explicit, from_matrix, over_the_reals
from .._operators.weighting import columns
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._runtime import costs, lapack
from .._runtime.layout import to_rows
from .._runtime.warnings import warn
from . import null
from .minimizers import new_minimizer
from .monitor import Monitor
from .polyhedron import Polyhedron
from .task import DEFAULT_MAX_ITER, DEFAULT_TOL, Task


def _least_norm_fit(A: Operator, b: np.ndarray) -> np.ndarray:
    return least_squares.solve(explicit(A), b, np.sqrt(A.norms.squared))


def _spans(task: Task, support: np.ndarray) -> list[Operator | None]:
    spans = [null_space_basis(task.system.C, ~row) for row in support]
    if support.any() and not any(spans):
        raise Undefined("refit means nothing here: the zeros of w leave only x = 0")
    return spans


def on_columns(system: LinearSystem, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every target's least-squares fit on these columns, and its misfit."""
    A, b = system
    fit = np.zeros((len(b), A.shape[1]), b.dtype)
    if chosen.size == 0:
        return fit, b
    part = columns(A, chosen)
    fit[:, chosen] = small = np.array([_least_norm_fit(part, row) for row in b])
    return fit, b - part.forward(small)


def _least_squares(task: Task, support: np.ndarray) -> np.ndarray:
    """The refit of a plain task, with no bounds."""
    system = task.loss.quadratic
    assert system is not None
    A, fit = system.A, task.zeros(system.A.shape[1])
    if task.system.C.structure.identity:
        for row, chosen, b in zip(fit, map(np.flatnonzero, support), system.b, strict=True):
            if chosen.size:
                row[chosen] = _least_norm_fit(columns(A, chosen), b)
        return fit
    for row, N, b in zip(fit, _spans(task, support), system.b, strict=True):
        if N is not None:
            part = A.with_columns(partial(composed, N=N))
            row[:] = N.forward(_least_norm_fit(part, b)[None])[0]
    return fit


def _in_ball(task: Task, radius: float) -> np.ndarray:
    """The ridge under which ||C x|| falls to the radius gives the constrained fit."""
    from scipy.optimize import brentq

    system, w = task.system, task.zeros(task.shape[0])
    unit = system.A.norms.total / system.C.norms.total or 1.0

    def fit(exponent: float) -> np.ndarray:
        return null.best_x(task.with_kappa(unit * 10**exponent), w).x

    def excess(exponent: float) -> float:
        return float(np.linalg.norm(system.C.forward(fit(exponent)))) - radius

    inner, outward = 0.0, 3.0 if excess(0.0) > 0 else -3.0
    while abs(inner) < 24 and excess(inner + outward) * outward > 0:
        inner += outward
    return fit(brentq(excess, inner, inner + outward) if abs(inner) < 24 else inner)


def _iterative(task: Task, support: np.ndarray, bounds: Any, x: np.ndarray) -> np.ndarray:
    """For bounds, constraints or another loss."""
    if (quadratic := task.loss.quadratic) is None or task.dtype.kind != "c":
        return best_fit(task, support, _spans(task, support), bounds, x)
    if not task.system.C.structure.identity:
        raise ValueError("refit cannot keep to the regularizer's bounds with C and complex data")
    # Bounds make w real, and with C = I, x too.
    loss = LeastSquares(Data(over_the_reals(quadratic.A), quadratic.b.view(float), task.shape[1:]))
    system = System(loss.design, task.system.C, task.system.kappa, "cg", task.targets)
    real = replace(task, loss=loss, system=system, dtype=np.dtype(float))
    return _iterative(real, support, bounds, x.real.copy()).astype(complex)


def refit(task: Task, R: Penalty, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    if (allowed := R.refit_set(task.shape)) is None:
        raise Undefined("refit means nothing for a regularizer whose structure is not its zeros")
    support, C = w != 0, task.system.C
    bounds = allowed.bounds and (to_rows(allowed.bounds[0]), to_rows(allowed.bounds[1]))
    fit = _least_squares(task, support) if task.is_plain else None
    if fit is not None and bounds:
        z = np.where(support, C.forward(fit), 0)
        fit = None if (z != np.clip(z.real, *bounds)).any() else fit
    if fit is None:
        fit = _iterative(task, support, bounds, x)
        if task.loss.has_classes and C.structure.identity and not (bounds or task.constraints):
            fit -= fit.mean(axis=0) * support.all(axis=0)  # the least norm among equal fits
    z = np.where(support, C.forward(fit), 0)
    if allowed.radius < np.inf and np.linalg.norm(z) > allowed.radius:
        return _in_ball(task, allowed.radius)
    if not R.admits(task.shaped(z)):
        raise Undefined("refit means nothing for this regularizer: the fit leaves its set")
    return fit


def is_linear(task: Task, R: Penalty) -> bool:
    """Whether the refit is plain least squares on the columns of the support."""
    allowed = R.refit_set(task.shape)
    unbounded = allowed is not None and allowed.bounds is None and not R.is_constraint
    return unbounded and task.is_plain and task.system.C.structure.identity


def warm_fit(task: Task, support: np.ndarray, start: np.ndarray, tol: float) -> np.ndarray:
    """Nearly the fitted values of a refit that `is_linear`, many times sooner, for a search.

    A faint ridge makes it a solve with H, which is factored or warm-started as pays.
    """
    fit = np.zeros_like(start)
    for target, chosen in enumerate(map(np.flatnonzero, support)):
        if chosen.size:
            part = columns(task.system.A, chosen)
            squares = part.norms.squared
            ridge = 1e-9 * (squares[squares > 0].min(initial=part.norms.total) or 1.0)
            system = System(part, IdentityOperator(chosen.size), ridge, "auto", 1)
            rhs, guess = task.correlation[target, chosen][None], start[target, chosen][None]
            accuracy = min(tol, 1e-10) if system.solver.direct else tol  # a factor makes it free
            fit[target, chosen] = system.solve(rhs, accuracy, guess)[0][0]
    return fit


_KAPPA = 1e-4  # beside columns of unit length; at lam = 0 it only damps the first steps
_WELL_CONDITIONED = 1e-6  # the least singular value over the largest
_INFEASIBLE = "the constraints or bounds cannot be met with the zeros of w in C x"


def _enlarged(polyhedron: Polyhedron, free: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`free`, with a few more entries if the constraints need them. Large entries of x go first."""
    if polyhedron.cheapest_point(np.where(free, 0.0, np.inf).ravel()) is not None:
        return free
    sizes = abs(x) / (abs(x).max() or 1.0)
    point = polyhedron.cheapest_point(np.where(free, 0.0, 1 / (sizes + 1e-4)).ravel())
    if point is None:
        raise ValueError("constraints contradict the bounds of the regularizer")
    return free | (abs(point) > 1e-12 * abs(point).max()).reshape(free.shape)


def _with_bounds_on_z(task: Task, lower: np.ndarray, upper: np.ndarray) -> Polyhedron | None:
    """The task's constraints, and these bounds on C x."""
    if isinstance(C := explicit(task.system.C), LinearOperator):
        raise ValueError("refit needs the entries of C for bounds, constraints or another loss")
    E = sp.block_diag([sp.csr_array(C)] * task.targets, format="csr")
    own = Polyhedron(E, lower.ravel(), upper.ravel())
    return own.joined(task.constraints) if own.lower.size else task.constraints


def _minimize(
    task: Task, N: Any, free: np.ndarray, polyhedron: Polyhedron | None, x: np.ndarray
) -> np.ndarray:
    """Over x = N y, for orthonormal N, with y zero where it is not `free`."""
    if N.shape[1] == 0:
        if polyhedron is not None and not polyhedron.holds(np.zeros_like(x)):
            raise ValueError(_INFEASIBLE)
        return np.zeros_like(x)
    squares = task.loss.restricted(from_matrix("N", N, 1)).design.norms.squared
    scale = 1 / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    basis = from_matrix("N", N @ sp.diags_array(scale), 1)
    loss, y = task.loss.restricted(basis), np.ascontiguousarray((N.T @ x.T).T * free / scale)
    if polyhedron is not None:
        try:
            polyhedron = polyhedron.restricted(N, scale, task.targets)
        except ValueError:
            raise ValueError(_INFEASIBLE) from None
        if not polyhedron.lower.size:
            polyhedron = None
        elif polyhedron.cheapest_point(np.where(free, 0.0, np.inf).ravel()) is None:
            raise ValueError(_INFEASIBLE)
    if loss.convex and not loss.value_at(y) <= loss.value_at(np.zeros_like(y)):
        y = np.zeros_like(y)  # the entries that were dropped balanced the others
    system = System(loss.design, IdentityOperator(len(scale)), _KAPPA, "auto", task.targets)
    small = Task(loss, system, task.dtype, polyhedron, free=None if free.all() else free)
    minimizer = new_minimizer(small, Monitor(small.shape, DEFAULT_MAX_ITER), y)
    outcome = minimizer.minimize(ONE_NORM, 0.0, 1e-9)
    if outcome.residual > DEFAULT_TOL:
        warn(f"the refit did not converge: its residual is {outcome.residual:.1e}")
    return basis.forward(outcome.x)


def _under_equalities(task: Task, free: np.ndarray) -> np.ndarray | None:
    """Least squares in the null space of the constraints, if all is small and well conditioned."""
    rules, system, count = task.constraints, task.loss.quadratic, np.count_nonzero(free)
    if rules is None or system is None or (rules.lower != rules.upper).any():
        return None
    A, b = system
    small = (
        0 < count <= costs.SVD_NULL_SPACE_UP_TO_COLUMNS
        and b.size * count <= costs.DENSE_COPY_UP_TO_ENTRIES
    )
    if not small or A.stored is None or A.stored.is_sparse or rules.lower.size > count:
        return None
    M = block_diag(*(A.stored.matrix[:, row] for row in free))
    scale = 1 / np.maximum(np.linalg.norm(M, axis=0), 1e-150)
    E = rules.E[:, np.flatnonzero(free)].toarray() * scale
    left, sizes, right = lapack.svd(E, full_matrices=True)
    if not sizes[-1] > _WELL_CONDITIONED * sizes[0]:
        return None
    y = rules.lower @ left / sizes @ right[: len(E)]  # it meets the constraints
    N, M = right[len(E) :].T, M * scale  # and so does y + N step
    step, rank = lapack.lstsq(M @ N, b.ravel() - M @ y, _WELL_CONDITIONED)
    fit = np.zeros(free.shape)
    fit[free] = (y + N @ step) * scale
    return fit if rank == N.shape[1] and rules.holds(fit) else None


def best_fit(
    task: Task, support: np.ndarray, spans: list[Operator | None], bounds: Any, x: np.ndarray
) -> np.ndarray:
    """The best x whose C x is zero off the support, and within the `bounds` on it.

    `spans` holds each target's `null_space_basis` of those zeros, and `x` is a start.
    """
    d, polyhedron = x.shape[1], task.constraints
    lower, upper = bounds or (np.full(support.shape, -np.inf), np.full(support.shape, np.inf))
    identity = sp.eye_array(d, format="csc")
    if task.system.C.structure.identity:
        polyhedron = _with_bounds_on_z(task, lower, upper) if bounds else polyhedron
        free = support if polyhedron is None else _enlarged(polyhedron, support, x)
        if not bounds and (fit := _under_equalities(task, free)) is not None:
            return fit
        chosen = np.flatnonzero(free.any(axis=0))
        return np.clip(
            _minimize(task, identity[:, chosen], free[:, chosen], polyhedron, x), lower, upper
        )
    if any(N is not None and N.stored is None for N in spans):  # no basis, so the zeros constrain
        polyhedron = _with_bounds_on_z(
            task, np.where(support, lower, 0), np.where(support, upper, 0)
        )
        return _minimize(task, identity, np.ones(x.shape, bool), polyhedron, x)
    if bounds:
        polyhedron = _with_bounds_on_z(
            task, np.where(support, lower, -np.inf), np.where(support, upper, np.inf)
        )
    bases = [identity[:, :0] if N is None else explicit(N) for N in spans]
    owners = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    if all(map(sp.issparse, bases)):
        joined = sp.hstack(bases, format="csc")
    else:
        joined = np.hstack([basis.toarray() if sp.issparse(basis) else basis for basis in bases])
    return _minimize(task, joined, owners == np.arange(len(bases))[:, None], polyhedron, x)
