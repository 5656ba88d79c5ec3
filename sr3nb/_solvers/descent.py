"""Takes steps of the loop in x, and keeps its preconditioner fresh.

Drives a `Descent` to a minimum, and checks from x afresh that it is one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import strips, vectors
from .._kernels.compiled_loop import small_form
from .._linalg.base import Inverse
from .._losses.base import FLOOR, LossState
from .._penalties.base import Penalty
from .._runtime import costs, limits
from . import lbfgs
from .monitor import Monitor
from .preconditioner import Preconditioner
from .task import Outcome, Task


def _memory(task: Task, size: int) -> int:
    """The steps to remember: about as many as take the time of the rest of a step."""
    system, solver = task.system, task.system.solver
    if size <= costs.FULL_MEMORY_UP_TO_UNKNOWNS and not solver.exact:
        return min(2 * size + 10, 300)
    if size > costs.SHORT_MEMORY_FROM_UNKNOWNS:
        return int(min(max((solver.A.cost + solver.apply_cost) / (10 * system.A.shape[1]), 2), 8))
    most = 20 if size < costs.LONG_MEMORY_UP_TO_UNKNOWNS else 8
    return int(min(max((system.step_cost + 1e5) / (5 * size), 2), most))


class Descent:
    """A point x that moves downhill, for one penalty and lam after another.

    It makes no claim to have arrived: `convergence.minimize` does. Constraints bring their own
    `start`, which gives the `LossState` at an x, and their own `preconditioner`.
    """

    R: Penalty
    lam: float

    def __init__(
        self,
        task: Task,
        monitor: Monitor,
        x: np.ndarray,
        start: Callable[[np.ndarray], LossState] | None = None,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.task, self.monitor, self._start = task, monitor, start or task.start
        self.preconditioner = preconditioner or Preconditioner(task)
        limits.expect_temporaries(x.nbytes)
        self.state = lbfgs.new_state(x, task.shape[0], _memory(task, x.size))
        self._inverse: Inverse | None = None
        self._bound: Penalty | None = None
        self._size_seen = 0.0
        self.move_to(x)

    # Where it stands.

    @property
    def objective(self) -> float:
        return float(self.fit.value() + self.state.status["envelope"])

    @property
    def scale(self) -> float:
        return float(lbfgs.scale(self._model, self.state))

    @property
    def residual(self) -> float:
        """The loop's own estimate."""
        return float(self.state.status["residual"])

    def envelope_curvature(self) -> np.ndarray:
        return self.R.envelope_curvature(self.state.z, self.state.w)

    def outcome(self, fit: LossState | None = None) -> Outcome:
        state, fit = self.state, fit or self.fit
        envelope, floor = state.status["envelope"], state.status["floor"]
        return Outcome.at(state.x.copy(), state.w.copy(), self.task.loss, fit, envelope, floor)

    # Changes of the point or of the function. Each must be followed by `begin` or `evaluate`.

    def move_to(self, x: np.ndarray) -> None:
        """Compute from x all that the loop only updates."""
        self.state.x[:] = x
        self.fit: Any = self._start(self.state.x)
        self.state.z[:] = self.task.system.C.forward(self.state.x)

    def shift(self, t: float, move: np.ndarray, image: np.ndarray) -> None:
        """For plain least squares: go to x + t move, given A^H A move, with no product by A."""
        self.fit.set_direction_with_product(move, image)
        self.fit.move(t)
        vectors.add(self.state.x, t, move)
        self.state.z[:] = self.task.system.C.forward(self.state.x)

    def forget(self) -> None:
        """Drop the history and the inverse, which a change of the function has outdated."""
        self.state.status["pairs"], self._inverse = 0, None

    def begin(self, R: Penalty, lam: float, tol: float) -> None:
        """Turn to this penalty and lam."""
        system, status = self.task.system, self.state.status
        if R is not self._bound:
            self._bound, self._prox = R, self.task.bind(R)
        self.R, self.lam, self._tol = R, float(lam), tol
        self.preconditioner.damping = 1.0
        self.preconditioner.is_flat = R.is_flat and self.task.dtype.kind == "f"
        # Where steps are nearly free, more of them must agree that nothing is left.
        cheap = not system.solver.exact and system.step_cost < costs.COMPILE_BELOW_COST
        status["steps"], status["least_window"] = 0, 8 if cheap else 2
        if self._inverse is None:
            self._inverse = self.preconditioner.refresh(None, self.fit)
        self.evaluate()

    def evaluate(self) -> None:
        """Set w, the gradient, the direction and the residual."""
        self._compose()
        lbfgs.evaluate(self._model, self.state)
        # The loop's updates carry the rounding of the values that they start from.
        reach = self.fit.scale() + self._size_without_data()
        self.state.status["floor"] = self.task.floor(self._tol) + FLOOR * reach
        self._choose_direction()

    def _size_without_data(self) -> float:
        """Where b sets no scale, being zero or unused, the largest that the points so far have."""
        if self.task.loss.null_deviance:
            return 0.0
        system, size = self.task.system, abs(self.objective)
        if self.task.loss.has_rows:
            squares = system.A.norms.squared + system.kappa * system.C.norms.squared
            size = vectors.weighted_squares(self.state.x, squares) or size
        self._size_seen = max(self._size_seen, size)
        return self._size_seen

    def _compose(self) -> None:
        system, convex = self.task.system, bool(self.R.convex and self.task.loss.convex)
        parts = (self.fit, system.C, self._prox, self._inverse, system.kappa, self.lam, convex)
        self._model, self._small = lbfgs.Model(*parts), ()

    def _choose_direction(self) -> None:
        status = self.state.status
        lbfgs.compute_direction(self._model, self.state)
        if status["pairs"] and not status["slope"] < 0:
            status["pairs"] = 0
            lbfgs.compute_direction(self._model, self.state)
        lbfgs.set_residual(self._model, self.state)

    # Steps.

    def refresh(self, forget: bool = False) -> None:
        """Make a new inverse for the current support; with `forget`, drop the history too."""
        preconditioner = self.preconditioner
        self._inverse = preconditioner.refresh(self.envelope_curvature(), self.fit)
        self._compose()
        knows_more = preconditioner.is_newton and preconditioner.solver.exact_when_soft
        if forget or (knows_more and self.task.is_plain) or preconditioner.outdates_history:
            self.state.status["pairs"] = 0
        if forget or preconditioner.solver.exact:
            self._choose_direction()

    def _run(self, steps: int, tol: float) -> int:
        if self._small == ():
            self._small = small_form(self._model, self.task.system.step_cost)
        if self._small is None:
            long = self.state.x.size >= 2 * costs.VECTOR_ENTRIES_PER_THREAD
            with strips.on_threads(self.task.threads if long else 1):
                return lbfgs.descend(self._model, self.state, steps, tol)
        return lbfgs.compilable_descend(type(self._inverse), self._small, self.state, steps, tol)

    def advance(self, tol: float, steps: int) -> None:
        """Take up to `steps` steps; stop early at `tol`, or when no step helps."""
        state, system, preconditioner = self.state, self.task.system, self.preconditioner
        while steps > 0 and self.monitor.remaining and self.residual > tol:
            if system.solver is not preconditioner.solver:  # a factor has taken over from CG
                self.move_to(state.x)
                self.evaluate()
                self.refresh()
            elif preconditioner.until_due(int(state.status["steps"])) <= 0:
                self.refresh()
            due = preconditioner.until_due(int(state.status["steps"]))
            allowed = min(self.monitor.allowance(system.step_cost), steps, due)
            done = self._run(allowed, float(tol))
            steps -= done
            preconditioner.count(done)
            self.monitor.report(done, state.x, state.w, self.residual)
            system.record_steps(done, int(state.status["steps"]))
            if done < allowed:
                break

    def discount_recent_steps(self) -> None:
        """They gained nothing, whatever decreases the loop credited them with."""
        status = self.state.status
        self.state.decreases[:] = 0
        status["steps"] = max(status["steps"], 2 * status["least_window"])


_STEPS_BETWEEN_CHECKS = 300
_PATIENCE = 4  # checks in a row that may show no progress before rounding is blamed
_STALLED_FLOOR = 1e5  # times the usual floor: what counts as zero once rounding has stopped a solve
_EPS = np.finfo(float).eps


class _Check(NamedTuple):
    """The residual as the loop estimates it, and with what that estimate may hide."""

    estimated: float
    verified: float


def _check(descent: Descent, x: np.ndarray) -> _Check:
    descent.move_to(x)
    descent.evaluate()
    hidden = descent.preconditioner.coordinate_decrease(
        descent.state.g, descent.envelope_curvature(), descent.fit
    )
    return _Check(descent.residual, max(descent.residual, math.sqrt(hidden / descent.scale)))


def _lost_penalty(descent: Descent, tol: float) -> float:
    """The residual that the penalty's gradient may hide, being a difference: kappa (z - prox(z)).

    Under a large kappa that difference is below the rounding of z. Its part along w should be the
    slope of lam R(s w) at s = 1, which the values of R give with no such loss.
    """
    R, state, task = descent.R, descent.state, descent.task
    rounding = _EPS * task.system.kappa * vectors.dot(state.w, state.w)
    if R.is_constraint or not descent.lam or rounding <= tol * abs(state.status["envelope"]):
        return 0.0
    w, h = task.shaped(state.w), 1e-6
    slope = descent.lam * (R.value(w) - R.value((1 - h) * w)) / h
    error = abs(slope - task.system.kappa * vectors.dot(state.prox_residual, state.w))
    if not 1e-5 * abs(slope) < error < math.inf or not slope:
        return 0.0
    return min(error / abs(slope), 1.0) * math.sqrt(abs(slope) / descent.scale)


def rounding_of(descent: Descent) -> float:
    """How far apart two computed objectives may be through rounding alone."""
    task, scale = descent.task, descent.scale
    return (
        4 * task.precision * (math.sqrt(task.loss.null_deviance * scale) + abs(descent.objective))
    )


class _Progress:
    """The lowest point so far, and the checks in a row that have gained nothing."""

    def __init__(self) -> None:
        self.best: Outcome | None = None
        self.fruitless, self._least_residual = 0, math.inf

    def note(self, descent: Descent) -> _Check:
        """Check where the descent stands. If rounding has led it uphill, take it back."""
        check, best = _check(descent, descent.state.x), self.best
        rise = -math.inf if best is None else descent.objective - best.objective
        if best is None or rise <= 1e-9 * descent.scale + rounding_of(descent):
            if not math.isfinite(descent.objective):
                raise FloatingPointError("the objective overflowed; rescale A and b")
            self.best = descent.outcome()._replace(residual=check.verified)
        else:
            check = _check(descent, best.x)
        fell = rise < -1e-13 * descent.scale - rounding_of(descent)
        self.fruitless = (
            0 if fell or check.verified < self._least_residual / 2 else self.fruitless + 1
        )
        self._least_residual = min(self._least_residual, check.verified)
        return check


def _recover(descent: Descent, check: _Check, fruitless: bool) -> None:
    """Restart the loop if it made no progress, or if its preconditioner hides the gradient."""
    preconditioner, hides = descent.preconditioner, check.verified > 10 * check.estimated
    if fruitless:
        descent.discount_recent_steps()
    if fruitless or hides:
        preconditioner.damping = max(preconditioner.damping / 100, 1e-12) if hides else 1.0
        descent.refresh(forget=True)


def _stalled(descent: Descent, best: Outcome) -> Outcome:
    """A nearly exact fit of ill-conditioned data may stall a little above the usual floor."""
    floor = min(
        _STALLED_FLOOR * descent.state.status["floor"], FLOOR * descent.task.loss.null_deviance
    )
    return best._replace(residual=best.residual * math.sqrt(best.scale / (best.scale + floor)))


def minimize_checked(descent: Descent, tol: float) -> Outcome:
    """The lowest point that a descent reaches, once it has begun; converged or not."""
    progress, loop_tol = _Progress(), tol
    while True:
        descent.advance(loop_tol, _STEPS_BETWEEN_CHECKS)
        check, best = progress.note(descent), progress.best
        assert best is not None
        if progress.fruitless > _PATIENCE:
            best = _stalled(descent, best)
        if best.residual <= tol:
            return best._replace(residual=max(best.residual, _lost_penalty(descent, tol)))
        if progress.fruitless > _PATIENCE or not descent.monitor.remaining:
            return best
        if check.estimated <= loop_tol:  # the loop would stop at once, so ask more of it
            loop_tol = check.estimated * min(0.5, tol / check.verified)
        _recover(descent, check, progress.fruitless > 0)
