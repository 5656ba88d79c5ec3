"""Runs the loop in x: keeps its preconditioner fresh, and checks its claims to have converged."""

import math
import sys
from typing import Any

import numpy as np

from ..kernels import vectors
from ..kernels.jit import compiled_form
from ..linear.base import Inverse, PerTarget, positive
from ..regularizers.base import Regularizer
from . import quasi_newton as loop
from .monitor import Monitor
from .quasi_newton import AGE, ENVELOPE, FLOOR, PAIRS, RESIDUAL, SLOPE, Model
from .task import COMPILE_BELOW, Outcome, Task

_PATIENCE = 4  # checks in a row that may fail without progress before rounding is blamed


class Descent:
    """A point x that can be driven to a minimum for one regularizer and lam after another."""

    def __init__(self, task: Task, monitor: Monitor, x: np.ndarray) -> None:
        self.task, self.monitor, self._system = task, monitor, task.system
        # The history may take about as long as the rest of a step.
        memory = int(np.clip((self._system.step_cost + 5e4) / (4 * x.size), 3, 8))
        self.state = loop.new_state(x, task.shape[0], 30 if x.size <= 500 else memory)
        self._solver = self._system.solver
        self._inverse: Inverse | None = None
        self._stale = 0
        self.restart()

    def restart(self, x: np.ndarray | None = None) -> None:
        """Recompute from x what the loop only updates."""
        if x is not None:
            self.state.x[:] = x
        self.fit = self._start()
        self.state.z[:] = self._system.C.forward(self.state.x)

    def _start(self) -> Any:
        return self.task.loss.start(self._system, self.state.x)

    def _stiffness(self) -> np.ndarray:
        stiffness = self._regularizer._stiffness(self.state.z, self.state.w)
        if self._sharpness < 1:
            stiffness = np.where(stiffness < 1, self._sharpness * stiffness, 1.0)
        return stiffness

    def _new_inverse(self, stiffness: np.ndarray | None) -> Inverse:
        if stiffness is None or stiffness.min() == 1:
            return self._solver.inverse_of_h
        inverses = [self._solver.inverse(row) for row in stiffness]
        return inverses[0] if len(inverses) == 1 else PerTarget(inverses)

    def _refresh(self, stiffness: np.ndarray | None) -> None:
        self._inverse, self._stale = self._new_inverse(stiffness), 0
        self._compose()

    def _compose(self) -> None:
        system = self._system
        parts = (self.fit, system.C, self._prox, self._inverse, system.kappa, self._lam)
        self._model = Model(*parts, self._convex)
        small = system.step_cost < COMPILE_BELOW and self.task.dtype.kind == "f"
        self._compiled = compiled_form(self._model) if small else None

    def _until_refresh(self) -> int:
        """A new preconditioner is due once the steps since the last have cost as much."""
        worth = len(self.state.x) * self._solver.build_cost / (self._system.step_cost + 2e4)
        return max(2, int(worth), int(self.state.counts[AGE]) // 8) - self._stale

    def _evaluate(self) -> None:
        self.state.numbers[ENVELOPE] = loop.probe(self._model, self.state, 0.0, self.state.z)[0]
        loop.set_gradient(self._model, self.state)
        self._aim()

    def _aim(self) -> None:
        loop.set_direction(self._model, self.state)
        if self.state.counts[PAIRS] and not self.state.numbers[SLOPE] < 0:
            self.state.counts[PAIRS] = 0
            loop.set_direction(self._model, self.state)
        loop.set_residual(self._model, self.state)

    @property
    def objective(self) -> float:
        return float(self.fit.value() + self.state.numbers[ENVELOPE])

    def _diagonal(self) -> np.ndarray:
        """The curvature of the data term along each unknown."""
        return self._system.A.squares

    def _coordinate_residual(self) -> float:
        """The residual as single unknowns see it, with no curvature credited to free entries of w.

        A preconditioner that overrates a weak column hides that column's gradient; this does not.
        """
        system, state, total = self._system, self.state, 0.0
        data = self._diagonal()
        for g, stiffness in zip(state.g, self._regularizer._stiffness(state.z, state.w), strict=True):
            held = system.C.weighted_squares((stiffness == 1).astype(float))
            diagonal = data + system.kappa * held
            if diagonal.min() == 0:
                loose = system.kappa * system.C.weighted_squares(stiffness)
                diagonal = positive(np.where(diagonal > 0, diagonal, loose))
            total += vectors.dot(g[None], g[None] / diagonal)
        return math.sqrt(total / (abs(self.objective) + state.numbers[FLOOR]))

    def _advance(self, tol: float, steps: int) -> int:
        """Take up to `steps` steps, with refreshes; stop early at `tol` or when stuck."""
        state, system, taken = self.state, self._system, 0
        while taken < steps and self.monitor.remaining and state.numbers[RESIDUAL] > tol:
            if system.solver is not self._solver:
                self._solver = system.solver
                self.restart()
                self._refresh(self._stiffness())
                self._evaluate()
            elif self._until_refresh() <= 0:
                self._refresh(self._stiffness())
            allowed = self.monitor.allowance(system.step_cost)
            allowed = min(allowed, steps - taken, self._until_refresh())
            if self._compiled is not None:
                done = loop.descend_compiled(self._compiled, state, allowed, tol)
            else:
                done = loop.descend(self._model, state, allowed, tol)
            taken, self._stale = taken + done, self._stale + done
            self.monitor.report(done, state.x, state.w, float(state.numbers[RESIDUAL]))
            system.charge(done, int(state.counts[AGE]))
            if done < allowed and state.numbers[RESIDUAL] > tol:
                break
        return taken

    def _begin(self, regularizer: Regularizer, lam: float) -> None:
        if regularizer is not getattr(self, "_regularizer", None):
            self._regularizer, self._prox = regularizer, self.task.bind(regularizer)
        self._lam, self._sharpness = lam, 1.0
        self._convex = regularizer.convex and self.task.loss.convex
        self.state.counts[AGE] = 0
        if self._inverse is None:
            self._refresh(None)
        else:
            self._compose()
        self.state.numbers[FLOOR] = self.state.numbers[FLOOR] or self.task.floor(0.0)
        self._evaluate()
        if not self.task.loss.size:
            self.state.numbers[FLOOR] = self.task.floor(self.objective)

    def approach(self, regularizer: Regularizer, lam: float, tol: float, steps: int) -> None:
        """Move towards the minimum, with no check of where that ends."""
        self._begin(regularizer, lam)
        self._advance(tol, steps)

    def minimize(self, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
        self._begin(regularizer, lam)
        state, aim, least, failures = self.state, tol, math.inf, 0
        while True:
            self._advance(aim, sys.maxsize)
            self.restart()
            self._compose()
            self._evaluate()
            own = float(state.numbers[RESIDUAL])
            residual = max(own, self._coordinate_residual())
            if not math.isfinite(residual + self.objective):
                raise FloatingPointError("the objective overflowed; rescale A and b")
            failures = 0 if residual < least / 2 else failures + 1
            if residual <= tol or not self.monitor.remaining or failures > _PATIENCE:
                return Outcome(state.x.copy(), state.w.copy(), self.objective, residual, self.fit)
            least = min(least, residual)
            if own <= aim:
                aim = own * min(0.5, tol / residual)
            if failures or residual > 10 * own:
                self._sharpness = max(self._sharpness * 1e-2, 1e-12) if residual > 10 * own else 1.0
                state.counts[PAIRS] = 0
                self._refresh(self._stiffness())
                self._aim()
