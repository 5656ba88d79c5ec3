"""Runs the loop in x: keeps its preconditioner fresh, and checks its claims to have converged."""

import math
from typing import Any

import numpy as np

from .._kernels import vectors
from .._kernels.jit import compiled_form
from .._linear.base import Inverse
from ..regularizers.base import Regularizer
from . import quasi_newton as loop
from .monitor import Monitor
from .preconditioner import Preconditioner
from .quasi_newton import AGE, ENVELOPE, FLOOR, LEAST_SPAN, PAIRS, RESIDUAL, SLOPE, Model
from .task import COMPILE_BELOW, Outcome, Task

_STEPS_BETWEEN_CHECKS = 300
_PATIENCE = 4  # checks in a row that may fail without progress before rounding is blamed


def _memory(task: Task, size: int) -> int:
    """The steps to remember: about as many as take the time of the rest of a step."""
    system = task.system
    if size <= 500 and not system.solver.exact:
        return min(2 * size + 10, 300)  # nearly full BFGS, which copes with any conditioning
    if size > 100_000:  # the history no longer stays in the cache
        return int(
            np.clip(
                (system.solver.A.cost + system.solver.apply_cost) / (6 * system.A.shape[1]), 2, 8
            )
        )
    return int(np.clip((system.step_cost + 1e5) / (5 * size), 2, 20 if size < 2000 else 8))


class Descent:
    """A point x that can be driven to a minimum for one regularizer and lam after another."""

    def __init__(self, task: Task, monitor: Monitor, x: np.ndarray) -> None:
        self.task, self.monitor, self._system = task, monitor, task.system
        if x.size > 100_000:
            # glibc hands a step's temporaries back to the system, to be faulted in again, until it
            # has seen a larger block freed. This one is never touched.
            np.empty(30 << 20, np.uint8)
        self.state = loop.new_state(x, task.shape[0], _memory(task, x.size))
        self._preconditioner = Preconditioner(task)
        self._inverse: Inverse | None = None
        self._regularizer: Any = None
        self.restart()

    def restart(self, x: np.ndarray | None = None) -> None:
        """Recompute from x what the loop only updates."""
        if x is not None:
            self.state.x[:] = x
        self.fit = self._start()
        self.state.z[:] = self._system.C.forward(self.state.x)

    def shift(self, t: float, move: np.ndarray, image: np.ndarray) -> None:
        """For plain least squares: go to x + t move, given A^H A move, with no product by A."""
        self.fit.aim_at(move, image)
        self.fit.move(t)
        vectors.add(self.state.x, t, move)
        self.state.z[:] = self._system.C.forward(self.state.x)

    @property
    def objective(self) -> float:
        return float(self.fit.value() + self.state.numbers[ENVELOPE])

    @property
    def _scale(self) -> float:
        numbers = self.state.numbers
        return float(abs(self.fit.value()) + abs(numbers[ENVELOPE]) + numbers[FLOOR])

    def _start(self) -> Any:
        return self.task.loss.start(self._system, self.state.x)

    def _stiffness(self) -> np.ndarray:
        return self._regularizer._stiffness(self.state.z, self.state.w)

    def _new_inverse(self, stiffness: np.ndarray | None) -> Inverse:
        return self._preconditioner.refresh(stiffness, self.fit)

    def _coordinate_decrease(self) -> float:
        return self._preconditioner.coordinate_decrease(self.state.g, self._stiffness(), self.fit)

    def _refresh(self, forget: bool = False) -> None:
        self._inverse = self._new_inverse(self._stiffness())
        self._compose()
        # A fresh factor knows more than the history, except Woodbury's, which limits softening.
        trusted = self._preconditioner.is_newton and self._system.solver.factorization != "woodbury"
        if forget or (trusted and self.task.is_plain):
            self.state.counts[PAIRS] = 0
        if forget or self._preconditioner.solver.exact:
            self._aim()

    def _compose(self) -> None:
        system, convex = self._system, self._regularizer.convex and self.task.loss.convex
        parts = (self.fit, system.C, self._prox, self._inverse, system.kappa, self._lam, convex)
        self._model = Model(*parts)
        small = system.step_cost < COMPILE_BELOW and self.task.dtype.kind == "f"
        self._compiled = compiled_form(self._model) if small else None

    def _evaluate(self) -> None:
        self._compose()
        loop.evaluate(self._model, self.state)
        floor = self.task.floor(self.objective, self.state.x)
        self.state.numbers[FLOOR] = max(self.state.numbers[FLOOR], floor)
        self._aim()

    def _aim(self) -> None:
        loop.set_direction(self._model, self.state)
        if self.state.counts[PAIRS] and not self.state.numbers[SLOPE] < 0:
            self.state.counts[PAIRS] = 0
            loop.set_direction(self._model, self.state)
        loop.set_residual(self._model, self.state)

    def _check(self) -> tuple[float, float]:
        """From x afresh: the loop's own residual, and the one to report."""
        self.restart()
        self._evaluate()
        own = float(self.state.numbers[RESIDUAL])
        return own, max(own, math.sqrt(self._coordinate_decrease() / self._scale))

    def _advance(self, tol: float, steps: int) -> int:
        """Take up to `steps` steps, with refreshes; stop early at `tol` or when stuck."""
        state, system, preconditioner, taken = self.state, self._system, self._preconditioner, 0
        while taken < steps and self.monitor.remaining and state.numbers[RESIDUAL] > tol:
            if system.solver is not preconditioner.solver:
                self._check()
                self._refresh()
            elif preconditioner.until_due(int(state.counts[AGE])) <= 0:
                self._refresh()
            due = preconditioner.until_due(int(state.counts[AGE]))
            allowed = min(self.monitor.allowance(system.step_cost), steps - taken, due)
            if self._compiled is not None:
                done = loop.descend_compiled(self._compiled, state, allowed, tol)
            else:
                done = loop.descend(self._model, state, allowed, tol)
            taken += done
            preconditioner.age += done
            self.monitor.report(done, state.x, state.w, float(state.numbers[RESIDUAL]))
            system.charge(done, int(state.counts[AGE]))
            if done < allowed:
                break
        return taken

    def _begin(self, regularizer: Regularizer, lam: float) -> None:
        if regularizer is not self._regularizer:
            self._regularizer, self._prox = regularizer, self.task.bind(regularizer)
        self._lam, self._preconditioner.sharpness = lam, 1.0
        self._preconditioner.is_flat = regularizer._is_flat and self.task.dtype.kind == "f"
        # Where steps are nearly free, more of them must agree that nothing is left.
        cheap = not self._system.solver.exact and self._system.step_cost < COMPILE_BELOW
        self.state.counts[[AGE, LEAST_SPAN]] = 0, 8 if cheap else 2
        if self._inverse is None:
            self._inverse = self._new_inverse(None)
        self._evaluate()

    def approach(self, regularizer: Regularizer, lam: float, tol: float, steps: int) -> None:
        """Move towards the minimum, with no check of where that ends."""
        self._begin(regularizer, lam)
        self._advance(tol, steps)

    def minimize(self, regularizer: Regularizer, lam: float, tol: float) -> Outcome:
        self._begin(regularizer, lam)
        state, aim, least, failures = self.state, tol, math.inf, 0
        best: Outcome | None = None
        while True:
            self._advance(aim, _STEPS_BETWEEN_CHECKS)
            own, residual = self._check()
            falling = best is None or self.objective < best.objective - 1e-13 * self._scale
            if best is None or self.objective <= best.objective + 1e-9 * self._scale:
                if not math.isfinite(self.objective):
                    raise FloatingPointError("the objective overflowed; rescale A and b")
                best = Outcome(state.x.copy(), state.w.copy(), self.objective, residual, self.fit)
            else:  # rounding led the loop astray
                self.restart(best.x)
                own, residual = self._check()
            failures = 0 if falling or residual < least / 2 else failures + 1
            if best.residual <= tol or not self.monitor.remaining or failures > _PATIENCE:
                return best._replace(fit=self.fit)
            least = min(least, residual)
            if own <= aim:
                aim = own * min(0.5, tol / residual)
            if failures:  # nothing was gained since the last check, whatever the window still holds
                state.drops[:] = 0
                state.counts[AGE] = max(state.counts[AGE], 2 * state.counts[LEAST_SPAN])
            misled = residual > 10 * own
            if failures or misled:
                sharper = max(self._preconditioner.sharpness * 1e-2, 1e-12)
                self._preconditioner.sharpness = sharper if misled else 1.0
                self._refresh(forget=True)
