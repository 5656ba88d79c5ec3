"""The paper's Algorithm 1 (proximal gradient in w) and Algorithm 3 (FISTA), with step 1/kappa.

That step makes an iteration  x = H^-1 (A^H b + kappa C^H v),  w = prox(C x),  where v is the last
w, or for FISTA its extrapolation.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.compiled_loop import Loop, small_form
from .._kernels.jit import record, shared
from .._linalg.system import TIGHT, Equations
from .._losses.base import FLOOR
from .._penalties.base import Penalty
from .minimizers import new_minimizer
from .monitor import Monitor
from .task import Outcome, Task

_STATUS = np.dtype(
    [("momentum", float), ("step_size", float), ("objective", float), ("solve_steps", np.int64)]
)


@record
class Model(NamedTuple):
    H: Any
    R: Any
    correlation: np.ndarray
    size: float
    floor: float
    lam: float
    accelerated: bool
    accuracy: float


@record
class State(NamedTuple):
    x: np.ndarray
    w: np.ndarray
    v: np.ndarray
    status: Any


@shared
def iterate(model: Model, state: State, steps: int, tol: float) -> int:
    """Step until the relative size of a step meets `tol`; return the steps taken."""
    H, kappa = model.H, model.H.kappa
    x, w, v, status = state
    rhs, new = np.empty_like(x), np.empty_like(w)
    for step in range(steps):
        vectors.combine(model.correlation, kappa, H.C.adjoint(v), rhs)
        status["solve_steps"] = H.solve(rhs, x, model.accuracy, 2000 + 10 * min(x.size, 5000))[0]
        z = H.C.forward(x)
        penalty = model.R.shrink(z, model.lam / kappa, new)

        # H x = rhs gives the loss with no product by A.
        lag = vectors.distance_and_slope(v, z, z)[1]
        loss = (model.size - vectors.dot(model.correlation, x) + kappa * lag) / 2
        rest = model.lam * penalty + kappa * vectors.distance_and_slope(z, new, z)[0] / 2
        stride = kappa * vectors.distance_and_slope(new, v, z)[0]
        status["objective"] = loss + rest
        status["step_size"] = math.sqrt(stride / (abs(loss) + abs(rest) + model.floor))

        before = status["momentum"]
        if model.accelerated:
            status["momentum"] = (1 + math.sqrt(1 + 4 * before * before)) / 2
        vectors.combine(new, -1.0, w, v)
        vectors.assign(w, 1.0, new)
        vectors.add(new, (before - 1) / status["momentum"], v)
        vectors.assign(v, 1.0, new)
        if status["step_size"] <= tol:
            return step + 1
    return steps


_compilable_iterate = Loop(iterate)


def _equations(task: Task) -> Equations:
    """H, marked as direct if its inverse proves accurate without refinement."""
    equations = task.system.equations()
    if not task.system.solver.direct:
        return equations
    x = np.random.default_rng(0).standard_normal(task.correlation.shape) / np.sqrt(
        equations.scale + (equations.scale == 0)
    )
    x = x.astype(task.dtype)
    rhs = equations.product(x)
    error = equations.inverse.apply(rhs) - x
    accurate = vectors.dot(error, equations.product(error)) <= 1e-24 * vectors.dot(x, rhs)
    return equations._replace(direct=accurate)


class ProximalGradient:
    """`accuracy` is that of each solve with H."""

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        R: Penalty,
        lam: float,
        w0: np.ndarray,
        accelerated: bool,
        accuracy: float = TIGHT,
    ) -> None:
        self.task, self.monitor, self._R = task, monitor, R
        system, size = task.system, task.loss.null_deviance
        # The loop takes the loss from a subtraction, which cannot resolve less than this.
        floor = FLOOR * (size or system.kappa * vectors.dot(w0, w0)) + task.floor(1.0)
        self._parts = (
            task.bind(R),
            task.correlation,
            size,
            floor,
            float(lam),
            accelerated,
            accuracy,
        )
        self._compose()
        status = np.array([(1.0, math.inf, math.inf, 1)], _STATUS)[0]
        self.state = State(task.zeros(system.A.shape[1]), w0.copy(), w0.copy(), status)
        self._understatement = 1.0  # the true residual over the size of a step, as last measured

    def _compose(self) -> None:
        self._model = Model(_equations(self.task), *self._parts)
        self._solver = self.task.system.solver
        self._small = small_form(self._model, self.task.system.step_cost)

    @property
    def objective(self) -> float:
        return float(self.state.status["objective"])

    def _run(self, steps: int, tol: float) -> int:
        if self.task.system.solver is not self._solver:  # a factor has taken over from CG
            self._compose()
        if self._small is None:
            return iterate(self._model, self.state, steps, tol)
        return _compilable_iterate(type(self._model.H.inverse), self._small, self.state, steps, tol)

    def advance(self, tol: float) -> None:
        state, monitor, allowed = self.state, self.monitor, 1
        while monitor.remaining:
            began = time.perf_counter()
            done = self._run(allowed, float(tol))
            # The steps of CG inside are unknown, so the clock says when to return to Python.
            quick, size = time.perf_counter() - began < 0.02, float(state.status["step_size"])
            monitor.report(done, state.x, state.w, size * self._understatement)
            inner = done * int(state.status["solve_steps"])
            self.task.system.record_steps(inner, inner)
            if size <= tol:
                return
            allowed = min(2 * allowed if quick else 1 + allowed // 2, monitor.allowance(0))

    def minimize(self, tol: float) -> Outcome:
        """Short steps prove little where kappa dwarfs the curvature of the loss.

        So for convex R the residual includes the decrease that the loop in x still finds.
        """
        task, state, R, lam = self.task, self.state, self._R, self._model.lam
        optimum: Outcome | None = None
        while True:
            self.advance(tol / self._understatement)
            penalty = 0.0 if R.is_constraint else lam * R.value(task.shaped(state.w))
            outcome = task.best_x(state.w.copy(), penalty, tol)
            size = residual = max(float(state.status["step_size"]), outcome.residual)
            if R.convex and (size <= tol or optimum is not None):
                if optimum is None:
                    scout = new_minimizer(task, Monitor(task.shape, 10_000), outcome.x)
                    optimum = scout.minimize(R, lam, tol / 2)
                rounding = 1e-14 * (
                    outcome.scale + math.sqrt(outcome.scale * task.loss.null_deviance)
                )
                excess = max(outcome.objective - optimum.objective - rounding, 0.0)
                residual = max(size, math.sqrt(excess / outcome.scale), optimum.residual)
            stuck = size in (0, math.inf) or (optimum is not None and optimum.residual > tol)
            if residual <= tol or stuck or not self.monitor.remaining:
                return outcome._replace(residual=residual)
            self._understatement = max(1.2 * residual / size, self._understatement)
