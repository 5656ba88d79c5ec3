"""Sparse regression of the derivatives on a library, with linear constraints and trimming.

There are two problems, as in PySINDy. The relaxed one is SR3 itself::

    ||y - theta x||^2 / 2 + lam R(w) + kappa ||x - w||^2 / 2

The unrelaxed one, ``||y - theta x||^2 + lam R(x)``, is solved as a sequence of relaxed ones. The
solver's x and w have one column for each equation, so they are the transpose of a model W.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from ..._inputs import checks
from ..._runtime import warnings
from ...problem import Problem
from ...regularizers.base import Regularizer, penalty_of
from ...regularizers.penalties import L1
from ...result import Result
from .library import Array, Record, require_memory
from .terms import column_lengths, least_squares

_START_TOL = 1e-4  # for a least-squares fit that serves only as a start
# The method of multipliers uses this kappa, on columns of unit norm. Each round shrinks the gap
# between x and w by about that factor. A relative gap below `_GAP_ROUNDING` is rounding error.
_MULTIPLIER_KAPPA = 100.0
_MULTIPLIER_ROUNDS = 40
_GAP_ROUNDING = 1e-12
# The memory that a fit with constraints holds at its peak, measured and rounded up.
_GRAM_COPIES = 3  # of each equation's Gram matrix
_LHS_COPIES = 3  # of the constraints' matrix, dense
_FLOATS_PER_NONZERO = 10  # of that matrix, for its sparse forms


def require_memory_for_constraints(states: int, terms: int, lhs: Any) -> None:
    """Refuse a fit that could not hold its constraints, whose matrix `lhs` is dense or sparse."""
    nonzeros = np.count_nonzero(lhs) if isinstance(lhs, np.ndarray) else lhs.nnz
    floats = _GRAM_COPIES * states * terms**2 + _LHS_COPIES * math.prod(lhs.shape)
    floats += _FLOATS_PER_NONZERO * int(nonzeros)
    remedy = "use fewer states, a smaller library or fewer constraints"
    require_memory("SR3Optimizer with constraints", states, terms, floats, remedy)


class CoefficientConstraints(NamedTuple):
    """The constraints ``lower[i] <= sum(lhs[i] * W.T) <= upper[i]``, in the library's own units."""

    lhs: Array
    lower: Array
    upper: Array

    def for_scale(self, scale: Array) -> LinearConstraint:
        """Return the constraints on ``x.ravel()``, for a fit to the columns ``theta * scale``."""
        count, terms, equations = self.lhs.shape
        matrix = (self.lhs * scale[:, None]).reshape(count, terms * equations)
        return LinearConstraint(matrix, self.lower, self.upper)


def _refit(problem: Problem, result: Result) -> Array:
    try:
        return problem.refit(result)
    except checks.Undefined:
        raise ValueError(
            f"unbias and constraints are not supported with {result.regularizer!r}"
        ) from None


@dataclass(frozen=True)
class LibraryRegression:
    """The regression of the derivatives on a library: its data, and every option but the penalty.

    Both solves return the solver's result, which is for the columns ``theta * scale``, and the
    sparse model W, which is in the library's own units.

    Attributes
    ----------
    record : Record
    constraints : CoefficientConstraints or None
    normalize : bool
        Whether the penalty acts on the coefficients of columns that are scaled to unit norm.
    trim : float
        The share of the rows to set aside as outliers.
    unbias : bool
        Whether W is the unpenalised refit on the support of w.
    guess : ndarray or None
        A model W from which to start.
    tol, max_iter
        The arguments of each solve.
    """

    record: Record
    constraints: CoefficientConstraints | None
    normalize: bool
    trim: float
    unbias: bool
    guess: Array | None
    tol: float
    max_iter: int

    @cached_property
    def _column_norms(self) -> Array:
        """The weighted norm of each column of the library, with 1 in place of 0."""
        theta, _, weights = self.record
        squared = np.einsum("i,ij,ij->j", weights, theta.conj(), theta).real
        return np.sqrt(np.where(squared > 0, squared, 1))

    @cached_property
    def scale(self) -> Array:
        """The factor by which each column is multiplied before the penalty applies."""
        return 1 / self._column_norms if self.normalize else np.ones(self.record.theta.shape[1])

    @property
    def scaled_norms(self) -> Array:
        """The weighted norm of each column of ``theta * scale``."""
        return self._column_norms * self.scale

    def _start(self, scale: Array) -> Array | None:
        return None if self.guess is None else (self.guess / scale).T

    def _constraints(self, scale: Array) -> LinearConstraint | None:
        return None if self.constraints is None else self.constraints.for_scale(scale)

    def _solve(self, problem: Problem, R: Regularizer, lam: float, w0: Array | None) -> Result:
        return problem.solve(R, lam=lam, w0=w0, tol=self.tol, max_iter=self.max_iter)

    def solve_relaxed(self, R: Regularizer, lam: float, kappa: float) -> tuple[Result, Array]:
        """Solve the relaxed problem. Return the result and the sparse model."""
        theta, y, weights = self.record
        problem = Problem(
            theta * self.scale if self.normalize else theta,
            y,
            kappa=kappa,
            sample_weight=weights,
            constraints=self._constraints(self.scale),
            trim=self.trim,
        )
        result = self._solve(problem, R, lam, self._start(self.scale))
        if self.guess is None and not (R.convex or self.trim):
            with warnings.held_back():  # PySINDy's own start, from least squares, sometimes wins
                start = problem.solve(L1(), lam=0, tol=_START_TOL).x
                other = self._solve(problem, R, lam, start)
            if other.converged and other.objective < result.objective:
                result = other

        if self.constraints is None and not self.unbias:
            sparse = result.w
        elif not self.unbias and penalty_of("regularizer", R).only_shrinks:
            sparse = result.x  # it meets the constraints, and a refit would undo the ridge
        else:
            sparse = _refit(problem, result)
        return result, sparse.T * self.scale

    def solve_unrelaxed(self, R: Regularizer, lam: float) -> tuple[Result, Array]:
        """Solve the unrelaxed problem, which needs constraints. Return the result and the model.

        This is the method of multipliers for ``x = w``. With the scaled dual variable u, each round
        solves the relaxed problem that ties ``x + u`` to w, and then adds ``x - w`` to u.

        So that one kappa suits all the columns, they are scaled to unit norm. R must therefore be
        the penalty on the coefficients times `scaled_norms`.
        """
        assert self.constraints is not None
        theta, y, weights = self.record
        norms = self.scaled_norms
        to_unit_norm = self.scale / norms
        A = theta * to_unit_norm
        constraints = self.constraints.for_scale(to_unit_norm)
        options: dict[str, Any] = {
            "kappa": _MULTIPLIER_KAPPA,
            "sample_weight": weights,
            "trim": self.trim,
        }
        start = self._start(to_unit_norm)
        dual = np.zeros((theta.shape[1], y.shape[1]))
        last_gap = np.inf
        for _ in range(_MULTIPLIER_ROUNDS):
            # The solver's variable is x + u, so the predictions and the constraints are shifted.
            shift = constraints.A @ dual.ravel()
            moved = LinearConstraint(constraints.A, constraints.lb + shift, constraints.ub + shift)
            problem = Problem(A, y, offset=-A @ dual, constraints=moved, **options)
            result = self._solve(problem, R, lam / 2, start)  # the solver halves the squared error
            x, w = result.x - dual, result.w
            dual = result.x - w
            gap = abs(x - w).max() / (abs(x + dual).max() or 1.0)
            has_stalled = last_gap / 2 < gap <= self.tol
            if gap <= _GAP_ROUNDING or has_stalled or not result.converged:
                break
            start, last_gap = w, gap
        else:
            warnings.warn(f"x and w still differ by {gap:.0e} of their size; raise tol")

        if self.unbias:
            problem = Problem(A, y, constraints=constraints, **options)
        else:  # w breaks the constraints slightly, so project it onto them within its support
            problem = Problem(np.eye(len(w)), w, constraints=constraints)
        sparse = _refit(problem, replace(result, x=x)) / norms[:, None]
        return replace(result, x=x / norms[:, None], w=w / norms[:, None]), sparse.T * self.scale

    def fit_support(self, record: Record, support: Array, template: Result) -> Array:
        """Return the least-squares model of `record` on a support, under the constraints.

        `Problem.refit` reads the support from a result, so we put it into a copy of `template`.
        """
        if self.constraints is None:
            return least_squares(record, support)
        norms = column_lengths(record.theta)
        problem = Problem(
            record.theta / norms,
            record.y,
            sample_weight=record.weights,
            constraints=self.constraints.for_scale(1 / norms),
        )
        w = support.T.astype(float)
        return problem.refit(replace(template, x=np.zeros_like(w), w=w, regularizer=L1())).T / norms
