"""Refits of a GLM loss that stay finite and calibrated where the likelihood has no maximum.

That happens under complete separation, where the columns separate the classes; and under
quasi-complete separation, where a column marks rows of a single class or rows with no counts.

The refit minimizes `GLMLoss.regularized`, whose minimum is finite, and is then corrected by Firth's
(1993) penalized likelihood. A fit that separates completely is scaled down as a whole. Otherwise,
labels on a few columns get Firth's fit itself. In any other case, the single effects that would
have diverged are scaled down.
Coefficients have a row for each target, and a `model` is laid out as in `prox_newton`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._losses.glm import GLMLoss
from .._operators.columns import Columns, Products
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._runtime.layout import to_rows
from . import prox_newton
from .firth import FirthLoss
from .refit import TOL, is_on_columns, on_support
from .task import Task

Array = np.ndarray
# A coefficient's Fisher information has collapsed if it is below this share of its value at x = 0.
# The fit then predicts the rows of that column almost with certainty.
_COLLAPSED_SHARE = 1e-3
# A row's curvature falls about as exp(-|u|). So the information collapses only for |u| near minus
# the log of that share. A fit whose predictions u span less than half of that needs no correction.
_MIN_RANGE = -np.log(_COLLAPSED_SHARE) / 2
_FIRTH_UP_TO_PRODUCTS = 3e7  # Forming the information then takes about a millisecond.
_ROUGH_TOL = 1e-4  # A refit to a looser tolerance is a rough one.
_SHARE_TOL = 1e-7  # on the share that is taken off the diverging effects
_ZERO_RTOL = 1e-9  # of the largest entry of C x; a smaller entry counts as zero
_TINY = 1e-300  # in place of zero, in a divisor or a logarithm


def _information(A: Products, curvatures: Array, fit_intercept: bool) -> tuple[Array, Array]:
    """Return each coefficient's Fisher information, with the intercept profiled out.

    That is ``sum_i h_i (A_ij - mean_j)^2`` for the rows' curvatures h. Also return those means,
    which are weighted by h, and are zero without an intercept.
    """
    sums = A.adjoint(curvatures) * fit_intercept
    means = sums / (curvatures.sum(axis=1, keepdims=True) + _TINY)
    return np.maximum(A.gram_diagonal(curvatures) - sums * means, _TINY), means


def _shrink_diverging(loss: GLMLoss, A: Products, model: Array, u: Array) -> Array | None:
    """Return the model with its diverging effects scaled down, or None if it has none.

    An effect diverges if its information has collapsed, so that its Wald statistic is below 1,
    though it would be above 1 with the information at x = 0.
    """
    data = loss.data
    unit = loss.deviance_unit(u, 0)  # The loss over this is a negative log-likelihood.
    information, means = _information(A, loss.at(u).derivatives.curvatures, data.fit_intercept)
    at_null = _information(A, data.all_weights[None], data.fit_intercept)[0] * loss.null_curvature
    has_collapsed = information < _COLLAPSED_SHARE * at_null
    diverging = has_collapsed & (model**2 * information < unit) & (model**2 * at_null > unit)
    if data.fit_intercept:
        diverging[:, -1] = False
    if not diverging.any():
        return None
    from scipy.optimize import minimize_scalar

    step = -model * diverging
    if data.fit_intercept:  # Keep the curvature-weighted mean of the predictions unchanged.
        step[:, -1] = -(step * means).sum(axis=1)
    du = A.forward(step)

    def firth_objective(share: float) -> float:
        """Return -log(likelihood) - log det(information) / 2, by the information's diagonal."""
        point = loss.at(u + share * du)
        diagonal = _information(A, point.derivatives.curvatures, data.fit_intercept)[0]
        return point.value / unit - np.log(diagonal[diverging]).sum() / 2

    options = {"xatol": _SHARE_TOL}
    best = minimize_scalar(firth_objective, bounds=(0, 1), method="bounded", options=options)
    return model + best.x * step


def _suits_firth(loss: GLMLoss, A: Products, model: Array, tol: float) -> bool:
    """Tell whether the loss is of labels, and their information is cheap to form many times.

    A search makes hundreds of rough refits, for which it is too dear with more than two classes.
    """
    if loss.has_classes and tol > _ROUGH_TOL:
        return False
    work = loss.data.A.shape[0] * int(np.count_nonzero(model)) ** 2
    return loss.takes_labels and isinstance(A, Columns) and work <= _FIRTH_UP_TO_PRODUCTS


def _by_firth(
    loss: GLMLoss, A: Any, model: Array, u: Array, unseparated: Array, tol: float
) -> Array | None:
    """Refit by Firth's method the targets in which some row's predictor u has a huge variance.

    Only those that are `unseparated` are considered. If none is refitted, return None.
    """
    free = (model != 0) & unseparated[:, None]
    if loss.data.fit_intercept:
        free[unseparated, -1] = True
    unit = loss.deviance_unit(u, 0)
    objective = FirthLoss(loss, A, free, unit)
    variances, at_null = objective.variances(loss.at(u)), objective.variances(loss.null[1])
    is_unknown = (variances > np.maximum(at_null / _COLLAPSED_SHARE, 1)) & (
        loss.data.all_weights > 0
    )
    if not is_unknown.any():
        return None
    if not loss.has_classes:
        free &= is_unknown.any(axis=1, keepdims=True)
    return FirthLoss(loss, A, free, unit).minimizer(np.where(free, 0, model), tol)


def _calibrated(loss: GLMLoss, A: Products, model: Array, u: Array, tol: float) -> Array | None:
    """Return a model on the columns A corrected for separation, or None if it needs no change."""
    if np.ptp(u) < _MIN_RANGE or loss.dispersion(u) is not None:
        return None
    data = loss.data
    coefficients = model[:, :-1] if data.fit_intercept else model
    factors = loss.calibration_factor(u, np.count_nonzero(coefficients, axis=1))[:, None]
    unseparated = factors[:, 0] == 1  # These targets are not completely separated.
    corrected = None
    if _suits_firth(loss, A, model, tol) and unseparated.any():
        corrected = _by_firth(loss, A, model, u, unseparated, tol)
    elif unseparated.all():
        corrected = _shrink_diverging(loss, A, model, u)
    if unseparated.all():
        return corrected
    model = factors * (model if corrected is None else corrected)
    if data.offset is not None and data.fit_intercept:  # Scale the offset's mean as well.
        model[:, -1:] += (factors - 1) * np.average(data.offset, 1, data.weights, keepdims=True)
    return model


def _is_allowed(task: Task, R: Penalty, x: Array, support: Array) -> bool:
    """Tell whether C x is zero off the support, and within R's bounds and set."""
    z = task.system.C.forward(x)
    if not abs(z[~support]).max(initial=0) <= _ZERO_RTOL * abs(z).max():
        return False
    z = z * support
    allowed = R.refit_set(task.shape)
    if allowed and allowed.bounds and (z != np.clip(z, *map(to_rows, allowed.bounds))).any():
        return False
    return R.admits(task.shaped(z))


def _calibrated_refit(
    task: Task, R: Penalty, start: Array, support: Array, tol: float = TOL
) -> tuple[Array, Array]:
    """Refit the regularized loss, and correct it for separation if the result is still allowed."""
    loss = task.loss.glm
    assert loss is not None
    regularized = loss.regularized()
    used = np.flatnonzero(support.any(axis=0))
    if loss.has_classes and loss.data.A.stored and is_on_columns(task, R) and used.size:
        # Newton's Hessian couples the classes, which the L-BFGS loop would take long to learn.
        design, start = prox_newton.GLMDesign(loss, used), start * support
        model = design.model(start[:, used], loss.fitted(start))
        model, calibrated, intercept = rough_refit(design, support[:, used], model, tol)
        start[:, used] = calibrated
        if (calibrated != model[:, : used.size]).any():
            return start, intercept - intercept.mean()  # A refit on columns has no bounds to break.
        # Nothing needed correcting, so Newton's answer is a start for the exact refit.
    fit = on_support(replace(task, loss=regularized), R, start, support, tol)
    used = np.flatnonzero(fit.any(axis=0))
    if used.size:
        design = prox_newton.GLMDesign(loss, used)
        u = regularized.fitted(fit)
        scaled = _calibrated(loss, design.columns, design.model(fit[:, used], u), u, tol)
        if scaled is not None:
            calibrated = np.zeros_like(fit)
            calibrated[:, used] = scaled[:, : used.size]
            if _is_allowed(task, R, calibrated, support):
                return calibrated, design.intercept(scaled)
    return fit, regularized.intercept(fit)


def refit(task: Task, R: Penalty, x: Array, w: Array, tol: float = TOL) -> tuple[Array, Array]:
    """Return the coefficients and intercepts of the refit on the support of w."""
    allowed = R.refit_set(task.shape)
    if task.loss.glm is None or allowed is None or allowed.radius < np.inf:  # Nothing can diverge.
        fit = on_support(task, R, x, w != 0)
        return fit, task.loss.intercept(fit)
    start = w if task.system.C.structure.identity else x
    return _calibrated_refit(task, R, start, w != 0, tol)


def on_columns(task: Task, chosen: Array, start: Array, tol: float = TOL) -> tuple[Array, Array]:
    """Return every target's coefficients and intercept on the `chosen` columns, with C = I."""
    support = np.zeros(start.shape, bool)
    support[:, chosen] = True
    return _calibrated_refit(task, ONE_NORM, np.where(support, start, 0), support, tol)


def rough_refit(
    design: prox_newton.GLMDesign, free: Array, start: Array, tol: float
) -> tuple[Array, Array, Array]:
    """Refit the `free` coefficients by a few Newton steps, for a search.

    Return the model before calibration, which is the best start for the next refit; and then the
    calibrated coefficients and intercepts.
    """
    newton, chosen = prox_newton.on_support(design, design.regularized, free, start, tol)
    model = np.zeros_like(start)
    model[:, chosen] = newton.model
    calibrated = model.copy()
    corrected = _calibrated(design.loss, newton.columns, newton.model, newton.last_predictions, tol)
    if corrected is not None:
        calibrated[:, chosen] = corrected
    return model, calibrated[:, : design.width], design.intercept(calibrated)
