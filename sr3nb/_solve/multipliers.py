"""Linear constraints on x, by the method of multipliers around the loop in x.

A round adds  sum_j rho_j / 2 dist((E x)_j + y_j / rho_j, [lower_j, upper_j])^2  to the loss and
then updates y. The preconditioner is given these stiff terms exactly, so rho can be large and the
rounds few.
"""

import math
from typing import Any

import numpy as np

from .._kernels import vectors
from .._linear.base import Inverse, LowRankUpdate, PerTarget, Scaled
from .._linear.jacobi import simple_inverse
from ..regularizers.base import Regularizer
from .descent import Descent
from .monitor import Monitor
from .polyhedron import Polyhedron
from .quasi_newton import ENVELOPE, PAIRS
from .task import Fit, Outcome, Task

_ROUNDS, _RAISES = 60, 4


class _Augmented:
    """A `Fit` with the constraints' term added."""

    def __init__(
        self, fit: Fit, polyhedron: Polyhedron, x: np.ndarray, shift: np.ndarray, rho: np.ndarray
    ) -> None:
        self.inner, self._polyhedron, self._rho, self._shape = fit, polyhedron, rho, x.shape
        self._level = polyhedron.E @ x.ravel() + shift
        self._settle()

    def _term(self, level: np.ndarray) -> tuple[float, np.ndarray]:
        excess = level - self._polyhedron.clip(level)
        force = self._rho * excess
        return float(force @ excess) / 2, force

    def _settle(self) -> None:
        self._value, self.force = self._term(self._level)
        push = (self._polyhedron.transposed @ self.force).reshape(self._shape)
        self.gradient = self.inner.gradient + push

    def value(self) -> float:
        return self.inner.value() + self._value

    def curvature(self) -> float:
        return self.inner.curvature()

    def aim(self, p: np.ndarray) -> None:
        self.inner.aim(p)
        self._rate = self._polyhedron.E @ p.ravel()

    def along(self, t: float) -> tuple[float, float]:
        change, slope = self.inner.along(t)
        value, force = self._term(self._level + t * self._rate)
        return change + value - self._value, slope + float(force @ self._rate)

    def move(self, t: float) -> None:
        self.inner.move(t)
        self._level = self._level + t * self._rate
        self._settle()


class ConstrainedDescent(Descent):
    def __init__(self, task: Task, monitor: Monitor, x: np.ndarray) -> None:
        self._polyhedron: Polyhedron = task.constraints
        system, E = task.system, self._polyhedron.E
        self._exact = E.shape[0] <= 1000 and E.shape[0] * x.size <= 2e7
        diagonal = system.A.squares + system.kappa * system.C.squares * (task.free is None)
        diagonal = np.tile(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0), len(x))
        self._stiffer = 1e4 if self._exact else 3.0  # than the rest of the objective
        self._rho = self._stiffer / (E.power(2) @ (1 / diagonal))
        self._y, self._violation, self._raises = np.zeros(E.shape[0]), math.inf, 0
        super().__init__(task, monitor, x)

    def _augment(self, fit: Fit) -> _Augmented:
        return _Augmented(fit, self._polyhedron, self.state.x, self._y / self._rho, self._rho)

    def _start(self) -> Any:
        return self._augment(super()._start())

    def _stiffness(self) -> np.ndarray:
        return np.maximum(super()._stiffness(), 1e-8)  # the low-rank update needs a sound base

    @property
    def _active(self) -> np.ndarray:
        return (self.fit.force != 0) | (self._polyhedron.lower == self._polyhedron.upper)

    def _diagonal_inverse(self, active: np.ndarray, stiffness: np.ndarray | None) -> Inverse:
        system, free, curvature = self._system, self.task.free, self.fit.curvature()
        stiff = self._polyhedron.transposed.power(2) @ (self._rho * active)
        held = np.ones(self.state.z.shape) if stiffness is None else stiffness
        inverses = [
            simple_inverse(
                system.A, (system.kappa * system.C.weighted_squares(row) + own) / curvature
            )
            for row, own in zip(held, stiff.reshape(len(held), -1), strict=True)
        ]
        return Scaled(PerTarget(inverses), (1.0 if free is None else free) / curvature)

    def _new_inverse(self, stiffness: np.ndarray | None) -> Inverse:
        polyhedron, shape, active = self._polyhedron, self.state.x.shape, self._active
        inverse = super()._new_inverse(stiffness)
        if self._exact:
            rows = polyhedron.E[np.flatnonzero(active)].toarray().reshape(-1, *shape)
            return LowRankUpdate(inverse, rows, self._rho[active]) if len(rows) else inverse
        return self._diagonal_inverse(active, stiffness)

    def _coordinate_decrease(self) -> float:
        """Without the stiff terms' curvature, their rounding would pass for a gradient."""
        inverse = self._diagonal_inverse(self._active, self._stiffness())
        return abs(vectors.dot(self.state.g, inverse.apply(self.state.g)))

    def _update(self) -> float:
        """Update the multipliers. Return the residual that the violation amounts to."""
        step, self._y = self.fit.force - self._y, self.fit.force
        violation = float(step @ (step / self._rho))
        residual = math.sqrt(violation / self._stiffer / self._scale)
        if violation > self._violation / 100 and residual > 1e-12 and self._raises < _RAISES:
            self._rho, self._raises, self._inverse = self._rho * 10, self._raises + 1, None
            self.state.counts[PAIRS] = 0
        self._violation = violation
        self.fit = self._augment(self.fit.inner)
        return residual

    def approach(self, regularizer: Regularizer, lam: float, tol: float, steps: int) -> None:
        super().approach(regularizer, lam, tol, steps)
        self._violation = math.inf
        self._update()

    def minimize(self, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
        self._violation = violation = math.inf
        reach = abs(self.state.x).max()
        for round_ in range(_ROUNDS):
            if violation > 100 * tol and round_ < _ROUNDS - 1:
                super().approach(regularizer, lam, tol, 300)
                own = math.inf
            else:
                own = super().minimize(regularizer, lam, tol).residual
            reach = max(reach, abs(self.state.x).max())
            before, violation = violation, self._update()
            if own < math.inf and self._raises == _RAISES and violation >= before:
                break  # rounding
            if max(own, violation) <= tol or tol < own < math.inf or not self.monitor.remaining:
                break
        x = self._polyhedron.polish(self.state.x, self._y != 0, self.task.free)
        if not self._polyhedron.holds(x) and abs(x).max() < 1e-7 * reach:
            x = np.zeros_like(x)  # the constraints leave no other point
        self.restart(x)
        self._begin(regularizer, lam)
        residual = max(own, violation) if self._polyhedron.holds(x) else math.inf
        objective = float(self.fit.inner.value() + self.state.numbers[ENVELOPE])
        return Outcome(x, self.state.w.copy(), objective, residual, self.fit.inner)


def new_descent(task: Task, monitor: Monitor, x: np.ndarray | None = None) -> Descent:
    x = task.zeros(task.system.A.shape[1]) if x is None else x
    return (Descent if task.constraints is None else ConstrainedDescent)(task, monitor, x)
