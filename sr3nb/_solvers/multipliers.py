"""The augmented Lagrangian of linear constraints on x, and its preconditioner.

It adds  sum_j rho_j / 2 dist((E x)_j + y_j / rho_j, [lower_j, upper_j])^2  to the loss.

Linear constraints on x, by the method of multipliers around the loop in x.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import factors, fill
from .._linalg.base import Flattened, Inverse, LowRankUpdate, Scaled, positive
from .._linalg.cholesky import weighted_gram
from .._losses.base import LossState
from .._penalties.base import Penalty
from .._runtime import costs, limits
from .descent import Descent, minimize_checked
from .monitor import Monitor
from .polyhedron import Polyhedron
from .preconditioner import Part, Preconditioner
from .task import Outcome, Task

# A row's first rho, as a multiple of the curvature of the rest of the objective along it.
_STIFF = 1e4  # for an equality that the preconditioner knows exactly: it takes few rounds
_MILD = 3.0  # for the others; a stiff row that switches on and off would cut every step short


def _cheap_factor(E: Any) -> fill.FillEstimate | None:
    """The forecast for E^T E, if it is more than a diagonal and fills in little."""
    if np.diff(E.indptr).max() <= 1:
        return None
    found = fill.study(E, limits.memory_share() / 4)
    return (
        found if found.order is not None and found.apply_cost < 100 * (E.nnz + found.size) else None
    )


class Multipliers:
    """y and rho.

    Attributes
    ----------
    exact : ndarray of bool
        The rows that enter the preconditioner as a low-rank term. Its diagonal takes the others,
        which loses nothing for bounds.
    sparse_factor : Forecast, optional
        Where the rows are too many for that, but sparse: a factor that takes them all.
    ratio : ndarray
        Each row's first rho over the curvature along it.
    active : ndarray of bool
        The rows that push on the latest x.
    """

    def __init__(self, task: Task, polyhedron: Polyhedron) -> None:
        system, E, self.polyhedron = task.system, polyhedron.E, polyhedron
        self._equal = polyhedron.lower == polyhedron.upper
        self.exact = np.diff(E.indptr) > int(system.C.structure.identity)
        rows = int(np.count_nonzero(self.exact))
        few = rows <= costs.EXACT_CONSTRAINTS_UP_TO_ROWS
        self.sparse_factor = None
        if not few or rows * E.shape[1] > costs.EXACT_CONSTRAINTS_UP_TO_ENTRIES:
            self.exact[:] = False
            self.sparse_factor = _cheap_factor(E)
        diagonal = system.A.norms.squared + system.kappa * system.C.norms.squared
        diagonal = np.tile(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0), task.targets)
        self.ratio = np.where(self.exact & self._equal, _STIFF, _MILD)
        self.rho = self.ratio / (E.power(2) @ (1 / diagonal))
        self.y, self.active = np.zeros(E.shape[0]), self._equal

    def note(self, force: np.ndarray) -> None:
        self.active = self._equal | (force != 0)


class AugmentedState:
    """A `LossState` with the constraints' term added. `force` is that term's gradient in E x."""

    def __init__(self, inner: LossState, multipliers: Multipliers, x: np.ndarray) -> None:
        self.inner, self._multipliers, self._shape = inner, multipliers, x.shape
        self._polyhedron, self._rho = multipliers.polyhedron, multipliers.rho
        self._arrive(self._polyhedron.E @ x.ravel() + multipliers.y / multipliers.rho)

    def _term(self, level: np.ndarray) -> tuple[float, np.ndarray]:
        excess = level - self._polyhedron.clip(level)
        force = self._rho * excess
        return float(force @ excess) / 2, force

    def _arrive(self, level: np.ndarray) -> None:
        self._level, (self._value, self.force) = level, self._term(level)
        self._multipliers.note(self.force)
        push = (self._polyhedron.transposed @ self.force).reshape(self._shape)
        self.gradient = self.inner.gradient + push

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
        self._rate = self._polyhedron.E @ p.ravel()

    def evaluate_along(self, t: float) -> tuple[float, float]:
        change, slope = self.inner.evaluate_along(t)
        value, force = self._term(self._level + t * self._rate)
        return change + value - self._value, slope + float(force @ self._rate)

    def move(self, t: float) -> None:
        self.inner.move(t)
        self._arrive(self._level + t * self._rate)


class AugmentedPreconditioner(Preconditioner):
    """It knows the rows that are active."""

    def __init__(self, task: Task, multipliers: Multipliers) -> None:
        super().__init__(task)
        self._multipliers = multipliers
        self._squares = multipliers.polyhedron.transposed.power(2)

    def _refresh_cost(self) -> float:
        factor = self._multipliers.sparse_factor
        return super()._refresh_cost() if factor is None else factor.cost / 4  # the rows turn often

    def _by_sparse_factor(self, relaxation: np.ndarray, parts: list[Part], order: Any) -> Inverse:
        """All the active rows exactly, beside the diagonal of the rest."""
        multipliers, free = self._multipliers, self._task.free
        rest = relaxation + np.array([factor * A.norms.squared for A, factor in parts])
        stiff = weighted_gram(multipliers.polyhedron.E, multipliers.rho * multipliers.active)
        if free is not None:
            rest = np.where(free, rest, rest + 1e8 * stiff.diagonal().reshape(rest.shape))
        inverse = Flattened(
            factors.sparse_factor(stiff + sp.diags_array(positive(rest.ravel())), order)
        )
        return inverse if free is None else Scaled(inverse, 1.0 * free)

    def _stiff_diagonal(self, rows: np.ndarray) -> np.ndarray:
        return (self._squares @ (self._multipliers.rho * rows)).reshape(self._task.targets, -1)

    def _inverse(self, envelope_curvature: np.ndarray, parts: list[Part]) -> Inverse:
        system, multipliers = self._task.system, self._multipliers
        envelope_curvature = np.maximum(
            envelope_curvature, 1e-8
        )  # the low-rank update needs a sound base
        diagonal = self._stiff_diagonal(multipliers.active & ~multipliers.exact)
        relaxation = system.kappa * np.array(
            [system.C.gram_diagonal(row) for row in envelope_curvature]
        )
        if multipliers.sparse_factor:
            return self._by_sparse_factor(relaxation, parts, multipliers.sparse_factor.order)
        if not diagonal.any():
            inverse = super()._inverse(envelope_curvature, parts)
        elif system.C.structure.identity and self.solver.exact:
            inverse = super()._inverse(envelope_curvature + diagonal / system.kappa, parts)
        else:
            inverse = self._by_diagonal(relaxation + diagonal, parts)
        if not (rows := np.flatnonzero(multipliers.active & multipliers.exact)).size:
            return inverse
        dense = multipliers.polyhedron.E[rows].toarray().reshape(rows.size, *diagonal.shape)
        return LowRankUpdate(inverse, dense, multipliers.rho[rows])

    def _held_diagonal(self, envelope_curvature: np.ndarray) -> np.ndarray:
        """Without the stiff terms' curvature, their rounding would pass for a gradient."""
        return super()._held_diagonal(envelope_curvature) + self._stiff_diagonal(
            self._multipliers.active
        )


_ROUNDS = 60
_RAISES = 4  # of rho, tenfold each; more would leave the loss to rounding
_STEPS_IN_A_ROUGH_ROUND = 300


class MethodOfMultipliers:
    """A `Minimizer`. Each round minimises the augmented Lagrangian, and then updates y."""

    def __init__(self, task: Task, polyhedron: Polyhedron, monitor: Monitor, x: np.ndarray) -> None:
        self._task, self._polyhedron = task, polyhedron
        self._multipliers = multipliers = Multipliers(task, polyhedron)
        self._last_violation, self._raises = math.inf, 0

        def start(x: np.ndarray) -> AugmentedState:
            return AugmentedState(task.start(x), multipliers, x)

        self.descent = Descent(task, monitor, x, start, AugmentedPreconditioner(task, multipliers))

    def _update(self) -> float:
        """Update the multipliers. Return the residual that the violation amounts to."""
        descent, multipliers = self.descent, self._multipliers
        step, multipliers.y = descent.fit.force - multipliers.y, descent.fit.force
        violation = float(step @ (step / multipliers.rho / multipliers.ratio))
        residual = math.sqrt(violation / descent.scale)
        if violation > self._last_violation / 100 and residual > 1e-12 and self._raises < _RAISES:
            multipliers.rho, self._raises = multipliers.rho * 10, self._raises + 1
            descent.forget()
        self._last_violation = violation
        descent.fit = AugmentedState(descent.fit.inner, multipliers, descent.state.x)
        return residual

    def improve(self, R: Penalty, lam: float, tol: float, steps: int) -> None:
        self.descent.begin(R, lam, tol)
        self.descent.advance(tol, steps)
        self._last_violation = math.inf
        self._update()

    def _rounds(self, R: Penalty, lam: float, tol: float) -> tuple[float, float]:
        """The residual at the end, and the largest entry of x on the way."""
        descent, reach = self.descent, abs(self.descent.state.x).max()
        self._last_violation = violation = math.inf
        for round_ in range(_ROUNDS):
            descent.begin(R, lam, tol)
            rough = violation > 100 * tol and round_ < _ROUNDS - 1
            if rough:
                descent.advance(tol, _STEPS_IN_A_ROUGH_ROUND)
            stationarity = math.inf if rough else minimize_checked(descent, tol).residual
            reach = max(reach, abs(descent.state.x).max())
            before, violation = violation, self._update()
            rounding = self._raises == _RAISES and violation >= before
            ended = not rough and (violation <= tol or stationarity > tol or rounding)
            if ended or not descent.monitor.remaining:
                break
        return max(stationarity, violation), reach

    def minimize(self, R: Penalty, lam: float, tol: float) -> Outcome:
        descent, polyhedron = self.descent, self._polyhedron
        residual, reach = self._rounds(R, lam, tol)
        x = polyhedron.polish(descent.state.x, self._multipliers.y != 0, self._task.free)
        if not polyhedron.holds(x) and abs(x).max() < 1e-7 * reach:
            x = np.zeros_like(x)  # the constraints leave no other point
        descent.move_to(x)
        descent.begin(R, lam, tol)
        outcome = descent.outcome(descent.fit.inner)
        return outcome._replace(residual=residual if polyhedron.holds(x) else math.inf)
