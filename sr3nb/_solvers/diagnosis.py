"""Why a solve may have gone wrong, in words that tell the user what to change."""

from collections.abc import Callable

import numpy as np

from .._linalg.base import factorable
from .._penalties.base import Penalty
from .._runtime.warnings import held_back, listed
from . import null
from .monitor import Monitor
from .task import Outcome, Task

# A column of A is swamped if kappa ||C_j||^2 is more than this many times ||A_j||^2.
_SWAMPED = 1e8
_DWARFED = 30  # A column whose unit is this many times below the largest enters late, or never.
_LOST_SHARE = 0.02  # A column clearly matters if it explains this share of the null deviance.
_CLEARLY = 2  # It must also gain this many times what it would cost to enter the fit.
_NEARLY_CONSTANT = 1e-8  # A column is nearly constant below this variance / mean square.
_SINGLE_PRECISION = 1e-10  # An operator whose rounding exceeds this does not compute in float64.
_AT_LAM_MAX = 1.01  # Up to this multiple of lam_max, we assume that the user intends w = 0.
_SCALE = "scale the columns alike (the estimators have standardize=True)"


def swamping_units(task: Task) -> str | None:
    """Return a message if one column's large norm makes kappa far too large for other columns."""
    system = task.system
    squared_norms = system.A.norms.squared
    weak = (squared_norms > 0) & (_SWAMPED * squared_norms < system.kappa * system.C.norms.squared)
    largest = int(squared_norms.argmax())
    if not weak.any() or squared_norms[largest] < _SWAMPED * squared_norms[weak].min():
        return None
    ratio = np.sqrt(squared_norms[largest] / squared_norms[weak].min())
    return (
        f"the units of column {largest} swamp those of {listed('column', np.flatnonzero(weak))}: "
        f"its norm is {ratio:.0e} times as large, and one kappa serves them all; {_SCALE}"
    )


def refuse_lost_columns(task: Task, fit: Callable[[], np.ndarray], R: Penalty, lam: float) -> None:
    """Raise if a sparse fit has left out a column that clearly matters, as its units are small.

    It matters if it would lower the deviance by more than `lam R` charges for it, or under a bound
    on the count, by more than the weakest column in the fit does.

    A column's unit is the size of its nonzeros, so that a rare indicator is not in small units.
    """
    loss = task.loss
    if not task.system.C.structure.identity or task.constraints or task.trim or not loss.has_rows:
        return
    squares = task.system.A.norms.squared
    units = np.sqrt(squares / np.maximum(loss.data.A.density(), 1 / loss.data.A.shape[0]))
    is_suspect = (units > 0) & (_DWARFED * units < units.max())
    if not is_suspect.any():
        return
    with held_back():
        x = fit()
    is_suspect &= ~x.any(axis=0)
    state, curvature = loss.start(x), 1.0 if loss.glm is None else loss.glm.null_curvature
    gains = (abs(state.gradient) ** 2).sum(axis=0) / curvature / np.where(squares, squares, np.inf)
    # The largest gain among d idle columns is about 2 log(2 d) times the dispersion. This is twice.
    by_chance = 8 * np.log(2 * units.size) * state.half_deviance() / loss.observations
    is_suspect &= gains > max(by_chance, _LOST_SHARE * loss.null_deviance)

    def price(j: np.intp) -> float:
        if R.count_bound is not None:
            shares = (abs(x) ** 2).sum(axis=0) * squares * curvature
            return min(shares[shares > 0], default=np.inf)
        moved = x.copy()
        moved[:, j] -= state.gradient[:, j] / curvature / squares[j]
        return 2 * lam * (R.value(moved) - R.value(x)) if lam else 0.0

    lost = np.array([j for j in np.flatnonzero(is_suspect) if gains[j] > _CLEARLY * price(j)])
    if lost.size:
        raise ValueError(
            f"the units of column {units.argmax()} swamp those of {listed('column', lost)}, which "
            f"would improve the fit but cannot enter it; {_SCALE}, or use Problem.subset"
        )


def only_smooths(task: Task, R: Penalty, lam: float, outcome: Outcome) -> str | None:
    """Return a warning if a default kappa has left w all zero, so that R has had no effect on x."""
    if task.system.C.structure.identity or outcome.w.any() or not R.limit():
        return None
    lam_max = null.lam_to_zero(task, R, task.system.C.forward(outcome.x))
    if not lam_max or lam <= _AT_LAM_MAX * lam_max:
        return None
    return (
        "w is all zero, so x is plain smoothing by kappa ||C x||^2 / 2, and the regularizer has no "
        f"effect; raise kappa from its default of {task.system.kappa:.3g}, "
        f"or take lam below {lam_max:.3g}"
    )


def _large_means(task: Task) -> str | None:
    """Name the columns whose means dwarf their spread, which makes H ill-conditioned."""
    A = task.system.A
    if A.structure.uncentred:  # An operator is centred after each product, which loses digits.
        squared_means = abs(A.structure.uncentred[1]) ** 2
        if (flat := np.flatnonzero(A.norms.squared < _NEARLY_CONSTANT * squared_means)).size:
            return f"the spread of {listed('column', flat)} is small beside its mean; centre it"
    means = A.norms.means
    if means is None or (flat := np.flatnonzero(means.shares > 1 - _NEARLY_CONSTANT)).size < 2:
        return None
    return (
        f"{listed('column', flat)} vary little beside their means, so they are nearly parallel; "
        "centre them, or use fit_intercept=True"
    )


def _single_precision(task: Task) -> str | None:
    for name, operator in ("A", task.system.A), ("C", task.system.C):
        if operator.precision > _SINGLE_PRECISION:
            return f"{name} computes in single precision; raise tol, or make its dtype float64"
    return None


def _lost_relaxation(task: Task) -> str | None:
    system = task.system
    if system.kappa * system.C.norms.squared.max() < _SWAMPED * system.A.norms.squared.max():
        return None
    return "kappa dwarfs the curvature of the loss, so lam / kappa is lost to rounding; lower kappa"


def advice(task: Task, outcome: Outcome, monitor: Monitor, method: str, tol: float) -> str:
    """Return the warning for an outcome that has not converged, with its likely causes."""
    state = f"after {monitor.n_iter} steps, with residual {outcome.residual:.1e} > tol = {tol:g}"
    if monitor.interrupted:
        return f"the callback stopped the solve {state}; let it run on, or raise tol"
    checks = (swamping_units, _large_means, _single_precision, _lost_relaxation)
    causes = ". Also, ".join(cause for check in checks if (cause := check(task)))
    if monitor.remaining:
        return (
            f"rounding stalled the solve {state}; {causes or 'raise tol, or centre and ' + _SCALE}"
        )
    other = "use method='auto'" if method != "auto" else f"centre and {_SCALE}"
    could_factor = not task.system.solver.direct and factorable(task.system.A) is not None
    factor = ", or try linear_solver='cholesky'" if could_factor else ""
    remedy = f"or mend the cause: {causes}" if causes else f"lower kappa, {other}{factor}"
    return f"the solve ended {state}; raise max_iter or tol, {remedy}"
