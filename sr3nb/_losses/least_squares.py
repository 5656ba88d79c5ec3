"""Least squares. Weights, the offset and the intercept become a change of A and b."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels import vectors
from .._kernels.jit import record
from .._operators.base import Operator
from .._operators.derived import composed
from .._operators.moments import compressed
from .._operators.weighting import Centred, column_means, formed, weighted
from .._runtime import costs
from .._runtime.lazy import lazy
from .base import FLOOR, Array, Data, LinearSystem, Loss

# The least decrease, as a share of ||b||^2, that a gradient computed from A x - b still shows.
RESOLUTION = 1e-27
_LINE = np.dtype([("value", float), ("slope", float), ("curvature", float)])


def resolved_share(tol: float) -> float:
    """`Loss.floor` over its size, for a loss of residuals.

    A column or an offset may explain all but 1e-20 of b, and the rest still matters.
    """
    return min(RESOLUTION / tol**2, FLOOR) if tol else FLOOR


@record
class QuadraticState(NamedTuple):
    """It needs one product with A^H A a step, and no vector of rows."""

    A: Any
    squares: Array
    gradient: Array
    image: Array
    line: Any

    def value(self) -> float:
        return self.line["value"]

    def scale(self) -> float:
        return abs(self.line["value"])

    def half_deviance(self) -> float:
        return self.line["value"]

    def curvature(self) -> float:
        return 1.0

    def set_direction(self, p: Array) -> None:
        self.set_direction_with_product(p, self.A.gram(p))

    def set_direction_with_product(self, p: Array, image: Array) -> None:
        """`aim`, given A^H A p."""
        slope, curvature, size = vectors.keep_image(
            self.image, image, p, self.gradient, self.squares
        )
        self.line["slope"] = slope
        # Along a null vector of A, slope and curvature are both rounding; keep their ratio sane.
        self.line["curvature"] = max(curvature, 1e-15 * size)

    def evaluate_along(self, t: float) -> tuple[float, float]:
        slope, curvature = self.line["slope"], self.line["curvature"]
        return t * (slope + t * curvature / 2), slope + t * curvature

    def move(self, t: float) -> None:
        self.line["value"] += self.evaluate_along(t)[0]
        vectors.add(self.gradient, t, self.image)


class LeastSquares(Loss, name="least_squares"):
    """``(u - b)^2 / 2``."""

    is_quadratic = True

    @lazy
    def _less_offset(self) -> Array:
        return self.data.b if self.data.offset is None else self.data.b - self.data.offset

    @lazy
    def _targets(self) -> tuple[Array, Array]:
        """b less the offset and its level, times the weights' roots; and that level."""
        data = self.data
        b, levels = self._less_offset, np.zeros(len(data.b))
        for _ in range(2 if data.fit_intercept else 0):  # the second takes off the first's rounding
            mean = np.average(b, axis=1, weights=data.weights)
            b, levels = b - mean[:, None], levels + mean
        return b if data.weights is None else b * np.sqrt(data.weights), levels

    @lazy
    def _moments(self) -> Any:
        data = self.data
        if data.A.remote is None:
            return None
        return (data.A.remote.moments(self._less_offset, data.all_weights[None]) or [None])[0]

    @lazy
    def quadratic_by_row(self) -> LinearSystem:
        A = formed(self._shifted[0], self.data.weights, self.data.fit_intercept)
        return LinearSystem(A, self._targets[0])

    @lazy
    def quadratic(self) -> LinearSystem:
        if self._moments is None:
            return self.quadratic_by_row
        self._moments.warn_of_lost_digits(self.data.A, self.data.weights)
        return LinearSystem(*self._moments.problem(self.data.fit_intercept))

    @property
    def design(self) -> Operator:
        return self.quadratic.A

    @lazy
    def null_deviance(self) -> float:
        return vectors.dot(self.quadratic.b, self.quadratic.b)

    def floor(self, tol: float) -> float:
        return resolved_share(tol) * self.null_deviance

    @lazy
    def correlation(self) -> Array:
        """A^H b, by the loop's own kernels: the threads of BLAS would spin on beside them."""
        A, b = self.quadratic
        return -A.gradient_and_rss(np.zeros((len(b), A.shape[1]), b.dtype), b)[0]

    def start(self, x: Array, products: Operator | None = None) -> QuadraticState:
        A, b = self.quadratic
        gradient, squares = (
            A.gradient_and_rss(x, b) if x.any() else (-self.correlation, self.null_deviance)
        )
        line = np.array([(squares / 2, 0.0, 0.0)], _LINE)[0]
        return QuadraticState(products or A, A.norms.squared, gradient, np.empty_like(x), line)

    @lazy
    def _means(self) -> Array:
        if self._moments is not None:
            return self._moments.means
        A, shift = self._shifted
        return shift + column_means(A, self.data.weights)

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        return self._targets[1] - np.einsum("ij,j->i", x, self._means)

    def row_losses(self, x: Array) -> Array:
        data, b = self.data, self._less_offset
        misfit = data.A.forward(x) - b if x.any() else -b
        if data.fit_intercept:
            misfit += self.intercept(x)[:, None]
        return np.einsum("ij,ij->j", misfit.conj(), misfit).real / 2

    def restricted(self, N: Operator) -> Self:
        A, b = self.quadratic
        return self.rebound(Data(A.with_columns(lambda B: composed(B, N)), b, self.data.targets))

    def _is_tall(self) -> bool:
        m, d = self.data.A.shape
        large = m * d > costs.COMPRESS_FROM_ENTRIES and m > costs.COMPRESS_FROM_ASPECT * d
        return large and self._moments is None and self.quadratic_by_row.A.stored is not None

    def _with_gram(self, A: Operator, gram: Array) -> Self:
        """This term on a triangle, unless the Gram matrix of its design, A, has lost digits."""
        if (short := compressed(A, gram, self._targets[0])) is None:
            return self
        loss = copy.copy(self)
        loss.quadratic = LinearSystem(*short)
        return loss

    def compressed(self) -> Self:
        A = self.quadratic.A
        if A.stored is None or A.stored.is_sparse or A.shape != self.data.A.shape:
            return self
        return self._with_gram(A, A.stored.dense_gram()) if self._is_tall() else self

    def reweighted(self, weights: Array) -> Self:
        """For a tall dense A, the Gram matrix of the few rows that change is taken off."""
        loss, data = super().reweighted(weights), self.data
        dense = data.A.stored is not None and not data.A.stored.is_sparse
        if not (dense and self._is_tall() and data.A.shape[1] <= costs.DOWNDATE_UP_TO_COLUMNS):
            return loss
        whole = self.quadratic_by_row.A.stored
        assert whole is not None
        before = data.all_weights
        rows = np.flatnonzero(weights != before)
        lost = 1 - weights[rows] / before[rows]
        part = whole.matrix.take(rows, axis=0)
        part *= np.sqrt(lost)[:, None]
        gram, kept = whole.dense_gram() - part.conj().T @ part, np.ones(weights.size)
        kept[rows] -= lost
        A = weighted(whole, kept, False)
        if data.fit_intercept:  # the means move by those of the rows that leave
            moved = np.sqrt(lost * before[rows]) @ part
            gram -= np.outer(moved.conj(), moved) / weights.sum()
            A = Centred(A, np.sqrt(weights / weights.sum()))
        if (gram.diagonal().real < 1e-3 * whole.norms.squared).any():  # too much has cancelled
            return loss
        return loss._with_gram(A, gram)  # noqa: SLF001
