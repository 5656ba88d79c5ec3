"""Refits whose probabilities stay sound where the chosen columns separate the classes.

A faint guard keeps such a fit finite. It is then scaled down, which changes no predicted class.
Each function returns the coefficients and the intercept, with one row a target.
"""

from dataclasses import replace

import numpy as np

from .._layout import to_rows
from .._penalties.base import Penalty
from .._penalties.entrywise import ONE_NORM
from . import newton
from . import refit as plain
from .task import Task

Array = np.ndarray


def refit(task: Task, R: Penalty, x: Array, w: Array) -> tuple[Array, Array]:
    allowed = R.refit_set(task.shape)
    if task.term.linked is None or allowed is None or allowed.radius < np.inf:
        return (fit := plain.refit(task, R, x, w)), task.term.intercept(fit)
    term = task.term.linked.guarded()
    start = w if task.system.C.structure.identity else x
    fit = plain.refit(replace(task, term=term), R, start, w)
    factors = term.tempering(term.fitted(fit), np.count_nonzero(w, axis=1))
    if (factors < 1).any():
        z = task.system.C.forward(factors[:, None] * fit) * (w != 0)
        inside = not allowed.bounds or (z == np.clip(z, *map(to_rows, allowed.bounds))).all()
        if not (inside and R.admits(task.shaped(z))):
            factors = np.ones(len(fit))
    return factors[:, None] * fit, factors * term.intercept(fit)


def on_columns(task: Task, chosen: Array, start: Array) -> tuple[Array, Array]:
    """Every target's fit on these columns."""
    w = np.zeros_like(start)
    w[:, chosen] = np.where(start[:, chosen], start[:, chosen], 1e-300)
    return refit(task, ONE_NORM, w, w)


def rough_refit(
    design: newton.Design, free: Array, start: Array, tol: float
) -> tuple[Array, Array, Array]:
    """The same by a few Newton steps, for a search. First comes the model that starts the next."""
    found, chosen = newton.refit(design, design.guarded, free, start, tol)
    model = np.zeros_like(start)
    model[:, chosen] = found.model
    factors = design.term.tempering(found.last_predictions, free.sum(axis=1))
    return model, factors[:, None] * model[:, : design.width], factors * design.intercept(model)
