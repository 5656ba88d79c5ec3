"""The linear model from which `inference` takes its estimates and standard errors.

It is the weighted, centred least-squares problem at the refit on a support. Under another loss, the
rows have their working weights and residuals, as in a step of Fisher's scoring.
"""

from typing import Any, NamedTuple

import numpy as np

from .._linalg.dependence import on_independent_columns
from .._linalg.gram_rows import inverse_lengths
from .._operators.base import Operator
from .._operators.weighting import columns, formed
from .._solvers import refit, separated_refit
from .._solvers.task import Task
from . import criteria, subsets

Array = np.ndarray
_REFIT_TOL = 1e-7  # The estimates correct the refit's own error to first order.


class WorkingModel(NamedTuple):
    """A least-squares problem, and its fit `x` on the mask `support` of independent columns.

    Attributes
    ----------
    A, by_row : Operator
        The weighted and centred columns. The first may be compressed to fewer rows.
    residuals, score : ndarray
        The weighted residual of each row, and A^T times them.
    copies : ndarray or int
        The frequency weights: how many independent observations each row stands for.
    variance, observations, df : float
        The noise's variance, the sample size, and the residuals' degrees of freedom.
    is_variance_known : bool
        Whether the loss fixes the variance. If not, it was estimated from the residuals.
    """

    A: Operator
    by_row: Operator
    x: Array
    support: Array
    residuals: Array
    score: Array
    copies: Any
    variance: float
    observations: float
    df: float
    is_variance_known: bool


def require_suitable(task: Task) -> None:
    """Raise an error that names any feature of the task for which there is no inference."""
    subsets.require_suitable(task, "infer")
    if not (task.loss.is_quadratic or task.loss.glm.has_variance_function):
        raise ValueError(
            f"infer is not supported with {type(task.loss).__name__}; it takes least squares, and "
            "the logistic, Poisson, Gamma, Tweedie and negative binomial losses"
        )
    if task.targets > 1:
        raise ValueError("infer is not supported with several targets, or over two classes")


def _independent(task: Task, support: Array) -> Array:
    """Return the support without the columns that depend exactly on its others."""
    chosen, kept = np.flatnonzero(support), support.copy()
    if chosen.size > 1:
        A = columns(task.loss.design, chosen)
        # Only the zeros of the result are used, so any generic coefficients will do.
        combination = np.random.default_rng(0).uniform(1, 2, chosen.size)
        kept[chosen] = on_independent_columns(A, combination) != 0
    return kept


def working_model(task: Task, support: Array, robust: bool) -> WorkingModel:
    """Return the model at the refit on this mask of columns.

    A `robust` variance does not trust the loss, so its weights are the observed curvatures.
    """
    loss, data = task.loss, task.loss.data
    support = _independent(task, support)
    size, observations = int(np.count_nonzero(support)), loss.independent_rows
    df = observations - size - data.fit_intercept
    if df < 1:
        raise ValueError(
            f"the support has {size} independent columns, which leave none of the {observations:g} "
            "rows to estimate the noise; use a smaller one"
        )

    if loss.quadratic_by_row is not None:
        x = refit.warm_fit(task, support[None], task.zeros(support.size), _REFIT_TOL)
        A, (by_row, b) = loss.design, loss.quadratic_by_row
        residuals = (b - by_row.forward(x))[0]
        variance = float(np.einsum("i,i", residuals, residuals)) / df
        is_known = False
    else:
        chosen = np.flatnonzero(support)
        x, intercept = separated_refit.on_columns(
            task, chosen, task.zeros(support.size), _REFIT_TOL
        )
        u = data.A.forward(x) + intercept[:, None] + (0 if data.offset is None else data.offset)
        information = loss.glm.weigh(loss.glm.information(u, robust))[0]
        A = by_row = formed(loss.glm.predictor[0], information, data.fit_intercept)
        slopes = loss.glm.at(u).derivatives.slopes[0]
        residuals = -slopes / np.sqrt(np.where(information > 0, information, np.inf))
        variance = loss.glm.deviance_unit(u, size)
        is_known = loss.glm.dispersion(u) is None
    score = by_row.adjoint(residuals[None])[0]
    return WorkingModel(
        A,
        by_row,
        x[0],
        support,
        residuals,
        score,
        loss.copies,
        variance,
        observations,
        df,
        is_known,
    )


def completed(task: Task, model: WorkingModel, robust: bool) -> WorkingModel:
    """Return the model with the columns added that the support has missed.

    They are found by their score statistics, and twice as many may enter in each round. Under least
    squares they only inflate the noise's variance, so the extended BIC's threshold suffices. Under
    another loss even a weak one changes the working weights of its rows, so the AIC's is used.
    """
    d, threshold = model.support.size, criteria.AIC_PENALTY
    if task.loss.is_quadratic:
        threshold = criteria.one_column_penalty(d, model.observations)
    for doublings in range(d.bit_length()):
        gains = (model.score * inverse_lengths(np.sqrt(model.A.norms.squared))) ** 2
        missed = np.flatnonzero(~model.support & (gains > threshold * model.variance))
        if not missed.size:
            break
        support = model.support.copy()
        support[missed[np.argsort(-gains[missed])[: 2**doublings]]] = True
        model = working_model(task, support, robust)
    return model
