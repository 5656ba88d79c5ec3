"""The linear model from which `gaussian` takes its estimates.

It is the weighted, centred least-squares problem at the refit on a support. Under another loss, the
rows have their working weights and residuals, as in a step of Fisher's scoring.
"""

from typing import NamedTuple

import numpy as np

from ..._linalg.dependence import on_independent_columns
from ..._losses.squares import SquaresLoss
from ..._operators.base import Operator
from ..._operators.weighting import columns, formed
from ..._solvers import refit, separated_refit
from ..._solvers.task import Task
from .variances import Noise

Array = np.ndarray
_REFIT_TOL = 1e-7  # The estimates correct the refit's own error to first order.


class WorkingModel(NamedTuple):
    """A least-squares problem, and its fit `x` on the mask `support` of independent columns.

    Attributes
    ----------
    A, by_row : Operator
        The weighted and centred columns. The first may be compressed to fewer rows.
    residuals : ndarray
        The weighted residual of each row.
    """

    A: Operator
    by_row: Operator
    x: Array
    support: Array
    residuals: Array
    noise: Noise


def _independent(task: Task, support: Array) -> Array:
    """Return the support without the columns that depend exactly on its others."""
    chosen, kept = np.flatnonzero(support), support.copy()
    if chosen.size > 1:
        A = columns(task.loss.design, chosen)
        # Only the zeros of the result are used, so any generic coefficients will do.
        combination = np.random.default_rng(0).uniform(1, 2, chosen.size)
        kept[chosen] = on_independent_columns(A, combination) != 0
    return kept


def working_model(task: Task, support: Array, observed: bool) -> WorkingModel:
    """Return the model at the refit on this mask, with the `observed` or expected curvatures."""
    loss, data = task.loss.glm or SquaresLoss.of(task.loss), task.loss.data
    support = _independent(task, support)
    rank, rows = np.count_nonzero(support) + data.fit_intercept, np.count_nonzero(data.all_weights)
    if rows <= rank:
        raise ValueError(
            f"the support has {np.count_nonzero(support)} independent columns, which leave none of "
            f"the {rows} rows to estimate the noise; use a smaller one"
        )

    start = task.zeros(support.size)
    if task.loss.quadratic_by_row is not None:
        x = refit.warm_fit(task, support[None], start, _REFIT_TOL)
        u, information = loss.fitted(x), data.all_weights
        A, by_row = task.loss.design, task.loss.quadratic_by_row.A
    else:
        x, intercept = separated_refit.on_columns(task, np.flatnonzero(support), start, _REFIT_TOL)
        u = data.A.forward(x) + intercept[:, None] + (0 if data.offset is None else data.offset)
        information = loss.information(u, observed)[0] * data.all_weights
        A = by_row = formed(loss.predictor[0], information, data.fit_intercept)
    slopes = loss.at(u).derivatives.slopes[0]
    residuals = -slopes / np.sqrt(np.where(information > 0, information, np.inf))
    noise = Noise.of(loss, u, int(rows), int(rank), rank / rows)
    return WorkingModel(A, by_row, x[0], support, residuals, noise)
