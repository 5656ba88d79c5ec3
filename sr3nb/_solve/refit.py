"""The fit on the support of w: the best x with (C x)_i = 0 wherever w_i = 0."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .. import _checks
from .._linear import least_squares
from .._linear.system import System
from ..operators._maps.base import IdentityMap, Map
from ..operators._maps.opaque import OpaqueMap
from ..regularizers.base import Regularizer, from_rows, to_rows
from ..regularizers.composite import Spectral
from ..regularizers.constraints import Ball, Box
from ..regularizers.penalties import L1
from .monitor import Monitor
from .multipliers import new_descent
from .polyhedron import Polyhedron
from .task import LeastSquares, Task


class Undefined(ValueError):
    """The refit means nothing for this regularizer or this C."""


def _tied_unknowns(rows: Any) -> Any:
    """The null basis of rows that each zero an unknown or equate two; None for other rows."""
    rows = sp.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    counts, starts, d = np.diff(rows.indptr), rows.indptr[:-1], rows.shape[1]
    pair = starts[counts == 2]
    if counts.max(initial=0) > 2 or (rows.data[pair] != -rows.data[pair + 1]).any():
        return None
    links = sp.coo_array((np.ones(pair.size), (rows.indices[pair], rows.indices[pair + 1])), (d, d))
    count, labels = connected_components(links, directed=False)
    weights = 1 / np.sqrt(np.bincount(labels))[labels]
    basis = sp.csc_array((weights, (np.arange(d), labels)), shape=(d, count))
    return basis[:, np.setdiff1d(np.arange(count), labels[rows.indices[starts[counts == 1]]])]


def _null_basis(C: Any, zero: np.ndarray) -> Any:
    """Orthonormal columns that span {x: (C x)[zero] = 0}; or, if large, the projector onto it."""
    d, chosen = C.shape[1], sp.eye_array(len(zero), format="csr")[np.flatnonzero(zero)]
    if sp.issparse(C) or isinstance(C, np.ndarray):
        rows = chosen @ C
        if (basis := _tied_unknowns(rows)) is not None:
            return basis
        if d <= 3000 and rows.shape[0] * d <= 2e7:
            dense = rows.toarray() if sp.issparse(rows) else rows
            return scipy.linalg.null_space(
                np.linalg.qr(dense, mode="r"), rcond=1e-15 * max(C.shape)
            )
    else:
        rows = aslinearoperator(chosen) @ C

    def project(x: np.ndarray) -> np.ndarray:
        return x.ravel() - least_squares.solve(rows, rows @ x.ravel())

    if np.linalg.norm(project(np.random.default_rng(0).standard_normal(d))) < 1e-6:
        return np.zeros((d, 0))
    return LinearOperator((d, d), project, project, dtype=rows.dtype)


def _bases(task: Task, support: np.ndarray) -> list[Any]:
    C = task.system.C
    if C.is_identity:
        return [sp.eye_array(C.shape[0], format="csc")[:, np.flatnonzero(row)] for row in support]
    bases = [_null_basis(C.entries(), ~row) for row in support]
    if support.any() and not any(basis.shape[1] for basis in bases):
        raise Undefined("refit means nothing here: the zeros of w leave only x = 0")
    return bases


def _restricted(M: Any, basis: Any) -> Any:
    if all(sp.issparse(part) or isinstance(part, np.ndarray) for part in (M, basis)):
        return M @ basis
    return aslinearoperator(M) @ aslinearoperator(basis)


def _unbounded(task: Task, bases: list[Any], damping: float = 0.0) -> np.ndarray:
    """Least squares on the bases, with ``damping^2 ||C x||^2`` added."""
    A, b = task.system.A.least_squares_form(task.loss.b)
    if damping:
        C = task.system.C
        b = np.hstack([b, task.zeros(C.shape[0])])
        A = _stacked(A, damping * C.entries())
    fits = [
        N @ least_squares.solve(_restricted(A, N), row) for N, row in zip(bases, b, strict=True)
    ]
    return np.array(fits, task.dtype)


def _by_columns(task: Task, support: np.ndarray) -> np.ndarray | None:
    """For C = I, where the columns of A can be had apart."""
    fit = task.zeros(support.shape[1])
    for row, chosen, b in zip(fit, map(np.flatnonzero, support), task.loss.b, strict=True):
        if chosen.size:
            if (A := task.system.A.columns(chosen)) is None:
                return None
            row[chosen] = least_squares.solve(A.entries(), b, np.sqrt(A.squares))
    return fit


def rough_fit(A: Map, b: np.ndarray, support: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Nearly the fitted values of the refit for C = I, many times sooner, for use in a search.

    A faint ridge makes it a solve with H, which is factored or warm-started as pays.
    """
    fit = np.zeros_like(start)
    for target, chosen in enumerate(map(np.flatnonzero, support)):
        if chosen.size:
            part = A.columns(chosen)
            assert part is not None
            ridge = 1e-9 * (part.squares[part.squares > 0].min(initial=part.squared_norm) or 1.0)
            system = System(part, IdentityMap(chosen.size), ridge, "auto", 1)
            tol = 1e-10 if system.step_cost < 2e5 else 1e-4
            rhs = part.adjoint(b[target][None])
            fit[target, chosen] = system.solve(rhs, tol, start[target, chosen][None])[0][0]
    return fit


def _stacked(top: Any, bottom: Any) -> Any:
    if all(sp.issparse(part) or isinstance(part, np.ndarray) for part in (top, bottom)):
        return sp.vstack([sp.csr_array(top), sp.csr_array(bottom)], format="csr")
    m, n = top.shape[0], bottom.shape[0]
    upper, lower = (
        aslinearoperator(sp.eye_array(m + n, m)),
        aslinearoperator(sp.eye_array(m + n, n, k=-m)),
    )
    return upper @ aslinearoperator(top) + lower @ aslinearoperator(bottom)


def _in_ball(task: Task, bases: list[Any], radius: float) -> np.ndarray:
    """The damping at which ||C x|| falls to the radius gives the constrained fit."""
    from scipy.optimize import brentq

    system = task.system
    unit = np.sqrt(system.A.squared_norm / system.C.squared_norm)

    def fit(exponent: float) -> np.ndarray:
        return _unbounded(task, bases, unit * 10**exponent)

    def excess(exponent: float) -> float:
        return float(np.linalg.norm(system.C.forward(fit(exponent)))) - radius

    return fit(brentq(excess, -12, 12) if excess(-12) > 0 > excess(12) else np.sign(excess(0)) * 12)


def _enlarged(polyhedron: Polyhedron, free: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`free`, with a few more entries if the constraints need them. Large entries of x go first."""
    if polyhedron.cheapest_point(np.where(free, 0.0, np.inf).ravel()) is not None:
        return free
    sizes = abs(x) / (abs(x).max() or 1.0)
    point = polyhedron.cheapest_point(np.where(free, 0.0, 1 / (sizes + 1e-4)).ravel())
    if point is None:
        raise ValueError("constraints contradict the bounds of the regularizer")
    return free | (abs(point) > 1e-12 * abs(point).max()).reshape(free.shape)


def _over_the_reals(task: Task) -> Task:
    """The complex least-squares problem for real x, with its two parts as rows of their own."""
    system, (m, d) = task.system, task.system.A.shape

    def forward(x: np.ndarray) -> np.ndarray:
        return system.A.forward(x.reshape(1, d).astype(complex)).view(float).ravel()

    def adjoint(y: np.ndarray) -> np.ndarray:
        return system.A.adjoint(y.reshape(1, 2 * m).view(complex)).real.ravel()

    A = OpaqueMap("A", LinearOperator((2 * m, d), forward, adjoint, dtype=float))
    real = System(A, system.C, system.kappa, "cg", len(task.loss.b))
    return Task(real, LeastSquares(task.loss.b.view(float)), task.shape, np.dtype(float))


def _iterative(task: Task, support: np.ndarray, bounds: Any, x: np.ndarray) -> np.ndarray:
    """The loop in x with lam = 0, for bounds, constraints or another loss."""
    if task.dtype.kind == "c":  # bounds make w real, and with C = I, x too
        if not task.system.C.is_identity:
            raise ValueError(
                "refit cannot keep to the regularizer's bounds with C and complex data"
            )
        return _iterative(_over_the_reals(task), support, bounds, x.real.copy()).astype(complex)
    C, polyhedron, free = task.system.C, task.constraints, None
    lower, upper = bounds or (np.full(support.shape, -np.inf), np.full(support.shape, np.inf))
    if bounds or not C.is_identity:
        if isinstance(matrix := C.entries(), LinearOperator):
            raise ValueError("refit needs the entries of C for bounds, constraints or another loss")
        E = sp.block_diag([sp.csr_array(matrix)] * len(x), format="csr")
        own = Polyhedron(E, lower.ravel(), upper.ravel())
        polyhedron = own.joined(polyhedron) if own.lower.size else polyhedron
    if C.is_identity:
        free = support if polyhedron is None else _enlarged(polyhedron, support, x)
        x = x * free
    elif (zero := np.flatnonzero(~support)).size:
        polyhedron = Polyhedron(E[zero], np.zeros(zero.size), np.zeros(zero.size)).joined(
            polyhedron
        )
    if free is None and polyhedron and polyhedron.cheapest_point(np.zeros(x.size)) is None:
        raise ValueError("the constraints or bounds cannot be met with the zeros of w in C x")
    restricted = replace(task, constraints=polyhedron, free=free, null_solutions={})
    outcome = new_descent(restricted, Monitor(task.shape, 20_000), x).minimize(L1(), 0.0, 1e-9)
    # Classes that the support separates have no best fit; the loss just falls to nothing.
    if outcome.residual > 1e-5:
        _checks.warn(f"the refit did not converge: its residual is {outcome.residual:.1e}")
    return np.clip(outcome.x, lower, upper) if C.is_identity else outcome.x


def refit(task: Task, regularizer: Regularizer, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    if isinstance(regularizer, Spectral):
        raise Undefined("refit means nothing for Spectral, whose structure is a rank, not zeros")
    support, C = w != 0, task.system.C
    bounds = regularizer._bounds(task.shape)
    bounds = bounds and (to_rows(bounds[0]), to_rows(bounds[1]))
    if task.is_plain:
        fit = _by_columns(task, support) if C.is_identity else None
        fit = _unbounded(task, _bases(task, support)) if fit is None else fit
        z = np.where(support, C.forward(fit), 0)
        if isinstance(regularizer, Ball) and np.linalg.norm(z) > regularizer.radius:
            return _in_ball(task, _bases(task, support), regularizer.radius)
        if bounds and (z != np.clip(z.real, *bounds)).any():
            fit = _iterative(task, support, bounds, x)
    else:
        _bases(task, support)  # raises if only x = 0 is left
        fit = _iterative(task, support, bounds, x)
    if regularizer._is_constraint and not isinstance(regularizer, Box):
        z = from_rows(np.where(support, C.forward(fit), 0), task.shape)
        if regularizer._value(z):
            raise Undefined(f"refit means nothing for {regularizer!r}: the fit leaves its set")
    return fit
