"""GLM losses: functions of the linear predictor u = A x + offset + intercept.

A subclass gives the loss and its derivatives in u. This module adds the chain rule through A,
minimises the intercept out, and puts the deviance on the scale that the criteria need. Least
squares has a faster form of its own.
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from .._kernels import strips, vectors
from .._kernels.losses import weighted_moments
from .._operators.base import Operator
from .._operators.weighting import weighted
from .._runtime import limits
from .._runtime.lazy import lazy
from .base import Array, Loss, are_counts

# In units of u. Where a row's Newton step, slope / curvature, would be longer than this, the
# Poisson, Tweedie and Cox losses raise the curvature that they report.
LONGEST_STEP = 10

# The intercept may miss its optimum by this share of the length of the last step. The gradient is
# corrected for that by the curvatures, and is computed with the exact intercept in any final check.
_INTERCEPT_ERROR_SHARE = 0.1

# The loss's quadratic model guides a line search only if it had the last step's curvature right to
# within this factor. Far from the optimum of a log link it does not, and would mislead.
_TRUSTED_RATIO = 2.0

_NEGLIGIBLE_SHARE = 1e-12  # A deviance below this share of another is taken for rounding.
_LEAST_DISPERSION = 1e-100  # The criteria divide by the dispersion, even if b is constant.
_TINY = 1e-300  # This keeps a sum of curvatures that has underflowed from dividing by zero.


class Derivatives(NamedTuple):
    """The first two derivatives of a loss in each entry of u, times the rows' weights.

    If the targets of one observation interact, as classes do, that observation's Hessian has the
    `curvatures` on its diagonal and ``-coupling[a] * coupling[b]`` off it.
    """

    slopes: Array
    curvatures: Array
    coupling: Array | None = None


class Move(NamedTuple):
    """The parts of ``u + t du + shifts``, which a kernel adds up. Each target has a shift."""

    u: Array
    shifts: Array
    t: float
    du: Array


class Evaluation(NamedTuple):
    """A loss at the u that a `Move` led to.

    `slope_along` is the derivative of `value` in the move's t. The arrays at the end hold each
    target's sum of its slopes, of their absolute values, and of its curvatures.
    """

    u: Array
    derivatives: Derivatives
    value: float
    slope_along: float
    slope_sums: Array
    slope_sizes: Array
    curvature_sums: Array

    @property
    def intercept_steps(self) -> Array:
        """The Newton step of each target's intercept, with the others held."""
        return -self.slope_sums / (self.curvature_sums + _TINY)


class GLMLoss(Loss):
    """A loss that depends on x only through u. A subclass defines `after` and `best_shift`.

    `rowwise.RowwiseLoss` defines both for a sum over the rows. A loss that
    `has_variance_function` also defines `information`, and then has confidence intervals. It
    `may_be_overdispersed` if its likelihood fixes a variance that real counts often exceed.
    """

    has_variance_function = False

    @property
    def may_be_overdispersed(self) -> bool:
        return False

    def information(self, u: Array, observed: bool) -> Array:
        """Return each entry's curvature at a weight of 1: the `observed` or the expected one."""
        raise NotImplementedError

    @abstractmethod
    def after(self, move: Move) -> Evaluation:
        """Return the loss, as `LossState.value` counts it, and its derivatives after a move."""

    def at(self, u: Array, shifts: Array | None = None) -> Evaluation:
        """Return the loss and its derivatives at u, plus each target's shift, with no move."""
        return self.after(Move(u, np.zeros(len(u)) if shifts is None else shifts, 0.0, u))

    @abstractmethod
    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """Return each target's c that minimises the loss of u + c, and the evaluation there.

        `known` is ``at(u)``, if the caller has it.
        """

    def half_deviance(self, point: Evaluation) -> float:
        """Return `LossState.half_deviance` at a point."""
        return point.value

    def scale(self, point: Evaluation) -> float:
        """Return `LossState.scale` at a point."""
        return point.value

    def dispersion(self, u: Array) -> float | None:
        """Return the estimated dispersion, or None if the loss is a log-likelihood already.

        The deviance of a row of weight 1, divided by it, is a log-likelihood ratio statistic.
        """
        return None

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """Return the unit in which a useless parameter lowers the deviance by about 1.

        A likelihood fixes each row's variance, so weights that do not count rows are taken for
        sampling weights. Their unit is ``sum(weights^2) / sum(weights)``: their mean times Kish's
        design effect, as in the first-order correction of Rao and Scott.
        """
        dispersion = self.dispersion(u)
        if dispersion is not None:
            return self._estimated_unit(dispersion, parameters)
        weights = self.data.weights
        if weights is None or are_counts(weights):
            return 1.0
        return float(np.average(weights, weights=weights / weights.max()))

    def pearson_statistic(self, u: Array) -> float:
        """Return the weighted sum of the squared residuals, each over the variance function."""
        variances = self.information(u, observed=False) * self.data.all_weights
        return float((self.at(u).derivatives.slopes ** 2 / (variances + _TINY)).sum())

    def criterion_unit(self, u: Array, parameters: int) -> float:
        """Return `deviance_unit`, or Pearson's dispersion if the counts vary more than that allows.

        This is the quasi-likelihood form of an information criterion. Without it, useless columns
        would be chosen to explain the excess.
        """
        unit = self.deviance_unit(u, parameters)
        if not self.may_be_overdispersed:
            return unit
        pearson = self.pearson_statistic(u) / len(u)
        return max(unit, pearson / max(self.independent_rows - parameters - 1, 1))

    def _estimated_unit(self, dispersion: float, parameters: int) -> float:
        """Return the dispersion, corrected for the degrees of freedom, times the mean weight."""
        rows = self.observations
        weight = self.data.total_weight
        unbiased = dispersion * rows / max(rows - parameters - 1, 1)
        rounding = _NEGLIGIBLE_SHARE * self.null_deviance / weight
        return max(unbiased, rounding, _LEAST_DISPERSION) * weight / rows

    def score(self, u: Array) -> float | None:
        """Return the share of the null deviance that u explains; None where R^2 suits the loss."""
        unexplained = self.half_deviance(self.at(u))
        total = self.null[1].value
        if total > _NEGLIGIBLE_SHARE * unexplained:
            return 1 - unexplained / total
        return 1.0 if unexplained == 0 else 0.0

    @property
    def events(self) -> float:
        """The observations outside the commonest class; infinite for a loss that has no classes."""
        return np.inf

    def regularized(self) -> Self:
        """Return nearly the same loss, with a finite minimiser even if the classes separate."""
        return self

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        """Return the factor by which to scale each target's fit u, given its count of coefficients.

        It is 1 unless u separates the classes; see `separation.calibration_factor`.
        """
        return np.ones(len(u))

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("this loss is not supported with complex data; only least squares is")

    def check_held_out(self) -> None:
        """Raise a ValueError if the loss of these rows cannot tell one model from another."""

    @property
    def glm(self) -> Self:
        return self

    def _predictions(self, x: Array) -> Array:
        """Return A x + offset, with the shifted A and no intercept."""
        A = self.predictor[0]
        u = A.forward(x).copy() if x.any() else np.zeros((len(x), A.shape[0]))
        return u if self.data.offset is None else u + self.data.offset

    def with_best_intercept(self, u: Array) -> tuple[Array, Evaluation]:
        """Return `best_shift` if an intercept is fitted, and otherwise zeros and ``at(u)``."""
        if not self.data.fit_intercept:
            return np.zeros(len(u)), self.at(u)
        return self.best_shift(u, None)

    def fitted(self, x: Array) -> Array:
        """Return the linear predictor u at x, with the best intercept."""
        u = self._predictions(x)
        return self.best_shift(u, None)[1].u if self.data.fit_intercept else u

    def start(self, x: Array, products: Operator | None = None) -> "_GLMState":
        point = self.with_best_intercept(self._predictions(x))[1] if x.any() else self.null[1]
        return _GLMState(self, self.predictor[0], point)

    @lazy
    def null(self) -> tuple[Array, Evaluation]:
        """The best intercept at x = 0, and the evaluation there."""
        return self.with_best_intercept(self._predictions(np.zeros((self.data.width, 1))))

    @lazy
    def null_curvature(self) -> float:
        """The mean curvature at x = 0 of an entry of weight 1."""
        return float(self.null[1].curvature_sums.mean()) / self.data.total_weight or 1.0

    @lazy
    def null_deviance(self) -> float:
        return 2 * self.scale(self.null[1])

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        shift = self.with_best_intercept(self._predictions(x))[0]
        return shift - np.einsum("ij,j->i", x, self.predictor[1])

    def hessian_root(self, curvature: Array) -> Operator:
        A = self.predictor[0]
        centre = self.data.fit_intercept
        if A.remote:  # One pass over the workers' blocks may give the whole Gram matrix.
            no_targets = np.empty((0, A.shape[0]))
            moments = A.remote.moments(no_targets, curvature[None])
            if moments is not None:
                return moments[0].problem(centre)[0]
        return weighted(A, curvature, centre)

    @lazy
    def design(self) -> Operator:
        A = self.predictor[0]
        if A.remote:
            return self.hessian_root(self.data.all_weights)
        return weighted(A, self.data.weights, self.data.fit_intercept)


class _Line(NamedTuple):
    """What a `_GLMState` knows of its line before it evaluates the loss there.

    Along the line u moves by ``t (du - centres)``. `slope` is the loss's derivative in t at 0, and
    `curvature` its second derivative according to `Derivatives.curvatures`.
    """

    du: Array
    centres: Array
    slope: float
    curvature: float


class _GLMState:
    """The `LossState` of a GLM loss. It keeps u and A p, so a line search needs no product by A.

    Along a line A p is centred by its curvature-weighted mean, so that the intercept nearly follows
    its optimum. It is minimised out again only after a move that has left it too far off. So most
    steps evaluate the loss once, at the step that `predict_slope` leads to.
    """

    def __init__(self, loss: GLMLoss, A: Operator, point: Evaluation) -> None:
        self._loss = loss
        self._A = A
        # The last step's measured curvature over `_Line.curvature`, which may rest on stand-ins.
        self._curvature_ratio = 1.0
        limits.expect_temporaries(point.u.nbytes)
        self._move_to(point)

    def _move_to(self, point: Evaluation) -> None:
        self._point = point
        self._scale: float | None = None  # It is computed when first asked for.
        self._trial: tuple[float, Evaluation] | None = None  # The last t, and the loss there.
        slopes, curvatures, _ = point.derivatives
        if self._loss.data.fit_intercept:
            # A Newton step in the intercept would make the slopes sum to 0. They are corrected as
            # by that step, because the gradient would multiply their sum by the columns' means.
            corrected = np.empty_like(slopes)
            with strips.on_threads(self._loss.data.threads):
                for k, step in enumerate(point.intercept_steps):
                    vectors.combine(slopes[k], step, curvatures[k], corrected[k])
            slopes = corrected
        self.gradient = self._A.adjoint(slopes)

    def value(self) -> float:
        return self._point.value

    def scale(self) -> float:
        if self._scale is None:
            self._scale = self._loss.scale(self._point)
        return self._scale

    def half_deviance(self) -> float:
        return self._loss.half_deviance(self._point)

    def curvature(self) -> Array:
        return self._point.derivatives.curvatures

    def set_direction(self, p: Array) -> None:
        du = self._A.forward(p)
        with strips.on_threads(self._loss.data.threads):
            sums, squares = np.transpose(list(map(weighted_moments, self.curvature(), du)))
        centres = np.zeros(len(du))
        if self._loss.data.fit_intercept:
            centres = sums / (self._point.curvature_sums + _TINY)
        curvature = float((squares - centres * sums).sum())
        self._line = _Line(du, centres, vectors.dot(self.gradient, p), curvature)
        self._trial = None

    def predict_slope(self, t: float) -> float:
        if not 1 / _TRUSTED_RATIO < self._curvature_ratio < _TRUSTED_RATIO:
            return np.nan
        return self._line.slope + t * self._curvature_ratio * self._line.curvature

    def _at_step(self, t: float) -> tuple[Evaluation, float]:
        """Return the loss at t, and its derivative in t."""
        line = self._line
        if self._trial is None or self._trial[0] != t:
            self._trial = None  # Its arrays are freed before new ones are made.
            self._trial = t, self._loss.after(Move(self._point.u, -t * line.centres, t, line.du))
        point = self._trial[1]
        # The shifts depend on t too.
        return point, point.slope_along - vectors.dot(line.centres, point.slope_sums)

    def evaluate_along(self, t: float) -> tuple[float, float]:
        point, slope = self._at_step(t)
        change = point.value - self._point.value
        if not change < np.inf:  # An overflow, or NaN, tells the line search to step back.
            return np.inf, np.inf
        return change, slope

    def move(self, t: float) -> None:
        point, slope = self._at_step(t)
        rise, expected_rise = slope - self._line.slope, t * self._line.curvature
        self._curvature_ratio = rise / expected_rise if expected_rise > 0 else 1.0
        if self._loss.data.fit_intercept:
            # Compare the intercept's Newton step with the step just taken, whose squared length in
            # the norm of the loss's Hessian is t * rise.
            newton_decrement = -vectors.dot(point.intercept_steps, point.slope_sums)
            if not newton_decrement <= _INTERCEPT_ERROR_SHARE**2 * t * rise:
                point = self._loss.best_shift(point.u, point)[1]
        self._move_to(point)
