"""Losses that are a weighted sum over the entries of u = A x + offset + intercept."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from .._kernels import vectors
from .._lazy import lazy
from .._maps.base import Map
from .._maps.weighting import weighted
from .._warnings import listed
from .base import Array, DataTerm
from .intercept import best_shift


class Terms(NamedTuple):
    """A loss at each entry of u, with its first two derivatives in u."""

    values: Array
    slopes: Array
    curvatures: Array


class Rowwise(DataTerm):
    """A subclass gives `evaluate`, and `check` if not every b will do."""

    @abstractmethod
    def evaluate(self, u: Array) -> Terms:
        """New arrays, for a weight of 1. Each value is 0 at its best u.

        Where the curvature is 0 or worse, give a positive stand-in: it only preconditions.
        """

    def excesses(self, u: Array, values: Array) -> Array:
        """Each entry's loss above its best. Define it if the `values` are not 0 there."""
        return values

    def scales(self, u: Array, values: Array) -> Array:
        """Each entry's share of `Fit.scale`."""
        return values

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("this loss is not supported with complex data; only least squares is")
        if self.data.fit_intercept and self._one_sided()[0].all():
            raise ValueError(self.without_intercept())

    def _one_sided(self) -> tuple[Array, str]:
        """The targets that have no best intercept, as a mask; and what is wrong with them."""
        return np.zeros(len(self.data.b), bool), ""

    def without_intercept(self) -> str | None:
        lacking, fault = self._one_sided() if self.data.fit_intercept else (np.zeros(1, bool), "")
        if not lacking.any():
            return None
        where = f" in {listed('column', np.flatnonzero(lacking))}" * bool(self.data.targets)
        return f"b has {fault}{where}, so no intercept is best"

    def weighted_terms(self, u: Array) -> tuple[Terms, Array]:
        """`evaluate` with the derivatives weighted; and the weighted values."""
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            terms = self.evaluate(u)
            return terms._replace(
                slopes=self.weigh(terms.slopes), curvatures=self.weigh(terms.curvatures)
            ), self.weigh(terms.values)

    @lazy
    def _absent(self) -> Array:
        return np.flatnonzero(self.data.weights == 0)

    def weigh(self, entries: Array) -> Array:
        if self.data.weights is None:
            return entries
        with np.errstate(invalid="ignore"):
            entries = entries * self.data.weights
        entries[:, self._absent] = 0  # even where they overflow
        return entries

    def _predictions(self, x: Array) -> Array:
        """u, without the intercept, for the shifted A."""
        A, offset = self._shifted[0], self.data.offset
        u = A.forward(x).copy() if x.any() else np.zeros((len(x), A.shape[0]))
        return u if offset is None else u + offset

    def levelled(self, u: Array) -> tuple[Array, tuple[Terms, Array]]:
        """The best intercept to add to u, and `weighted_terms` there."""
        if not self.data.fit_intercept:
            return np.zeros(len(u)), self.weighted_terms(u)
        return best_shift(self.weighted_terms, u)

    def start(self, x: Array, products: Map | None = None) -> "_RowwiseFit":
        return _RowwiseFit(self, self._shifted[0], self._predictions(x))

    @lazy
    def size(self) -> float:
        u = self._predictions(np.zeros((len(self.data.b), 1)))
        shift, (terms, _) = self.levelled(u)
        return 2 * float(self.weigh(self.scales(u + shift[:, None], terms.values)).sum())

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

    def row_losses(self, x: Array) -> Array:
        u = self._predictions(x)
        shift, (terms, _) = self.levelled(u)
        return self.excesses(u + shift[:, None], terms.values).sum(axis=0)


class _RowwiseFit:
    """It keeps u, so that a line search takes no product. The intercept moves along with x."""

    def __init__(self, term: Rowwise, A: Map, u: Array) -> None:
        self._term, self._A, self._t = term, A, np.nan
        self._arrive(u, None)

    def _arrive(self, u: Array, known: tuple[Terms, Array] | None) -> None:
        term = self._term
        if term.data.fit_intercept:
            shift, known = best_shift(term.weighted_terms, u, known)
            u = u + shift[:, None]
        self._u, (self._terms, values) = u, known or term.weighted_terms(u)
        self._value, self._scale, slopes = float(values.sum()), np.nan, self._terms.slopes
        if term.data.fit_intercept:  # what is left of their sum would meet the columns' means
            bends = self._terms.curvatures
            self._shares = bends / np.maximum(bends.sum(axis=1, keepdims=True), 1e-300)
            slopes = slopes - self._shares * slopes.sum(axis=1, keepdims=True)
        self.gradient = self._A.adjoint(slopes)

    def value(self) -> float:
        return self._value

    def scale(self) -> float:
        if np.isnan(self._scale):
            scales = self._term.scales(self._u, self._terms.values)
            self._scale = float(self._term.weigh(scales).sum())
        return self._scale

    def excess(self) -> float:
        return float(self._term.weigh(self._term.excesses(self._u, self._terms.values)).sum())

    def curvature(self) -> Array:
        return self._terms.curvatures

    def aim(self, p: Array) -> None:
        self._du, self._t = self._A.forward(p), np.nan
        if self._term.data.fit_intercept:  # to first order, this keeps the intercept at its best
            self._du = self._du - np.einsum("ij,ij->i", self._shares, self._du)[:, None]

    def _at(self, t: float) -> tuple[Array, tuple[Terms, Array]]:
        if t != self._t:
            u = self._u + t * self._du
            self._t, self._last = t, (u, self._term.weighted_terms(u))
        return self._last

    def along(self, t: float) -> tuple[float, float]:
        terms, values = self._at(t)[1]
        change = float(values.sum()) - self._value
        return (
            (change, vectors.dot(terms.slopes, self._du)) if change < np.inf else (np.inf, np.inf)
        )

    def move(self, t: float) -> None:
        self._arrive(*self._at(t))
