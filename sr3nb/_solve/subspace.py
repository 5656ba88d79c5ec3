"""The least loss over a subspace of x, within bounds and constraints: the loop in x at lam = 0."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator

from .. import _routes
from .._host import linalg
from .._linear.system import System
from .._maps.base import Map
from .._maps.derived import explicit, from_matrix
from .._maps.identity import IdentityMap
from .._penalties.entrywise import ONE_NORM
from .._warnings import warn
from .minimizers import new_minimizer
from .monitor import Monitor
from .polyhedron import Polyhedron
from .task import DEFAULT_MAX_ITER, DEFAULT_TOL, Task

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
    squares = task.term.restricted(from_matrix("N", N, 1)).design.norms.squares
    scale = 1 / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0))
    basis = from_matrix("N", N @ sp.diags_array(scale), 1)
    term, y = task.term.restricted(basis), np.ascontiguousarray((N.T @ x.T).T * free / scale)
    if polyhedron is not None:
        try:
            polyhedron = polyhedron.restricted(N, scale, task.targets)
        except ValueError:
            raise ValueError(_INFEASIBLE) from None
        if not polyhedron.lower.size:
            polyhedron = None
        elif polyhedron.cheapest_point(np.where(free, 0.0, np.inf).ravel()) is None:
            raise ValueError(_INFEASIBLE)
    if term.convex and not term.value_at(y) <= term.value_at(np.zeros_like(y)):
        y = np.zeros_like(y)  # the entries that were dropped balanced the others
    system = System(term.design, IdentityMap(len(scale)), _KAPPA, "auto", task.targets)
    small = Task(term, system, task.dtype, polyhedron, free=None if free.all() else free)
    minimizer = new_minimizer(small, Monitor(small.shape, DEFAULT_MAX_ITER), y)
    outcome = minimizer.minimize(ONE_NORM, 0.0, 1e-9)
    if outcome.residual > DEFAULT_TOL:
        warn(f"the refit did not converge: its residual is {outcome.residual:.1e}")
    return basis.forward(outcome.x)


def _under_equalities(task: Task, free: np.ndarray) -> np.ndarray | None:
    """Least squares in the null space of the constraints, if all is small and well conditioned."""
    rules, system, count = task.constraints, task.term.quadratic, np.count_nonzero(free)
    if rules is None or system is None or (rules.lower != rules.upper).any():
        return None
    A, b = system
    small = (
        0 < count <= _routes.SVD_NULL_SPACE_UP_TO_COLUMNS
        and b.size * count <= _routes.DENSE_COPY_UP_TO_ENTRIES
    )
    if not small or A.stored is None or A.stored.is_sparse or rules.lower.size > count:
        return None
    M = block_diag(*(A.stored.matrix[:, row] for row in free))
    scale = 1 / np.maximum(np.linalg.norm(M, axis=0), 1e-150)
    E = rules.E[:, np.flatnonzero(free)].toarray() * scale
    left, sizes, right = linalg.svd(E, full_matrices=True)
    if not sizes[-1] > _WELL_CONDITIONED * sizes[0]:
        return None
    y = rules.lower @ left / sizes @ right[: len(E)]  # it meets the constraints
    N, M = right[len(E) :].T, M * scale  # and so does y + N step
    step, rank = linalg.lstsq(M @ N, b.ravel() - M @ y, _WELL_CONDITIONED)
    fit = np.zeros(free.shape)
    fit[free] = (y + N @ step) * scale
    return fit if rank == N.shape[1] and rules.holds(fit) else None


def best_fit(
    task: Task, support: np.ndarray, spans: list[Map | None], bounds: Any, x: np.ndarray
) -> np.ndarray:
    """The best x whose C x is zero off the support, and within the `bounds` on it.

    `spans` holds each target's `spanning_map` of those zeros, and `x` is a start.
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
