"""The paper's Algorithm 1 (proximal gradient in w) and Algorithm 3 (FISTA), with step 1/kappa.

That step makes an iteration  x = H^-1 (A^H b + kappa C^H v),  w = prox(C x),  where v is the last
w, or for FISTA its extrapolation.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.jit import compiled_form, kernel, record, shared
from .._linear.cg import TIGHT, Equations
from ..regularizers.base import Regularizer, from_rows
from .descent import Descent
from .monitor import Monitor
from .task import COMPILE_BELOW, Outcome, Task

_MOMENTUM, _RESIDUAL, _SOLVE_STEPS = range(3)


@record
class Model(NamedTuple):
    H: Any
    R: Any
    correlation: np.ndarray
    size: float
    floor: float
    lam: float
    accelerated: bool


@record
class State(NamedTuple):
    x: np.ndarray
    w: np.ndarray
    v: np.ndarray
    numbers: np.ndarray


@shared
def iterate(model: Model, state: State, steps: int, tol: float) -> int:
    """Step until the relative size of a step meets `tol`; return the steps taken."""
    H, kappa = model.H, model.H.kappa
    x, w, v, numbers = state
    rhs, new = np.empty_like(x), np.empty_like(w)
    for step in range(steps):
        vectors.combine(model.correlation, kappa, H.C.adjoint(v), rhs)
        numbers[_SOLVE_STEPS] = H.solve(rhs, x, TIGHT, 2000 + 10 * min(x.size, 5000))[0]
        z = H.C.forward(x)
        penalty = model.R.shrink(z, model.lam / kappa, new)

        # H x = rhs gives the loss with no product by A.
        lag = vectors.distance_and_slope(v, z, z)[1]
        loss = (model.size - vectors.dot(model.correlation, x) + kappa * lag) / 2
        rest = model.lam * penalty + kappa * vectors.distance_and_slope(z, new, z)[0] / 2
        stride = kappa * vectors.distance_and_slope(new, v, z)[0]
        numbers[_RESIDUAL] = math.sqrt(stride / (abs(loss) + abs(rest) + model.floor))

        before = numbers[_MOMENTUM]
        if model.accelerated:
            numbers[_MOMENTUM] = (1 + math.sqrt(1 + 4 * before * before)) / 2
        vectors.combine(new, -1.0, w, v)
        vectors.assign(w, 1.0, new)
        vectors.add(new, (before - 1) / numbers[_MOMENTUM], v)
        vectors.assign(v, 1.0, new)
        if numbers[_RESIDUAL] <= tol:
            return step + 1
    return steps


iterate_compiled = kernel(iterate)


def _equations(task: Task) -> Equations:
    """H, marked as direct if its inverse proves accurate without refinement."""
    equations = task.system.equations()
    if task.system.solver.name == "cg":
        return equations
    x = np.random.default_rng(0).standard_normal(task.correlation.shape) / np.sqrt(
        equations.scale + (equations.scale == 0)
    )
    x = x.astype(task.dtype)
    rhs = equations.product(x)
    error = equations.inverse.apply(rhs) - x
    accurate = vectors.dot(error, equations.product(error)) <= 1e-24 * vectors.dot(x, rhs)
    return equations._replace(direct=accurate)


class Proximal:
    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        regularizer: Regularizer,
        lam: float,
        w0: np.ndarray,
        accelerated: bool,
    ) -> None:
        self.task, self.monitor, self._regularizer = task, monitor, regularizer
        system, self._solver = task.system, task.system.solver
        floor = task.floor(system.kappa * vectors.dot(w0, w0))
        parts = (task.bind(regularizer), task.correlation, task.loss.size, floor, lam, accelerated)
        self._model = Model(_equations(task), *parts)
        numbers = np.array([1.0, math.inf, 1.0])
        self.state = State(task.zeros(system.A.shape[1]), w0.copy(), w0.copy(), numbers)
        self._doubt = 1.0  # the true residual over the size of a step, as last measured

    def advance(self, tol: float) -> None:
        system, state, monitor = self.task.system, self.state, self.monitor
        allowed, compiled, first = 1, None, True
        while monitor.remaining:
            if first or system.solver is not self._solver:
                if system.solver is not self._solver:
                    self._solver = system.solver
                    self._model = self._model._replace(H=_equations(self.task))
                first, small = False, system.step_cost < COMPILE_BELOW
                compiled = compiled_form(self._model) if small else None
            began = time.perf_counter()
            if compiled is not None:
                done = iterate_compiled(compiled, state, allowed, tol)
            else:
                done = iterate(self._model, state, allowed, tol)
            # The steps of CG inside are unknown, so the clock says when to return to Python.
            quick = time.perf_counter() - began < 0.02
            monitor.report(done, state.x, state.w, float(state.numbers[_RESIDUAL]) * self._doubt)
            inner = done * int(state.numbers[_SOLVE_STEPS])
            system.charge(inner, inner)
            if state.numbers[_RESIDUAL] <= tol:
                return
            allowed = min(2 * allowed if quick else 1 + allowed // 2, monitor.allowance(0))

    def minimize(self, tol: float) -> Outcome:
        """Short steps prove little where kappa dwarfs the curvature of the loss.

        So for convex R the residual includes the decrease that the loop in x still finds.
        """
        task, state, lam = self.task, self.state, self._model.lam
        best: Outcome | None = None
        while True:
            self.advance(tol / self._doubt)
            x, solved = task.system.solve(task.right_side(state.w))
            R = self._regularizer
            penalty = 0.0 if R._is_constraint else lam * R._value(from_rows(state.w, task.shape))
            outcome = task.outcome(x, state.w.copy(), penalty)
            stride = residual = float(state.numbers[_RESIDUAL]) if solved else math.inf
            if self._regularizer.convex and (stride <= tol or best is not None):
                if best is None:
                    scout = Descent(task, Monitor(task.shape, 10_000), x)
                    best = scout.minimize(self._regularizer, lam, tol / 2)
                scale = abs(outcome.objective) + self._model.floor
                rounding = 1e-14 * (scale + math.sqrt(scale * task.loss.size))
                excess = max(outcome.objective - best.objective - rounding, 0.0)
                residual = max(stride, math.sqrt(excess / scale), best.residual)
            stuck = stride in (0, math.inf) or (best is not None and best.residual > tol)
            if residual <= tol or stuck or not self.monitor.remaining:
                return outcome._replace(residual=residual)
            self._doubt = max(1.2 * residual / stride, self._doubt)
