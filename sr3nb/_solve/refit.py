"""The fit on the support of w: the best x with (C x)_i = 0 wherever w_i = 0."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import Undefined
from .._layout import to_rows
from .._linear import least_squares
from .._linear.null_space import spanning_map
from .._linear.system import System
from .._maps.base import Map
from .._maps.derived import composed, explicit, over_the_reals
from .._maps.identity import IdentityMap
from .._maps.weighting import columns
from .._penalties.base import Penalty
from .._terms.base import Data, LinearSystem
from .._terms.least_squares import LeastSquares
from . import null, subspace
from .task import Task


def _least_norm_fit(A: Map, b: np.ndarray) -> np.ndarray:
    return least_squares.solve(explicit(A), b, np.sqrt(A.norms.squares))


def _spans(task: Task, support: np.ndarray) -> list[Map | None]:
    spans = [spanning_map(task.system.C, ~row) for row in support]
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
    system = task.term.quadratic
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
    if (quadratic := task.term.quadratic) is None or task.dtype.kind != "c":
        return subspace.best_fit(task, support, _spans(task, support), bounds, x)
    if not task.system.C.structure.identity:
        raise ValueError("refit cannot keep to the regularizer's bounds with C and complex data")
    # Bounds make w real, and with C = I, x too.
    term = LeastSquares(Data(over_the_reals(quadratic.A), quadratic.b.view(float), task.shape[1:]))
    system = System(term.design, task.system.C, task.system.kappa, "cg", task.targets)
    real = replace(task, term=term, system=system, dtype=np.dtype(float))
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
        if task.term.has_classes and C.structure.identity and not (bounds or task.constraints):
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
            squares = part.norms.squares
            ridge = 1e-9 * (squares[squares > 0].min(initial=part.norms.total) or 1.0)
            system = System(part, IdentityMap(chosen.size), ridge, "auto", 1)
            rhs, guess = task.correlation[target, chosen][None], start[target, chosen][None]
            accuracy = min(tol, 1e-10) if system.solver.direct else tol  # a factor makes it free
            fit[target, chosen] = system.solve(rhs, accuracy, guess)[0][0]
    return fit
