"""Run the L-BFGS loop to a minimum, and check from x afresh that it is one.

The loop of `lbfgs` only updates its gradient and its objective, so rounding accumulates in them,
and its estimate of the residual is only as good as its preconditioner. A `Descent` therefore runs
the loop in batches. Between batches it refreshes the preconditioner, reports to the monitor, and
recomputes everything from x before it believes that the loop has converged.

An `Iterate` holds what outlives one objective: x, the L-BFGS history and the preconditioner. A
path or a continuation makes a new `Descent` on the same iterate for each lam.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import strips, vectors
from .._kernels.compiled_loop import as_records_if_small
from .._linalg.base import Inverse
from .._losses.base import FLOOR, LossState
from .._penalties.base import Penalty, Prox
from .._runtime import costs, limits
from . import lbfgs
from .monitor import Monitor
from .preconditioner import Preconditioner
from .task import Outcome, Task

_STEPS_BETWEEN_CHECKS = 300
_PATIENCE = 4  # After more checks in a row than this without progress, the solve has stalled.
_STALLED_FLOOR = 1e5  # A stalled solve is retested with `Task.floor` raised by up to this factor.
# The fewest steps over which the loop measures its recent decrease. Where steps are nearly free and
# the preconditioner is rough, more of them must agree that nothing is left.
_SHORT_WINDOW, _LONG_WINDOW = 2, 8
# Changes of the objective between checks, as shares of its scale: the rise that counts as going
# uphill, and the fall that counts as progress.
_UPHILL, _PROGRESS = 1e-9, 1e-13
_HIDDEN = 10  # A verified residual this many times the loop's own shows a poor preconditioner.
_EPS = np.finfo(float).eps


def _history_length(task: Task, unknowns: int) -> int:
    """Return how many steps L-BFGS remembers: as many as cost about as much as a step."""
    system, solver = task.system, task.system.solver
    if unknowns <= costs.FULL_MEMORY_UP_TO_UNKNOWNS and not solver.exact:
        return min(2 * unknowns + 10, 300)
    # A remembered step costs about 5 ns for each unknown, and 10 ns once it leaves the cache.
    if unknowns > costs.SHORT_MEMORY_FROM_UNKNOWNS:
        affordable, most = (solver.A.cost + solver.apply_cost) / (10 * system.A.shape[1]), 8
    else:
        affordable = (system.step_cost + 5 * costs.PYTHON_CALL) / (5 * unknowns)
        most = 20 if unknowns < costs.LONG_MEMORY_UP_TO_UNKNOWNS else 8
    return int(min(max(affordable, 2), most))


class Iterate:
    """A point x, with the loss there and what L-BFGS has learnt on the way.

    `evaluate_loss` gives the smooth part of the objective at an x. Constraints add their augmented
    Lagrangian to it, and bring a `preconditioner` that knows of them.
    """

    def __init__(
        self,
        task: Task,
        x: np.ndarray,
        evaluate_loss: Callable[[np.ndarray], LossState],
        preconditioner: Preconditioner,
    ) -> None:
        self.task, self.preconditioner, self._evaluate_loss = task, preconditioner, evaluate_loss
        limits.expect_temporaries(x.nbytes)
        self.state = lbfgs.new_state(x, task.shape[0], _history_length(task, x.size))
        self.inverse: Inverse | None = None
        self.largest_scale = 0.0
        self._last_prox: tuple[Penalty, Prox] | None = None
        self.move_to(x)

    def move_to(self, x: np.ndarray) -> None:
        """Go to x, and compute the loss and ``z = C x`` afresh."""
        self.state.x[:] = x
        self.loss_state: Any = self._evaluate_loss(self.state.x)
        self.state.z[:] = self.task.system.C.forward(self.state.x)

    def move_along(self, t: float, p: np.ndarray, product: np.ndarray) -> None:
        """Go to x + t p without reading A, given ``product = A^H A p``. The task must be plain."""
        self.loss_state.set_direction_with_product(p, product)
        self.loss_state.move(t)
        vectors.add(self.state.x, t, p)
        self.state.z[:] = self.task.system.C.forward(self.state.x)

    def forget_curvature(self) -> None:
        """Drop the history and the inverse, after a large change of the Hessian."""
        self.state.status["pairs"] = 0
        self.inverse = None

    def prox_of(self, R: Penalty) -> Prox:
        """Return the prox of R. The last one is kept, since a path asks for it at every lam."""
        if self._last_prox is None or self._last_prox[0] is not R:
            self._last_prox = R, self.task.bind(R)
        return self._last_prox[1]


class _Check(NamedTuple):
    """Two measures of the residual at one point.

    `estimated` is the L-BFGS loop's own. `verified` is the larger of that and the residual from
    `Preconditioner.coordinate_decrease`, which a poor preconditioner cannot make too small.
    """

    estimated: float
    verified: float


class Descent:
    """The minimisation of one objective, for R and lam, from where an iterate stands."""

    def __init__(
        self, iterate: Iterate, monitor: Monitor, R: Penalty, lam: float, tol: float
    ) -> None:
        self._iterate, self._monitor = iterate, monitor
        self._R, self._lam, self._tol = R, float(lam), tol
        self._task, self._state = iterate.task, iterate.state
        self._preconditioner = iterate.preconditioner
        self._preconditioner.damping = 1.0
        self._preconditioner.is_flat = R.is_flat and self._task.dtype.kind == "f"

        system, status = self._task.system, self._state.status
        is_cheap = not system.solver.exact and system.step_cost < costs.COMPILE_BELOW_COST
        status["steps"] = 0
        status["least_window"] = _LONG_WINDOW if is_cheap else _SHORT_WINDOW
        if iterate.inverse is None:
            iterate.inverse = self._preconditioner.refresh(None, iterate.loss_state)
        self._evaluate()

    @property
    def objective(self) -> float:
        return float(self._iterate.loss_state.value() + self._state.status["envelope"])

    @property
    def scale(self) -> float:
        """The size of the objective, against which a decrease is measured."""
        return float(lbfgs.scale(self._model, self._state))

    @property
    def _residual(self) -> float:
        return float(self._state.status["residual"])

    def outcome(self, loss_state: LossState) -> Outcome:
        """Return a copy of the current point, with the loss and gradient of `loss_state`."""
        x, w, status = self._state.x.copy(), self._state.w.copy(), self._state.status
        return Outcome.at(x, w, self._task.loss, loss_state, status["envelope"], status["floor"])

    # Setting up the loop.

    def _assemble(self) -> lbfgs.Objective:
        iterate, system, R = self._iterate, self._task.system, self._R
        convex = bool(R.convex and self._task.loss.convex)
        parts = iterate.loss_state, system.C, iterate.prox_of(R), iterate.inverse
        return lbfgs.Objective(*parts, system.kappa, self._lam, convex)

    def _evaluate(self) -> None:
        """Set w, the gradient, the next direction and the residual from the iterate."""
        self._model = self._assemble()
        lbfgs.evaluate(self._model, self._state)
        # The loop's updates carry the rounding of the values that they start from.
        initial = self._iterate.loss_state.scale() + self._scale_without_data()
        self._state.status["floor"] = self._task.floor(self._tol) + FLOOR * initial
        self._choose_direction()

    def _scale_without_data(self) -> float:
        """Return the largest scale of the iterates so far if the null deviance is 0, else 0."""
        task, iterate = self._task, self._iterate
        if task.loss.null_deviance:
            return 0.0
        scale = abs(self.objective)
        if task.loss.has_rows:
            system = task.system
            diagonal = system.A.norms.squared + system.kappa * system.C.norms.squared
            scale = vectors.weighted_squares(self._state.x, diagonal) or scale
        iterate.largest_scale = max(iterate.largest_scale, scale)
        return iterate.largest_scale

    def _choose_direction(self) -> None:
        status = self._state.status
        lbfgs.compute_direction(self._model, self._state)
        if status["pairs"] and not status["slope"] < 0:  # The history no longer gives descent.
            status["pairs"] = 0
            lbfgs.compute_direction(self._model, self._state)
        lbfgs.set_residual(self._model, self._state)

    def _envelope_curvature(self) -> np.ndarray:
        return self._R.envelope_curvature(self._state.z, self._state.w)

    def _refresh_preconditioner(self, clear_history: bool = False) -> None:
        """Make a new inverse for the current support of w."""
        iterate, preconditioner = self._iterate, self._preconditioner
        iterate.inverse = preconditioner.refresh(self._envelope_curvature(), iterate.loss_state)
        self._model = self._assemble()
        # An inverse of the true Hessian knows more than the history does.
        is_hessian = preconditioner.is_newton and preconditioner.solver.exact_at_low_curvature
        if clear_history or (is_hessian and self._task.is_plain) or preconditioner.outdates_history:
            self._state.status["pairs"] = 0
        if clear_history or preconditioner.solver.exact:
            self._choose_direction()

    # Taking steps.

    def advance(self, tol: float, steps: int) -> None:
        """Take up to `steps` steps, until the loop's own residual meets `tol` or no step helps."""
        state, system, monitor = self._state, self._task.system, self._monitor
        preconditioner = self._preconditioner
        is_long = state.x.size >= 2 * costs.VECTOR_ENTRIES_PER_THREAD
        while steps > 0 and monitor.remaining and self._residual > tol:
            if system.solver is not preconditioner.solver:  # A factor has taken over from CG.
                self._iterate.move_to(state.x)
                self._evaluate()
                self._refresh_preconditioner()
            elif preconditioner.until_due(int(state.status["steps"])) <= 0:
                self._refresh_preconditioner()
            until_refresh = preconditioner.until_due(int(state.status["steps"]))
            allowed = min(monitor.allowance(system.step_cost), steps, until_refresh)

            if (records := as_records_if_small(self._model, system.step_cost)) is not None:
                kind = type(self._iterate.inverse)
                taken = lbfgs.compilable_descend(kind, records, state, allowed, float(tol))
            else:
                with strips.on_threads(self._task.threads if is_long else 1):
                    taken = lbfgs.descend(self._model, state, allowed, float(tol))

            steps -= taken
            preconditioner.count(taken)
            monitor.report(taken, state.x, state.w, self._residual)
            system.record_steps(taken, int(state.status["steps"]))
            if taken < allowed:
                break

    def converge(self) -> Outcome:
        """Step until a check confirms the tolerance, the steps run out, or rounding stalls them.

        Return the lowest point that was checked. Its residual tells whether it has converged.
        """
        tol = loop_tol = self._tol
        best: Outcome | None = None
        least_residual = math.inf
        fruitless = 0  # The checks in a row that have gained nothing.
        while True:
            self.advance(loop_tol, _STEPS_BETWEEN_CHECKS)
            check = self._check(self._state.x)
            rise = -math.inf if best is None else self.objective - best.objective
            if best is None or rise <= _UPHILL * self.scale + self._rounding():
                if not math.isfinite(self.objective):
                    raise FloatingPointError("the objective overflowed; rescale A and b")
                best = self.outcome(self._iterate.loss_state)._replace(residual=check.verified)
            else:  # Rounding has led the loop uphill, so go back.
                check = self._check(best.x)

            has_fallen = rise < -_PROGRESS * self.scale - self._rounding()
            fruitless = 0 if has_fallen or check.verified < least_residual / 2 else fruitless + 1
            least_residual = min(least_residual, check.verified)
            if fruitless > _PATIENCE:
                best = self._with_higher_floor(best)
            if best.residual <= tol:
                return best._replace(residual=max(best.residual, self._unresolved_penalty()))
            if fruitless > _PATIENCE or not self._monitor.remaining:
                return best

            if check.estimated <= loop_tol:  # The loop would stop at once, so ask more of it.
                loop_tol = check.estimated * min(0.5, tol / check.verified)
            self._recover(check, fruitless > 0)

    # Checking.

    def _check(self, x: np.ndarray) -> _Check:
        """Go to x, and measure the residual there from values that are computed afresh."""
        self._iterate.move_to(x)
        self._evaluate()
        hidden = self._preconditioner.coordinate_decrease(
            self._state.g, self._envelope_curvature(), self._iterate.loss_state
        )
        return _Check(self._residual, max(self._residual, math.sqrt(hidden / self.scale)))

    def _rounding(self) -> float:
        """Return how far apart two computed objectives may be through rounding alone."""
        cross_term = math.sqrt(self._task.loss.null_deviance * self.scale)
        return 4 * self._task.precision * (cross_term + abs(self.objective))

    def _recover(self, check: _Check, is_stuck: bool) -> None:
        """Restart the loop if it has made no progress, or if it underestimates the residual."""
        preconditioner, status = self._preconditioner, self._state.status
        if is_stuck:  # The recent steps gained nothing, whatever the loop credited them with.
            self._state.decreases[:] = 0
            status["steps"] = max(status["steps"], 2 * status["least_window"])
        if check.verified > _HIDDEN * check.estimated:
            preconditioner.damping = max(preconditioner.damping / 100, 1e-12)
        elif is_stuck:
            preconditioner.damping = 1.0
        else:
            return
        self._refresh_preconditioner(clear_history=True)

    def _with_higher_floor(self, best: Outcome) -> Outcome:
        """Remeasure the residual of a stalled solve against a higher floor.

        A nearly exact fit of ill-conditioned data may stall just short of the tolerance.
        """
        highest = FLOOR * self._task.loss.null_deviance
        floor = min(_STALLED_FLOOR * self._state.status["floor"], highest)
        return best._replace(residual=best.residual * math.sqrt(best.scale / (best.scale + floor)))

    def _unresolved_penalty(self) -> float:
        """Return the residual that rounding may hide in the envelope's gradient.

        That gradient is the difference ``kappa (z - prox(z))``, which under a huge kappa is below
        the rounding of z. Its product with w should equal the slope of ``lam R(s w)`` at s = 1,
        which a finite difference of R gives with no such cancellation. So the two are compared.
        """
        R, state, kappa = self._R, self._state, self._task.system.kappa
        rounding = _EPS * kappa * vectors.dot(state.w, state.w)
        if (
            R.is_constraint
            or not self._lam
            or rounding <= self._tol * abs(state.status["envelope"])
        ):
            return 0.0
        w, h = self._task.shaped(state.w), 1e-6
        slope = self._lam * (R.value(w) - R.value((1 - h) * w)) / h
        error = abs(slope - kappa * vectors.dot(state.prox_residual, state.w))
        if not slope or not 10 * h * abs(slope) < error < math.inf:
            return 0.0
        return min(error / abs(slope), 1.0) * math.sqrt(abs(slope) / self.scale)
