"""The augmented Lagrangian of the constraints ``lower <= E x <= upper``, and its preconditioner.

With multipliers y and penalty parameters rho, it adds to the loss the smooth term

    sum over j of  rho_j / 2 * dist((E x)_j + y_j / rho_j, [lower_j, upper_j])^2.

The gradient of that term in E x is the next estimate of y. `minimizers.MethodOfMultipliers` runs
the rounds.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import factors, fill
from .._linalg.base import Flattened, Inverse, LowRankUpdate, ScaledInverse, positive
from .._linalg.cholesky import weighted_gram
from .._losses.base import LossState
from .._runtime import costs, limits
from .polyhedron import Polyhedron
from .preconditioner import Preconditioner, TargetHessian
from .task import Task

# A constraint's first rho, as a multiple of the curvature of the rest of the objective along it.
# A large one takes few rounds, and costs nothing for an equality that the preconditioner knows
# exactly. But an inequality that switches on and off with a large rho would cut every step short.
_LARGE_RHO = 1e4
_SMALL_RHO = 3.0
_CHEAP_SOLVE = 100  # Nanoseconds for each entry of E and of x, that a sparse factor may take.
_FIXED = 1e8  # An entry that may not move gets this multiple of its curvature.
_LEAST_CURVATURE = 1e-8  # The least envelope curvature, so that the updated matrix is nonsingular.


def _cheap_factor(E: Any) -> fill.FillEstimate | None:
    """Return the estimate for a factor of E^T E, if that is not diagonal and fills in little."""
    if np.diff(E.indptr).max() <= 1:
        return None
    estimate = fill.study(E, limits.memory_share() / 4)
    is_cheap = estimate.apply_cost < _CHEAP_SOLVE * (E.nnz + estimate.size)
    return estimate if estimate.order is not None and is_cheap else None


class Multipliers:
    """The multipliers `y` and the penalty parameters `rho`, with one entry for each constraint.

    Attributes
    ----------
    exact : ndarray of bool
        The constraints that enter the preconditioner as a low-rank term. Its diagonal takes the
        others, which loses nothing for bounds.
    sparse_factor : FillEstimate, optional
        The ordering and cost of a sparse factorisation that includes all the constraints. It is
        set if they are too many for a low-rank term, and the factor would fill in little.
    ratio : ndarray
        Each constraint's first rho, divided by the curvature along it.
    active : ndarray of bool
        The equalities, and the inequalities whose term is not zero at the latest x.
    """

    def __init__(self, task: Task, polyhedron: Polyhedron) -> None:
        system, E = task.system, polyhedron.E
        self.polyhedron = polyhedron
        self._is_equality = polyhedron.lower == polyhedron.upper
        self.exact = np.diff(E.indptr) > int(system.C.structure.identity)
        self.sparse_factor = None
        rows = int(np.count_nonzero(self.exact))
        are_few = rows <= costs.EXACT_CONSTRAINTS_UP_TO_ROWS
        if not are_few or rows * E.shape[1] > costs.EXACT_CONSTRAINTS_UP_TO_ENTRIES:
            self.exact[:] = False
            self.sparse_factor = _cheap_factor(E)

        diagonal = system.A.norms.squared + system.kappa * system.C.norms.squared
        diagonal = np.tile(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0), task.targets)
        self.ratio = np.where(self.exact & self._is_equality, _LARGE_RHO, _SMALL_RHO)
        self.rho = self.ratio / (E.power(2) @ (1 / diagonal))
        self.y = np.zeros(E.shape[0])
        self.active = self._is_equality

    def mark_active(self, dual: np.ndarray) -> None:
        self.active = self._is_equality | (dual != 0)


class AugmentedState:
    """A `LossState` with the constraints' term added. `dual` is that term's gradient in E x."""

    def __init__(self, inner: LossState, multipliers: Multipliers, x: np.ndarray) -> None:
        self.inner, self._multipliers, self._shape = inner, multipliers, x.shape
        self._polyhedron, self._rho = multipliers.polyhedron, multipliers.rho
        self._go_to(self._polyhedron.E @ x.ravel() + multipliers.y / multipliers.rho)

    def _term_at(self, shifted: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the term and its gradient, where ``E x + y / rho`` has these values."""
        violation = shifted - self._polyhedron.clip(shifted)
        dual = self._rho * violation
        return float(dual @ violation) / 2, dual

    def _go_to(self, shifted: np.ndarray) -> None:
        self._shifted = shifted
        self._value, self.dual = self._term_at(shifted)
        self._multipliers.mark_active(self.dual)
        gradient = self._polyhedron.transposed @ self.dual
        self.gradient = self.inner.gradient + gradient.reshape(self._shape)

    def value(self) -> float:
        return self.inner.value() + self._value

    def scale(self) -> float:
        return self.inner.scale() + self._value

    def half_deviance(self) -> float:
        return self.inner.half_deviance() + self._value

    def curvature(self) -> Any:
        return self.inner.curvature()

    def set_direction(self, p: np.ndarray) -> None:
        self.inner.set_direction(p)
        self._direction = self._polyhedron.E @ p.ravel()

    def predict_slope(self, t: float) -> float:
        dual = self._term_at(self._shifted + t * self._direction)[1]
        return self.inner.predict_slope(t) + float(dual @ self._direction)

    def evaluate_along(self, t: float) -> tuple[float, float]:
        change, slope = self.inner.evaluate_along(t)
        value, dual = self._term_at(self._shifted + t * self._direction)
        return change + value - self._value, slope + float(dual @ self._direction)

    def move(self, t: float) -> None:
        self.inner.move(t)
        self._go_to(self._shifted + t * self._direction)


class AugmentedPreconditioner(Preconditioner):
    """Adds ``E^T diag(rho) E``, on the active constraints, to the matrix that is inverted."""

    def __init__(self, task: Task, multipliers: Multipliers) -> None:
        super().__init__(task)
        self._multipliers = multipliers
        self._squared_entries = multipliers.polyhedron.transposed.power(2)

    def _refresh_cost(self) -> float:
        """A sparse factor is refreshed four times as eagerly, as the active set changes often."""
        factor = self._multipliers.sparse_factor
        return super()._refresh_cost() if factor is None else factor.cost / 4

    def _constraint_diagonal(self, rows: np.ndarray) -> np.ndarray:
        """Return the diagonal of ``E^T diag(rho) E``, over the constraints in a mask."""
        diagonal = self._squared_entries @ (self._multipliers.rho * rows)
        return diagonal.reshape(self._task.targets, -1)

    def _by_sparse_factor(
        self, relaxation: np.ndarray, parts: list[TargetHessian], order: Any
    ) -> Inverse:
        """Factor all the active constraints exactly, beside the diagonal of everything else."""
        multipliers, free = self._multipliers, self._task.free
        rest = relaxation + np.array([factor * A.norms.squared for A, factor in parts])
        gram = weighted_gram(multipliers.polyhedron.E, multipliers.rho * multipliers.active)
        if free is not None:
            rest = np.where(free, rest, rest + _FIXED * gram.diagonal().reshape(rest.shape))
        matrix = gram + sp.diags_array(positive(rest.ravel()))
        inverse = Flattened(factors.sparse_factor(matrix, order))
        return inverse if free is None else ScaledInverse(inverse, 1.0 * free)

    def _inverse(self, envelope_curvature: np.ndarray, parts: list[TargetHessian]) -> Inverse:
        system, multipliers = self._task.system, self._multipliers
        curvature = np.maximum(envelope_curvature, _LEAST_CURVATURE)
        relaxation = system.kappa * np.array([system.C.gram_diagonal(row) for row in curvature])
        if multipliers.sparse_factor:
            return self._by_sparse_factor(relaxation, parts, multipliers.sparse_factor.order)

        diagonal = self._constraint_diagonal(multipliers.active & ~multipliers.exact)
        if not diagonal.any():
            inverse = super()._inverse(curvature, parts)
        elif system.C.structure.identity and self.solver.exact:
            inverse = super()._inverse(curvature + diagonal / system.kappa, parts)
        else:
            inverse = self._by_diagonal(relaxation + diagonal, parts)

        rows = np.flatnonzero(multipliers.active & multipliers.exact)
        if not rows.size:
            return inverse
        dense = multipliers.polyhedron.E[rows].toarray().reshape(rows.size, *diagonal.shape)
        return LowRankUpdate(inverse, dense, multipliers.rho[rows])

    def _held_diagonal(self, envelope_curvature: np.ndarray) -> np.ndarray:
        """Add the constraints' curvature, lest their rounding error fail the stopping test."""
        constraints = self._constraint_diagonal(self._multipliers.active)
        return super()._held_diagonal(envelope_curvature) + constraints
