"""The paper's own methods: proximal gradient in w (Algorithm 1) and FISTA (Algorithm 3).

They need least squares, where x can be minimised out by a solve with H = A^H A + kappa C^H C. With
the step 1 / kappa, an iteration is

    x = H^-1 (A^H b + kappa C^H v),      w = prox(C x).

For proximal gradient, v is the last w. FISTA extrapolates it, with the momentum t:

    t' = (1 + sqrt(1 + 4 t^2)) / 2,      v = w + (t - 1) / t' (w - w_previous).

The function `iterate` can run in Python or be compiled by Numba, as the loop of `lbfgs` can.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._kernels import vectors
from .._kernels.compiled_loop import Loop, as_records_if_small
from .._kernels.jit import record, shared
from .._linalg.system import TIGHTEST_TOL, Equations
from .._losses.base import FLOOR
from .._penalties.base import Penalty
from .minimizers import new_minimizer
from .monitor import Monitor
from .task import Outcome, Task

# An iterative solve with H may take this many steps, and more for each unknown up to a limit. CG
# would need one for each unknown in exact arithmetic, and rounding delays it.
_CG_BASE_STEPS = 2000
_CG_STEPS_PER_UNKNOWN = 10
_CG_COUNTED_UNKNOWNS = 5000

# An inverse of H needs no refinement below this squared relative error, in the norm of H.
_DIRECT_SQUARED_ERROR = 1e-24
_BATCH_SECONDS = 0.02  # The loop returns to Python about this often, so that Ctrl-C is seen.
_OBJECTIVE_ROUNDING = 1e-14  # Relative to their scale, two objectives may differ by this.
_TIGHTENING_MARGIN = 1.2  # A tightened tolerance aims this factor beyond what seems enough.

_STATUS = np.dtype(
    [
        ("momentum", float),  # FISTA's t, which stays 1 for proximal gradient
        ("step_size", float),  # sqrt(kappa ||w - v||^2 / the objective's scale), in the last step
        ("objective", float),
        ("solve_steps", np.int64),  # the steps of the last solve with H
    ]
)


@record
class FISTAProblem(NamedTuple):
    """What stays fixed during the iterations."""

    H: Any  # the `Equations`, which also hold C and kappa
    R: Any  # a `Prox`
    correlation: np.ndarray  # A^H b
    null_deviance: float  # ||b||^2
    floor: float  # what is added to the objective's scale, which may fall to zero
    lam: float
    accelerated: bool  # whether this is FISTA
    accuracy: float  # the tolerance of each solve with H


@record
class FISTAState(NamedTuple):
    """The iterates, which change in place. v is the point from which the next step is taken."""

    x: np.ndarray
    w: np.ndarray
    v: np.ndarray
    status: Any


@shared
def iterate(problem: FISTAProblem, state: FISTAState, steps: int, tol: float) -> int:
    """Take up to `steps` steps, until the relative step size meets `tol`. Return how many."""
    H = problem.H
    kappa = H.kappa
    x, w, v, status = state
    rhs = np.empty_like(x)
    new_w = np.empty_like(w)
    max_solve_steps = _CG_BASE_STEPS + _CG_STEPS_PER_UNKNOWN * min(x.size, _CG_COUNTED_UNKNOWNS)
    for step in range(steps):
        vectors.combine(problem.correlation, kappa, H.C.adjoint(v), rhs)
        status["solve_steps"] = H.solve(rhs, x, problem.accuracy, max_solve_steps)[0]
        z = H.C.forward(x)
        penalty = problem.R.shrink(z, problem.lam / kappa, new_w)

        # H x = rhs gives the loss with no product by A:
        # ||A x - b||^2 = ||b||^2 - <A^H b, x> + kappa <v - z, z>.
        coupling = vectors.distance_and_slope(v, z, z)[1]
        loss = (problem.null_deviance - vectors.dot(problem.correlation, x) + kappa * coupling) / 2
        envelope = problem.lam * penalty + kappa * vectors.distance_and_slope(z, new_w, z)[0] / 2
        squared_step = kappa * vectors.distance_and_slope(new_w, v, z)[0]
        status["objective"] = loss + envelope
        status["step_size"] = math.sqrt(squared_step / (abs(loss) + abs(envelope) + problem.floor))

        # The momentum step, in place: v first holds new_w - w.
        t = status["momentum"]
        if problem.accelerated:
            status["momentum"] = (1 + math.sqrt(1 + 4 * t * t)) / 2
        vectors.combine(new_w, -1.0, w, v)
        vectors.assign(w, 1.0, new_w)
        vectors.add(new_w, (t - 1) / status["momentum"], v)
        vectors.assign(v, 1.0, new_w)
        if status["step_size"] <= tol:
            return step + 1
    return steps


_compilable_iterate = Loop(iterate)


def _equations(task: Task) -> Equations:
    """Return H, marked as direct if its inverse solves a random system without refinement."""
    equations = task.system.equations()
    if not task.system.solver.direct:
        return equations
    diagonal = np.where(equations.scale == 0, 1.0, equations.scale)
    x = np.random.default_rng(0).standard_normal(task.correlation.shape) / np.sqrt(diagonal)
    x = x.astype(task.dtype)
    rhs = equations.product(x)
    error = equations.inverse.apply(rhs) - x
    squared_error = vectors.dot(error, equations.product(error))
    accurate = squared_error <= _DIRECT_SQUARED_ERROR * vectors.dot(x, rhs)
    return equations._replace(direct=accurate)


class ProximalGradient:
    """One run of proximal gradient from w0, or of FISTA if it is `accelerated`.

    `accuracy` is the tolerance of each solve with H.
    """

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        R: Penalty,
        lam: float,
        w0: np.ndarray,
        accelerated: bool,
        accuracy: float = TIGHTEST_TOL,
    ) -> None:
        self.task = task
        self.monitor = monitor
        self._R = R
        system = task.system
        null_deviance = task.loss.null_deviance
        # The loop takes the loss from a subtraction, which cannot resolve less than this.
        floor = FLOOR * (null_deviance or system.kappa * vectors.dot(w0, w0)) + task.floor(1.0)
        self._set_problem(
            FISTAProblem(
                R=task.bind(R),
                correlation=task.correlation,
                H=_equations(task),
                null_deviance=null_deviance,
                floor=floor,
                lam=float(lam),
                accelerated=accelerated,
                accuracy=accuracy,
            )
        )
        status = np.array([(1.0, math.inf, math.inf, 1)], _STATUS)[0]
        self.state = FISTAState(task.zeros(system.A.shape[1]), w0.copy(), w0.copy(), status)
        self._residual_per_step = 1.0  # The true residual over the step size, as last measured.

    def _set_problem(self, problem: FISTAProblem) -> None:
        self._problem = problem
        self._solver = self.task.system.solver
        self._compilable = as_records_if_small(problem, self.task.system.step_cost)

    @property
    def objective(self) -> float:
        return float(self.state.status["objective"])

    def _run(self, steps: int, tol: float) -> int:
        if self.task.system.solver is not self._solver:  # A factorisation has taken over from CG.
            self._set_problem(self._problem._replace(H=_equations(self.task)))
        if self._compilable is None:
            return iterate(self._problem, self.state, steps, tol)
        kind = type(self._problem.H.inverse)
        return _compilable_iterate(kind, self._compilable, self.state, steps, tol)

    def advance(self, tol: float) -> None:
        """Iterate until the step size meets `tol`, or the monitor allows no more steps.

        The cost of a step depends on the CG steps within it, so the clock sizes the batches.
        """
        state, monitor = self.state, self.monitor
        batch = 1
        while monitor.remaining:
            began = time.perf_counter()
            done = self._run(batch, float(tol))
            was_quick = time.perf_counter() - began < _BATCH_SECONDS
            step_size = float(state.status["step_size"])
            monitor.report(done, state.x, state.w, step_size * self._residual_per_step)
            inner = done * int(state.status["solve_steps"])
            self.task.system.record_steps(inner, inner)
            if step_size <= tol:
                return
            batch = min(2 * batch if was_quick else 1 + batch // 2, monitor.allowance(0))

    def minimize(self, tol: float) -> Outcome:
        """Iterate until the residual meets `tol` or no progress is possible, and return the point.

        Short steps prove little where kappa dwarfs the curvature of the loss. So for a convex R,
        the residual includes the distance from the optimum that the L-BFGS loop finds. While that
        is too large, the iterations go on with a tighter tolerance on the step size.
        """
        task, state, R = self.task, self.state, self._R
        lam = self._problem.lam
        optimum: Outcome | None = None
        while True:
            self.advance(tol / self._residual_per_step)
            penalty = 0.0 if R.is_constraint else lam * R.value(task.shaped(state.w))
            outcome = task.best_x(state.w.copy(), penalty, tol)
            step_size = max(float(state.status["step_size"]), outcome.residual)
            if R.convex and step_size <= tol and optimum is None:
                reference = new_minimizer(task, Monitor(task.shape, 10_000), outcome.x)
                optimum = reference.minimize(R, lam, tol / 2)
            residual = step_size
            stuck = step_size in (0, math.inf)
            if optimum is not None:
                residual = max(step_size, self._suboptimality(outcome, optimum), optimum.residual)
                stuck = stuck or optimum.residual > tol
            if residual <= tol or stuck or not self.monitor.remaining:
                return outcome._replace(residual=residual)
            measured = _TIGHTENING_MARGIN * residual / step_size
            self._residual_per_step = max(measured, self._residual_per_step)

    def _suboptimality(self, outcome: Outcome, optimum: Outcome) -> float:
        """Return the root of the objective's relative distance from the optimum, less rounding."""
        scale = outcome.scale
        rounding = _OBJECTIVE_ROUNDING * (scale + math.sqrt(scale * self.task.loss.null_deviance))
        return math.sqrt(max(outcome.objective - optimum.objective - rounding, 0.0) / scale)
