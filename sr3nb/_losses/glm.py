"""Losses other than least squares that are a function of u = A x + offset + intercept."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from .._kernels import vectors
from .._operators.base import Operator
from .._operators.weighting import weighted
from .._runtime.lazy import lazy
from .base import Array, Loss, are_counts

LONGEST_STEP = 10  # in u, that a row may ask for; a lesser curvature is raised to keep to it


class Pointwise(NamedTuple):
    """A loss at each entry of u, with its first two derivatives in u.

    Where the entries of one row act on each other, the Hessian in that row has the `curvatures` on
    its diagonal, and ``-coupling[a] * coupling[b]`` off it.
    """

    values: Array
    slopes: Array
    curvatures: Array
    coupling: Array | None = None


class Evaluation(NamedTuple):
    """The loss at one u. The derivatives in `pointwise` are weighted, and its values are not."""

    pointwise: Pointwise
    value: float


class GLMLoss(Loss):
    """Most such losses are a sum over the rows, and subclass `rowwise.RowwiseLoss`."""

    @abstractmethod
    def at(self, u: Array) -> Evaluation:
        """`value` is `LossState.value`."""

    @abstractmethod
    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        """The best intercept to add to u, and the loss there. `known` is ``at(u)``."""

    def half_deviance(self, u: Array, point: Evaluation) -> float:
        """`LossState.half_deviance`."""
        return point.value

    def scale(self, u: Array, point: Evaluation) -> float:
        """`LossState.scale`."""
        return point.value

    def dispersion(self, u: Array) -> float | None:
        """What twice the loss of a row of weight 1 must be divided by to be a log-likelihood ratio.

        None if the loss is a likelihood already.
        """
        return None

    def deviance_unit(self, u: Array, parameters: int) -> float:
        """What the weighted deviance is divided by, so that a useless parameter lowers it by 1.

        A likelihood fixes each row's variance, so weights that do not count rows are taken for
        sampling weights. Their unit is ``sum(weights^2) / sum(weights)``: their mean times Kish's
        design effect, as in the first-order correction of Rao and Scott.
        """
        if (dispersion := self.dispersion(u)) is not None:
            return self._estimated_unit(dispersion, parameters)
        if (weights := self.data.weights) is None or are_counts(weights):
            return 1.0
        return float(np.average(weights, weights=weights / weights.max()))

    def _estimated_unit(self, dispersion: float, parameters: int) -> float:
        """It allows for the rows that each target's parameters use up."""
        rows, weight = self.observations, self.data.total_weight
        unbiased = dispersion * rows / max(rows - parameters - 1, 1)
        return max(unbiased, 1e-12 * self.null_deviance / weight, 1e-100) * weight / rows

    def score(self, u: Array) -> float | None:
        """The share of the deviance at x = 0 that u explains; None where R^2 suits the loss."""
        left, whole = self.half_deviance(u, self.at(u)), self.null[1].value
        return 1 - left / whole if whole > 1e-12 * left else float(left == 0)

    def regularized(self) -> Self:
        """Nearly the same loss, whose minimum is finite even where columns separate the classes."""
        return self

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        """For each target, with so many coefficients: 1, or `separation.calibration_factor`."""
        return np.ones(len(u))

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("this loss is not supported with complex data; only least squares is")

    def check_held_out(self) -> None:
        """Raise if the loss of these rows cannot tell one model from another."""

    @property
    def glm(self) -> Self:
        return self

    @property
    def predictor(self) -> tuple[Operator, Array]:
        """A less the constants in its columns that the intercept absorbs, and those constants."""
        return self._shifted

    def _predictions(self, x: Array) -> Array:
        """u, without the intercept, for the shifted A."""
        A, offset = self._shifted[0], self.data.offset
        u = A.forward(x).copy() if x.any() else np.zeros((len(x), A.shape[0]))
        return u if offset is None else u + offset

    def with_best_intercept(
        self, u: Array, known: Evaluation | None = None
    ) -> tuple[Array, Evaluation]:
        """`best_shift`, if there is an intercept."""
        if not self.data.fit_intercept:
            return np.zeros(len(u)), known or self.at(u)
        return self.best_shift(u, known)

    def fitted(self, x: Array) -> Array:
        """u, with the best intercept for x."""
        u = self._predictions(x)
        return u + self.with_best_intercept(u)[0][:, None]

    def start(self, x: Array, products: Operator | None = None) -> "_GLMState":
        return _GLMState(self, self._shifted[0], self._predictions(x))

    @lazy
    def null(self) -> tuple[Array, Evaluation]:
        """The best intercept at x = 0, and the loss there."""
        return self.with_best_intercept(self._predictions(np.zeros((self.data.width, 1))))

    @lazy
    def null_curvature(self) -> float:
        """At x = 0, in an entry of weight 1 on average."""
        bends = self.null[1].pointwise.curvatures
        return float(bends.sum()) / (self.data.total_weight * len(bends)) or 1.0

    @lazy
    def null_deviance(self) -> float:
        shift, point = self.null
        u = self._predictions(np.zeros((shift.size, 1)))
        return 2 * self.scale(u + shift[:, None], point)

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        return self.with_best_intercept(self._predictions(x))[0] - np.einsum(
            "ij,j->i", x, self._shifted[1]
        )

    def curved(self, curvature: Array) -> Operator:
        A, centre = self._shifted[0], self.data.fit_intercept
        moments = A.remote.moments(np.empty((0, A.shape[0])), curvature[None]) if A.remote else None
        return weighted(A, curvature, centre) if moments is None else moments[0].problem(centre)[0]

    @lazy
    def design(self) -> Operator:
        A, data = self._shifted[0], self.data
        if A.remote:
            return self.curved(data.all_weights)
        return weighted(A, data.weights, data.fit_intercept)


class _GLMState:
    """It keeps u, so that a line search takes no product. The intercept moves along with x."""

    def __init__(self, loss: GLMLoss, A: Operator, u: Array) -> None:
        self._loss, self._A, self._t = loss, A, np.nan
        self._arrive(u, None)

    def _arrive(self, u: Array, known: Evaluation | None) -> None:
        shift, self._point = self._loss.with_best_intercept(u, known)
        self._u, self._scale, slopes = u, np.nan, self._point.pointwise.slopes
        if self._loss.data.fit_intercept:  # what is left of their sum would meet the columns' means
            self._u, bends = u + shift[:, None], self._point.pointwise.curvatures
            self._shares = bends / np.maximum(bends.sum(axis=1, keepdims=True), 1e-300)
            slopes = slopes - self._shares * slopes.sum(axis=1, keepdims=True)
        self.gradient = self._A.adjoint(slopes)

    def value(self) -> float:
        return self._point.value

    def scale(self) -> float:
        if np.isnan(self._scale):
            self._scale = self._loss.scale(self._u, self._point)
        return self._scale

    def half_deviance(self) -> float:
        return self._loss.half_deviance(self._u, self._point)

    def curvature(self) -> Array:
        return self._point.pointwise.curvatures

    def set_direction(self, p: Array) -> None:
        self._du, self._t = self._A.forward(p), np.nan
        if self._loss.data.fit_intercept:  # to first order, this keeps the intercept at its best
            self._du = self._du - np.einsum("ij,ij->i", self._shares, self._du)[:, None]

    def _at(self, t: float) -> tuple[Array, Evaluation]:
        if t != self._t:
            u = self._u + t * self._du
            self._t, self._last = t, (u, self._loss.at(u))
        return self._last

    def evaluate_along(self, t: float) -> tuple[float, float]:
        pointwise, value = self._at(t)[1]
        change = value - self._point.value
        return (
            (change, vectors.dot(pointwise.slopes, self._du))
            if change < np.inf
            else (np.inf, np.inf)
        )

    def move(self, t: float) -> None:
        self._arrive(*self._at(t))
