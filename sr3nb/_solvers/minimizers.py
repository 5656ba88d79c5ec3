"""Local minimisers that warm-start each call: L-BFGS, alone or in the method of multipliers."""

import math

import numpy as np

from .._penalties.base import Penalty
from .descent import Descent, Iterate
from .monitor import Monitor
from .multipliers import AugmentedPreconditioner, AugmentedState, Multipliers
from .polyhedron import Polyhedron
from .preconditioner import Preconditioner
from .task import DEFAULT_MAX_ITER, Outcome, Task

_MOST_ROUNDS = 60  # Updates of the multipliers.
_MOST_RAISES = 4  # Each raises rho tenfold; more would leave the loss to rounding.
_STEPS_IN_A_ROUGH_ROUND = 300  # A rough round skips the convergence check of `Descent.converge`.
_ROUGH_ABOVE = 100  # Rounds are rough while the infeasibility exceeds this multiple of tol.
_NEGLIGIBLE_VIOLATION = 1e-12  # As a residual. A greater rho could not lower it.
_VANISHED = 1e-7  # An x this far below its largest size on the way is taken for zero.


class Minimizer:
    """Minimises for one R and lam after another, each time from where it last stopped."""

    def __init__(self, iterate: Iterate, monitor: Monitor) -> None:
        self.iterate, self.monitor = iterate, monitor
        self.task, self.state = iterate.task, iterate.state

    def improve(self, R: Penalty, lam: float, tol: float, steps: int) -> float:
        """Take up to `steps` steps, without verifying convergence. Return the objective."""
        descent = Descent(self.iterate, self.monitor, R, lam, tol)
        descent.advance(tol, steps)
        return descent.objective

    def minimize(self, R: Penalty, lam: float, tol: float) -> Outcome:
        """Return a checked local minimum, or the best point if none was reached."""
        return Descent(self.iterate, self.monitor, R, lam, tol).converge()


class MethodOfMultipliers(Minimizer):
    """Each round minimises the augmented Lagrangian by L-BFGS, and then updates the multipliers."""

    def __init__(self, task: Task, polyhedron: Polyhedron, monitor: Monitor, x: np.ndarray) -> None:
        self._polyhedron = polyhedron
        self._multipliers = multipliers = Multipliers(task, polyhedron)
        self._raises = 0

        def evaluate_loss(x: np.ndarray) -> AugmentedState:
            return AugmentedState(task.start(x), multipliers, x)

        preconditioner = AugmentedPreconditioner(task, multipliers)
        super().__init__(Iterate(task, x, evaluate_loss, preconditioner), monitor)

    def _update_multipliers(self, scale: float, last_violation: float) -> float:
        """Update the multipliers y, and return the constraint violation in units of the objective.

        That is the sum of each squared violation times the curvature along its constraint. The
        penalty parameters rho are raised unless it has fallen a hundredfold since the last round.
        """
        iterate, multipliers = self.iterate, self._multipliers
        step = iterate.loss_state.dual - multipliers.y
        multipliers.y = iterate.loss_state.dual
        violation = float(step @ (step / multipliers.rho / multipliers.ratio))
        is_slow = violation > last_violation / 100
        matters = math.sqrt(violation / scale) > _NEGLIGIBLE_VIOLATION
        if is_slow and matters and self._raises < _MOST_RAISES:
            multipliers.rho = multipliers.rho * 10
            self._raises += 1
            iterate.forget_curvature()
        iterate.loss_state = AugmentedState(iterate.loss_state.inner, multipliers, self.state.x)
        return violation

    def improve(self, R: Penalty, lam: float, tol: float, steps: int) -> float:
        descent = Descent(self.iterate, self.monitor, R, lam, tol)
        descent.advance(tol, steps)
        self._update_multipliers(descent.scale, math.inf)
        return descent.objective

    def _run_rounds(self, R: Penalty, lam: float, tol: float) -> tuple[float, float]:
        """Return the residual at the end, and the largest entry that x had on the way."""
        largest = abs(self.state.x).max()
        violation = infeasibility = math.inf  # infeasibility = sqrt(violation / scale)
        for number in range(_MOST_ROUNDS):
            descent = Descent(self.iterate, self.monitor, R, lam, tol)
            is_rough = infeasibility > _ROUGH_ABOVE * tol and number < _MOST_ROUNDS - 1
            if is_rough:
                descent.advance(tol, _STEPS_IN_A_ROUGH_ROUND)
            stationarity = math.inf if is_rough else descent.converge().residual
            largest = max(largest, abs(self.state.x).max())

            before, scale = infeasibility, descent.scale
            violation = self._update_multipliers(scale, violation)
            infeasibility = math.sqrt(violation / scale)
            is_stalled = self._raises == _MOST_RAISES and infeasibility >= before
            has_ended = not is_rough and (infeasibility <= tol or stationarity > tol or is_stalled)
            if has_ended or not self.monitor.remaining:
                break
        return max(stationarity, infeasibility), largest

    def minimize(self, R: Penalty, lam: float, tol: float) -> Outcome:
        """Return a local minimum. Its residual is infinite if x violates the constraints."""
        residual, largest = self._run_rounds(R, lam, tol)
        polyhedron = self._polyhedron
        x = polyhedron.polish(self.state.x, self._multipliers.y != 0, self.task.free)
        if not polyhedron.holds(x) and abs(x).max() < _VANISHED * largest:
            x = np.zeros_like(x)  # The constraints leave no other point.
        self.iterate.move_to(x)
        descent = Descent(self.iterate, self.monitor, R, lam, tol)
        outcome = descent.outcome(self.iterate.loss_state.inner)
        return outcome._replace(residual=residual if polyhedron.holds(x) else math.inf)


def new_minimizer(
    task: Task, monitor: Monitor | None = None, x: np.ndarray | None = None
) -> Minimizer:
    """Return a minimiser that starts at x, or at zero. With no monitor, steps are not reported."""
    x = task.zeros(task.system.A.shape[1]) if x is None else x
    monitor = monitor or Monitor(task.shape, DEFAULT_MAX_ITER)
    if task.constraints is None:
        return Minimizer(Iterate(task, x, task.start, Preconditioner(task)), monitor)
    return MethodOfMultipliers(task, task.constraints, monitor, x)
