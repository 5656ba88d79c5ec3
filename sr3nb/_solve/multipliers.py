"""Linear constraints on x, by the method of multipliers around the loop in x."""

import math

import numpy as np

from .._penalties.base import Penalty
from . import convergence
from .augmented import AugmentedFit, AugmentedPreconditioner, Multipliers
from .descent import Descent
from .monitor import Monitor
from .polyhedron import Polyhedron
from .task import Outcome, Task

_ROUNDS = 60
_RAISES = 4  # of rho, tenfold each; more would leave the loss to rounding
_STEPS_IN_A_ROUGH_ROUND = 300


class MethodOfMultipliers:
    """A `Minimizer`. Each round minimises the augmented Lagrangian, and then updates y."""

    def __init__(self, task: Task, polyhedron: Polyhedron, monitor: Monitor, x: np.ndarray) -> None:
        self._task, self._polyhedron = task, polyhedron
        self._multipliers = multipliers = Multipliers(task, polyhedron)
        self._last_violation, self._raises = math.inf, 0

        def start(x: np.ndarray) -> AugmentedFit:
            return AugmentedFit(task.start(x), multipliers, x)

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
        descent.fit = AugmentedFit(descent.fit.inner, multipliers, descent.state.x)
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
            stationarity = math.inf if rough else convergence.minimize(descent, tol).residual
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
