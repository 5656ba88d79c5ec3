"""Drives a `Descent` to a minimum, and checks from x afresh that it is one."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._terms.base import FLOOR
from .descent import Descent
from .task import Outcome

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
        descent.state.g, descent.stiffness(), descent.fit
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
    error = abs(slope - task.system.kappa * vectors.dot(state.pull, state.w))
    if not 1e-5 * abs(slope) < error < math.inf or not slope:
        return 0.0
    return min(error / abs(slope), 1.0) * math.sqrt(abs(slope) / descent.scale)


def rounding_of(descent: Descent) -> float:
    """How far apart two computed objectives may be through rounding alone."""
    task, scale = descent.task, descent.scale
    return 4 * task.precision * (math.sqrt(task.term.size * scale) + abs(descent.objective))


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
    floor = min(_STALLED_FLOOR * descent.state.status["floor"], FLOOR * descent.task.term.size)
    return best._replace(residual=best.residual * math.sqrt(best.scale / (best.scale + floor)))


def minimize(descent: Descent, tol: float) -> Outcome:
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
