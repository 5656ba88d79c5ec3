"""Refits whose predictions stay sound where the likelihood has no maximum.

That is so where the columns separate the classes, or where one of them marks rows of a single
class, or rows with no counts. A faint guard keeps the fit finite, and those effects are then scaled
down, as Firth's correction would do. The fits return coefficients and intercepts, a row a target.
"""

from dataclasses import replace

import numpy as np

from .._losses.glm import GLMLoss
from .._operators.columns import Columns
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from .._runtime.layout import to_rows
from . import prox_newton
from .refit import refit as plain_refit
from .task import Task

Array = np.ndarray
_FLAT = 1e-3  # of a column's curvature at x = 0; with less, its rows are all but certain


def _less_certain(loss: GLMLoss, A: Columns, model: Array, u: Array) -> Array:
    """The model, with the effects scaled down that are huge and yet have no evidence."""
    data, bends = loss.data, loss.at(u).pointwise.curvatures

    def information(weights: Array) -> tuple[Array, Array]:
        sums = A.adjoint(weights) * data.fit_intercept
        means = sums / (weights.sum(axis=1, keepdims=True) + 1e-300)
        return np.maximum(A.gram_diagonal(weights) - sums * means, 1e-300), means

    (known, means), each = information(bends), data.total_weight / data.observations
    usual = information(data.all_weights[None])[0] * loss.null_curvature
    runaway = (known < _FLAT * usual) & (model**2 * known < each) & (model**2 * usual > each)
    runaway[:, A.count - data.fit_intercept :] = False
    if not runaway.any():
        return model
    from scipy.optimize import minimize_scalar

    step = -model * runaway
    if data.fit_intercept:  # so that the rows that are in doubt stay as they are
        step[:, -1] = -(step * means).sum(axis=1)
    du = A.forward(step)

    def penalised(share: float) -> float:
        pointwise, value = loss.at(u + share * du)
        return value / each - np.log(information(pointwise.curvatures)[0][runaway]).sum() / 2

    best = minimize_scalar(penalised, bounds=(0, 1), method="bounded", options={"xatol": 1e-7})
    return model + best.x * step


def _tempered(loss: GLMLoss, A: Columns, model: Array, u: Array) -> Array:
    """`model` is on the columns A, and laid out as in `newton.Design`."""
    # No row has come near certainty unless the predictions have a wide range.
    if np.ptp(u) < -np.log(_FLAT) / 2 or loss.dispersion(u) is not None:
        return model
    data, width = loss.data, A.count - loss.data.fit_intercept
    factors = loss.calibration_factor(u, np.count_nonzero(model[:, :width], axis=1))[:, None]
    if (factors == 1).all():
        return _less_certain(loss, A, model, u)
    model = factors * model
    if data.offset is not None and data.fit_intercept:  # its level is scaled with the intercept
        model[:, -1:] += (factors - 1) * np.average(data.offset, 1, data.weights, keepdims=True)
    return model


def refit(task: Task, R: Penalty, x: Array, w: Array) -> tuple[Array, Array]:
    """For a stored A."""
    allowed, loss, C = R.refit_set(task.shape), task.loss.glm, task.system.C
    if loss is None or allowed is None or allowed.radius < np.inf:
        return (fit := plain_refit(task, R, x, w)), task.loss.intercept(fit)
    regularized = loss.regularized()
    fit = plain_refit(replace(task, loss=regularized), R, w if C.structure.identity else x, w)
    intercept, used = regularized.intercept(fit), np.flatnonzero(fit.any(axis=0))
    if not used.size:
        return fit, intercept
    design, u = prox_newton.Design(loss, used), regularized.fitted(fit)
    model = design.model(fit[:, used], u)
    if (sound := _tempered(loss, design.columns, model, u)) is model:
        return fit, intercept
    other = np.zeros_like(fit)
    other[:, used] = sound[:, : used.size]
    z = C.forward(other)
    keeps_zeros = abs(z[w == 0]).max(initial=0) <= 1e-9 * abs(z).max()
    z = z * (w != 0)
    inside = not allowed.bounds or (z == np.clip(z, *map(to_rows, allowed.bounds))).all()
    if keeps_zeros and inside and R.admits(task.shaped(z)):
        return other, design.intercept(sound)
    return fit, intercept


def on_columns(task: Task, chosen: Array, start: Array) -> tuple[Array, Array]:
    """Every target's fit on these columns."""
    w = np.zeros_like(start)
    w[:, chosen] = np.where(start[:, chosen], start[:, chosen], 1e-300)  # w marks the support too
    return refit(task, ONE_NORM, w, w)


def rough_refit(
    design: prox_newton.Design, free: Array, start: Array, tol: float
) -> tuple[Array, Array, Array]:
    """The same by a few Newton steps, for a search. First comes the model that starts the next."""
    found, chosen = prox_newton.on_support(design, design.regularized, free, start, tol)
    model, sound = np.zeros_like(start), np.zeros_like(start)
    model[:, chosen] = found.model
    sound[:, chosen] = _tempered(design.loss, found.columns, found.model, found.last_predictions)
    return model, sound[:, : design.width], design.intercept(sound)
