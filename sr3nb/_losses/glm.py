"""GLM losses: functions of the linear predictor u = A x + offset + intercept.

A subclass gives the loss and its derivatives in u. This module adds the chain rule through A,
minimises the intercept out, and puts the deviance on the scale that the criteria need. Least
squares has a faster form of its own.
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from .._kernels import vectors
from .._operators.base import Operator
from .._operators.weighting import weighted
from .._runtime.lazy import lazy
from .base import Array, Loss, are_counts

# In units of u. Where a row's Newton step, slope / curvature, would be longer than this, a loss
# raises the curvature that it reports.
LONGEST_STEP = 10

_NEGLIGIBLE_SHARE = 1e-12  # A deviance below this share of another is taken for rounding.
_LEAST_DISPERSION = 1e-100  # The criteria divide by the dispersion, even if b is constant.
_TINY = 1e-300  # This keeps a sum of curvatures that has underflowed from dividing by zero.


class Pointwise(NamedTuple):
    """A loss at each entry of u, with its first two derivatives in u.

    If the targets of one observation interact, as classes do, that observation's Hessian has the
    `curvatures` on its diagonal and ``-coupling[a] * coupling[b]`` off it.
    """

    values: Array
    slopes: Array
    curvatures: Array
    coupling: Array | None = None


class Evaluation(NamedTuple):
    """A loss at one u. `value` and the derivatives are weighted; `pointwise.values` are not."""

    pointwise: Pointwise
    value: float


class GLMLoss(Loss):
    """A loss that depends on x only through u. A subclass defines `at` and `best_shift`.

    `rowwise.RowwiseLoss` defines both for a sum over the rows.
    """

    @abstractmethod
    def at(self, u: Array) -> Evaluation:
        """Return the loss and its derivatives at u, with the `value` of `LossState.value`."""

    @abstractmethod
    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """Return each target's c that minimises the loss of u + c, and the evaluation there.

        `known` is ``at(u)``, if the caller has it.
        """

    def half_deviance(self, u: Array, point: Evaluation) -> float:
        """Return `LossState.half_deviance` at u, given ``point = at(u)``."""
        return point.value

    def scale(self, u: Array, point: Evaluation) -> float:
        """Return `LossState.scale` at u, given ``point = at(u)``."""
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

    def _estimated_unit(self, dispersion: float, parameters: int) -> float:
        """Return the dispersion, corrected for the degrees of freedom, times the mean weight."""
        rows = self.observations
        weight = self.data.total_weight
        unbiased = dispersion * rows / max(rows - parameters - 1, 1)
        rounding = _NEGLIGIBLE_SHARE * self.null_deviance / weight
        return max(unbiased, rounding, _LEAST_DISPERSION) * weight / rows

    def score(self, u: Array) -> float | None:
        """Return the share of the null deviance that u explains; None where R^2 suits the loss."""
        unexplained = self.half_deviance(u, self.at(u))
        total = self.null[1].value
        if total > _NEGLIGIBLE_SHARE * unexplained:
            return 1 - unexplained / total
        return 1.0 if unexplained == 0 else 0.0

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

    @property
    def predictor(self) -> tuple[Operator, Array]:
        """A minus the constant in each column that the intercept absorbs, and those constants."""
        return self._shifted

    def _predictions(self, x: Array) -> Array:
        """Return A x + offset, with the shifted A and no intercept."""
        A = self._shifted[0]
        u = A.forward(x).copy() if x.any() else np.zeros((len(x), A.shape[0]))
        return u if self.data.offset is None else u + self.data.offset

    def with_best_intercept(
        self, u: Array, known: Evaluation | None = None
    ) -> tuple[Array, Evaluation]:
        """Return `best_shift` if an intercept is fitted, and otherwise zeros and ``at(u)``."""
        if not self.data.fit_intercept:
            return np.zeros(len(u)), known or self.at(u)
        return self.best_shift(u, known)

    def fitted(self, x: Array) -> Array:
        """Return the linear predictor u at x, with the best intercept."""
        u = self._predictions(x)
        return u + self.with_best_intercept(u)[0][:, None]

    def start(self, x: Array, products: Operator | None = None) -> "_GLMState":
        return _GLMState(self, self._shifted[0], self._predictions(x))

    @lazy
    def null(self) -> tuple[Array, Evaluation]:
        """The best intercept at x = 0, and the evaluation there."""
        return self.with_best_intercept(self._predictions(np.zeros((self.data.width, 1))))

    @lazy
    def null_curvature(self) -> float:
        """The mean curvature at x = 0 of an entry of weight 1."""
        curvatures = self.null[1].pointwise.curvatures
        return float(curvatures.sum()) / (self.data.total_weight * len(curvatures)) or 1.0

    @lazy
    def null_deviance(self) -> float:
        shift, point = self.null
        u = self._predictions(np.zeros((shift.size, 1)))
        return 2 * self.scale(u + shift[:, None], point)

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        shift = self.with_best_intercept(self._predictions(x))[0]
        return shift - np.einsum("ij,j->i", x, self._shifted[1])

    def hessian_root(self, curvature: Array) -> Operator:
        A = self._shifted[0]
        centre = self.data.fit_intercept
        if A.remote:  # One pass over the workers' blocks may give the whole Gram matrix.
            no_targets = np.empty((0, A.shape[0]))
            moments = A.remote.moments(no_targets, curvature[None])
            if moments is not None:
                return moments[0].problem(centre)[0]
        return weighted(A, curvature, centre)

    @lazy
    def design(self) -> Operator:
        A = self._shifted[0]
        if A.remote:
            return self.hessian_root(self.data.all_weights)
        return weighted(A, self.data.weights, self.data.fit_intercept)


class _GLMState:
    """The `LossState` of a GLM loss. It keeps u and A p, so a line search needs no product by A.

    Along a line the intercept follows its optimum to first order: A p is centred by its
    curvature-weighted mean. After each move the intercept is minimised out exactly.
    """

    def __init__(self, loss: GLMLoss, A: Operator, u: Array) -> None:
        self._loss = loss
        self._A = A
        self._trial: tuple[float, Array, Evaluation] | None = None  # The last t, its u and at(u).
        self._move_to(u, None)

    def _move_to(self, u: Array, known: Evaluation | None) -> None:
        shift, self._point = self._loss.with_best_intercept(u, known)
        self._u = u
        self._scale: float | None = None  # It is computed when first asked for.
        slopes = self._point.pointwise.slopes
        if self._loss.data.fit_intercept:
            self._u = u + shift[:, None]
            curvatures = self._point.pointwise.curvatures
            totals = np.maximum(curvatures.sum(axis=1, keepdims=True), _TINY)
            self._curvature_shares = curvatures / totals
            # At the best intercept the slopes sum to 0. What is left of their sum is removed,
            # because the gradient would multiply it by the columns' means.
            slopes = slopes - self._curvature_shares * slopes.sum(axis=1, keepdims=True)
        self.gradient = self._A.adjoint(slopes)

    def value(self) -> float:
        return self._point.value

    def scale(self) -> float:
        if self._scale is None:
            self._scale = self._loss.scale(self._u, self._point)
        return self._scale

    def half_deviance(self) -> float:
        return self._loss.half_deviance(self._u, self._point)

    def curvature(self) -> Array:
        return self._point.pointwise.curvatures

    def set_direction(self, p: Array) -> None:
        self._trial = None
        self._du = self._A.forward(p)
        if self._loss.data.fit_intercept:
            self._du = self._du - np.einsum("ij,ij->i", self._curvature_shares, self._du)[:, None]

    def _at_step(self, t: float) -> tuple[Array, Evaluation]:
        if self._trial is None or self._trial[0] != t:
            u = self._u + t * self._du
            self._trial = (t, u, self._loss.at(u))
        return self._trial[1:]

    def evaluate_along(self, t: float) -> tuple[float, float]:
        pointwise, value = self._at_step(t)[1]
        change = value - self._point.value
        if not change < np.inf:  # An overflow, or NaN, tells the line search to step back.
            return np.inf, np.inf
        return change, vectors.dot(pointwise.slopes, self._du)

    def move(self, t: float) -> None:
        self._move_to(*self._at_step(t))
