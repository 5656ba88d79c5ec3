"""Losses other than least squares that are a function of u = A x + offset + intercept."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from .._kernels import vectors
from .._operators.base import Map
from .._operators.weighting import weighted
from .._runtime.lazy import lazy
from .base import Array, DataTerm, are_counts

LONGEST_STEP = 10  # in u, that a row may ask for; a lesser curvature is raised to keep to it


class Terms(NamedTuple):
    """A loss at each entry of u, with its first two derivatives in u.

    Where the entries of one row act on each other, the Hessian in that row has the `curvatures` on
    its diagonal, and ``-coupling[a] * coupling[b]`` off it.
    """

    values: Array
    slopes: Array
    curvatures: Array
    coupling: Array | None = None


class Point(NamedTuple):
    """The loss at one u. The derivatives in `terms` are weighted, and its values are not."""

    terms: Terms
    value: float


class Linked(DataTerm):
    """Most such losses are a sum over the rows, and subclass `rowwise.Rowwise`."""

    @abstractmethod
    def at(self, u: Array) -> Point:
        """`value` is `Fit.value`."""

    @abstractmethod
    def best_shift(self, u: Array, known: Point | None) -> tuple[Array, Point]:
        """The best intercept to add to u, and the loss there. `known` is ``at(u)``."""

    def excess(self, u: Array, point: Point) -> float:
        """`Fit.excess`."""
        return point.value

    def scale(self, u: Array, point: Point) -> float:
        """`Fit.scale`."""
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
        return max(unbiased, 1e-12 * self.size / weight, 1e-100) * weight / rows

    def score(self, u: Array) -> float | None:
        """The share of the deviance at x = 0 that u explains; None where R^2 suits the loss."""
        left, whole = self.excess(u, self.at(u)), self.null[1].value
        return 1 - left / whole if whole > 1e-12 * left else float(left == 0)

    def guarded(self) -> Self:
        """Nearly the same loss, whose minimum is finite even where columns separate the classes."""
        return self

    def tempering(self, u: Array, parameters: Array) -> Array:
        """For each target, with so many coefficients: 1, or `separation.tempering`."""
        return np.ones(len(u))

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("this loss is not supported with complex data; only least squares is")

    def check_held_out(self) -> None:
        """Raise if the loss of these rows cannot tell one model from another."""

    @property
    def linked(self) -> Self:
        return self

    @property
    def predictor(self) -> tuple[Map, Array]:
        """A less the constants in its columns that the intercept absorbs, and those constants."""
        return self._shifted

    def _predictions(self, x: Array) -> Array:
        """u, without the intercept, for the shifted A."""
        A, offset = self._shifted[0], self.data.offset
        u = A.forward(x).copy() if x.any() else np.zeros((len(x), A.shape[0]))
        return u if offset is None else u + offset

    def levelled(self, u: Array, known: Point | None = None) -> tuple[Array, Point]:
        """`best_shift`, if there is an intercept."""
        if not self.data.fit_intercept:
            return np.zeros(len(u)), known or self.at(u)
        return self.best_shift(u, known)

    def fitted(self, x: Array) -> Array:
        """u, with the best intercept for x."""
        u = self._predictions(x)
        return u + self.levelled(u)[0][:, None]

    def start(self, x: Array, products: Map | None = None) -> "_LinkedFit":
        return _LinkedFit(self, self._shifted[0], self._predictions(x))

    @lazy
    def null(self) -> tuple[Array, Point]:
        """The best intercept at x = 0, and the loss there."""
        return self.levelled(self._predictions(np.zeros((self.data.width, 1))))

    @lazy
    def null_curvature(self) -> float:
        """At x = 0, in an entry of weight 1 on average."""
        bends = self.null[1].terms.curvatures
        return float(bends.sum()) / (self.data.total_weight * len(bends)) or 1.0

    @lazy
    def size(self) -> float:
        shift, point = self.null
        u = self._predictions(np.zeros((shift.size, 1)))
        return 2 * self.scale(u + shift[:, None], point)

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        return self.levelled(self._predictions(x))[0] - np.einsum("ij,j->i", x, self._shifted[1])

    def curved(self, curvature: Array) -> Map:
        A, centre = self._shifted[0], self.data.fit_intercept
        moments = A.remote.moments(np.empty((0, A.shape[0])), curvature[None]) if A.remote else None
        return weighted(A, curvature, centre) if moments is None else moments[0].problem(centre)[0]

    @lazy
    def design(self) -> Map:
        A, data = self._shifted[0], self.data
        if A.remote:
            return self.curved(data.all_weights)
        return weighted(A, data.weights, data.fit_intercept)


class _LinkedFit:
    """It keeps u, so that a line search takes no product. The intercept moves along with x."""

    def __init__(self, term: Linked, A: Map, u: Array) -> None:
        self._term, self._A, self._t = term, A, np.nan
        self._arrive(u, None)

    def _arrive(self, u: Array, known: Point | None) -> None:
        shift, self._point = self._term.levelled(u, known)
        self._u, self._scale, slopes = u, np.nan, self._point.terms.slopes
        if self._term.data.fit_intercept:  # what is left of their sum would meet the columns' means
            self._u, bends = u + shift[:, None], self._point.terms.curvatures
            self._shares = bends / np.maximum(bends.sum(axis=1, keepdims=True), 1e-300)
            slopes = slopes - self._shares * slopes.sum(axis=1, keepdims=True)
        self.gradient = self._A.adjoint(slopes)

    def value(self) -> float:
        return self._point.value

    def scale(self) -> float:
        if np.isnan(self._scale):
            self._scale = self._term.scale(self._u, self._point)
        return self._scale

    def excess(self) -> float:
        return self._term.excess(self._u, self._point)

    def curvature(self) -> Array:
        return self._point.terms.curvatures

    def aim(self, p: Array) -> None:
        self._du, self._t = self._A.forward(p), np.nan
        if self._term.data.fit_intercept:  # to first order, this keeps the intercept at its best
            self._du = self._du - np.einsum("ij,ij->i", self._shares, self._du)[:, None]

    def _at(self, t: float) -> tuple[Array, Point]:
        if t != self._t:
            u = self._u + t * self._du
            self._t, self._last = t, (u, self._term.at(u))
        return self._last

    def along(self, t: float) -> tuple[float, float]:
        terms, value = self._at(t)[1]
        change = value - self._point.value
        return (
            (change, vectors.dot(terms.slopes, self._du)) if change < np.inf else (np.inf, np.inf)
        )

    def move(self, t: float) -> None:
        self._arrive(*self._at(t))
