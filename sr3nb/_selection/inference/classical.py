"""The maximum-likelihood fit of all the columns, with nothing shrunk.

A column may separate some rows, as a level with no events does. Its estimate then grows by about
as much in every step, and the weights of those rows vanish, so the other columns are fitted to the
rest. Such a column is `diverging`, and can have only a `one_sided` interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._losses.glm import GLMLoss
from ..._losses.squares import SquaresLoss
from ..._runtime.warnings import warn
from .partialling import Basis, Design, Regression
from .variances import Effects, Noise

Array = np.ndarray

NO_ESTIMATE = (
    "the columns predict every response with certainty, so no effect has an estimate; drop any "
    "column that gives the answer away, or use fewer"
)
_MOST_STEPS, _MOST_HALVINGS = 100, 40
_CONVERGED = 1e-11  # The steps end when they promise less than this share of the null deviance.
_STILL_MOVING = 0.1  # A predictor that the last step would change by more is diverging.
_LEAST_WEIGHT = 1e-14  # A row's working weight is at least this share of its weight at x = 0.
_ROWS_PER_PARAMETER = 20  # With fewer, the logistic estimates are corrected for their bias.


class FullFit(NamedTuple):
    """A fit with the linear predictor u, and the coefficients x of the explicit columns.

    `effects` takes indices among those columns.
    """

    x: Array
    u: Array
    basis: Basis
    is_diverging: Array
    noise: Noise
    effects: Callable[[Array], Effects]


class Step(NamedTuple):
    """Newton's step in x and in u, and the decrease of the deviance that it promises."""

    dx: Array
    du: Array
    decrease: float


def newton(
    loss: GLMLoss, width: int, step_at: Callable[[Array], Step]
) -> tuple[Array, Array, Step]:
    """Minimize the loss from x = 0. Return x, u, and the step at them, which is negligible."""
    x, u = np.zeros(width), loss.null[1].u
    for _ in range(_MOST_STEPS):
        step, value = step_at(u), loss.at(u).value
        if step.decrease <= _CONVERGED * loss.null_deviance:
            return x, u, step
        lengths = 0.5 ** np.arange(_MOST_HALVINGS)
        t = next((t for t in lengths if loss.at(u + t * step.du).value < value), 0.0)
        if not t:
            break
        x, u = x + t * step.dx, u + t * step.du
    warn("the standard errors are inexact, since the fit of all the columns did not converge")
    return x, u, step_at(u)


def are_diverging(explicit: Array, last: Step) -> Array:
    """Return the mask of the columns whose coefficients still move when the loss has settled."""
    return abs(last.dx) * np.ptp(explicit, axis=1) > _STILL_MOVING


class _Scoring:
    """Newton's steps as weighted regressions. The attributes describe the latest."""

    def __init__(self, loss: GLMLoss, design: Design, observed: bool) -> None:
        self._loss, self._design, self._observed = loss, design, observed

    def __call__(self, u: Array) -> Step:
        loss = self._loss
        information = loss.information(u, self._observed)[0]
        self.is_lost = information <= _LEAST_WEIGHT * loss.null_curvature
        information = np.maximum(information, _LEAST_WEIGHT * loss.null_curvature)
        weights = information * loss.data.all_weights
        self.inverse_root = 1 / np.sqrt(np.where(weights > 0, weights, np.inf))
        residuals = -loss.at(u).derivatives.slopes[0] * self.inverse_root
        self.regression = Regression(self._design, weights, residuals)
        fitted = self.regression.fitted
        self.residuals = residuals - fitted
        return Step(
            self.regression.coefficients, fitted * self.inverse_root, float(np.sum(fitted**2))
        )


def fit(loss: GLMLoss, design: Design, n_absorbed: int, robust: bool | None) -> FullFit:
    """Return the fit of a sum over the rows. `n_absorbed` is the rank of the absorbed columns."""
    scoring, width = _Scoring(loss, design, observed=robust is not False), len(design.explicit)
    is_used, is_diverging = loss.data.all_weights > 0, np.zeros(width, bool)
    if isinstance(loss, SquaresLoss):  # One step is exact.
        u = loss.null[1].u
        last, x = scoring(u), np.zeros(width)
    else:
        x, u, last = newton(loss, width, scoring)
        is_used &= ~scoring.is_lost & (abs(last.du) < _STILL_MOVING)
        is_diverging = are_diverging(design.explicit, last)
    x, u, regression = x + last.dx, u + last.du, scoring.regression
    if not is_used.any():
        raise ValueError(NO_ESTIMATE)
    leverages = regression.leverages() * is_used
    rows = int(is_used.sum())
    rank = regression.basis.kept.size - int(is_diverging.sum()) + design.has_intercept + n_absorbed
    if n_absorbed and rows < np.count_nonzero(loss.data.all_weights):
        rank = round(leverages.sum())  # The absorbed levels that diverge have used no row.
    noise = Noise.of(loss, u, rows, rank, leverages)

    # Log odds ratios are too far from zero by a share of about rank / rows. One step of Firth's
    # adjusted score removes that.
    pull = np.zeros(is_used.size)
    if loss.takes_labels and robust is not False and rows < _ROWS_PER_PARAMETER * rank:
        pull = noise.dispersion * leverages * (0.5 - loss.mean(u)[0]) * scoring.inverse_root
        # The step is damped, so that a row's own term moves its predictor by less than 1.
        pull /= 1 + abs(pull * leverages * scoring.inverse_root)

    def effects(chosen: Array) -> Effects:
        z = regression.z(chosen)
        is_finite = (regression.basis.is_estimable & ~is_diverging)[chosen]
        variances = np.einsum("ij,ij->i", z, z)
        if not is_used.all():  # The separated rows may be all that determines a coefficient.
            is_finite &= 2 * np.einsum("ij,ij,j->i", z, z, is_used) > variances
        variances = np.where(is_finite, variances, np.inf)
        return Effects(
            x[chosen] + np.einsum("ij,j->i", z, pull), variances, z, z * scoring.residuals
        )

    return FullFit(x, u, regression.basis, is_diverging, noise, effects)
