"""The least-squares loss, reduced to the plain form ``||A x - b||^2 / 2``.

The offset is subtracted from b. Minimising the intercept out centres b and the columns of A, and
the sample weights scale each row by their square root. A tall dense A may then be compressed to a
triangular factor of its Gram matrix, which leaves the loss unchanged and makes products cheap.
"""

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
_RESOLUTION = 1e-27

# The least curvature along a direction p, as a share of p^H diag(A^H A) p. Along a null vector of
# A the slope and the curvature are both rounding, and this keeps their ratio from being huge.
_LEAST_CURVATURE_SHARE = 1e-15

# A downdated Gram matrix has lost too many digits if a diagonal entry keeps less than this share.
_LEAST_DOWNDATED_SHARE = 1e-3

_LINE = np.dtype([("value", float), ("slope", float), ("curvature", float)])


def resolved_share(tol: float) -> float:
    """Return `Loss.floor` as a share of the null deviance, for a loss of the residuals.

    It is as low as rounding allows, and at most `FLOOR`: a column or an offset may explain all but
    1e-20 of b, and the rest still matters.
    """
    return min(_RESOLUTION / tol**2, FLOOR) if tol else FLOOR


@record
class QuadraticState(NamedTuple):
    """The `LossState` of least squares, as a record that compiled loops can take.

    Along a line the loss is the parabola value + slope t + curvature t^2 / 2, whose coefficients
    are the fields of `line`. So a step needs one product, A^H A p, and no vector of residuals.
    """

    A: Any
    squared_norms: Array  # of the columns of A
    gradient: Array
    image: Array  # A^H A p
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
        """Do as `set_direction` does, given the product ``image = A^H A p``."""
        slope, curvature, diagonal_curvature = vectors.slope_and_curvatures(
            self.image, image, p, self.gradient, self.squared_norms
        )
        self.line["slope"] = slope
        self.line["curvature"] = max(curvature, _LEAST_CURVATURE_SHARE * diagonal_curvature)

    def predict_slope(self, t: float) -> float:
        return np.nan  # No estimate is cheaper than `evaluate_along`.

    def evaluate_along(self, t: float) -> tuple[float, float]:
        slope, curvature = self.line["slope"], self.line["curvature"]
        return t * (slope + t * curvature / 2), slope + t * curvature

    def move(self, t: float) -> None:
        self.line["value"] += self.evaluate_along(t)[0]
        vectors.add(self.gradient, t, self.image)


class LeastSquaresLoss(Loss, name="least_squares"):
    """loss(u, b) = |u - b|^2 / 2, for real or complex data."""

    is_quadratic = True

    @lazy
    def _b_less_offset(self) -> Array:
        return self.data.b if self.data.offset is None else self.data.b - self.data.offset

    @lazy
    def _centred_b(self) -> tuple[Array, Array]:
        """b less the offset, centred for an intercept and weighted; and the means taken off."""
        data = self.data
        b = self._b_less_offset
        means = np.zeros(len(b))
        if data.fit_intercept:
            for _ in range(2):  # The second pass removes the rounding of the first.
                mean = np.average(b, axis=1, weights=data.weights)
                b = b - mean[:, None]
                means = means + mean
        if data.weights is not None:
            b = b * np.sqrt(data.weights)
        return b, means

    @lazy
    def _moments(self) -> Any:
        """The `Moments` of a distributed A and b; None if A is local or `Remote` gives none."""
        remote = self.data.A.remote
        if remote is None:
            return None
        moments = remote.moments(self._b_less_offset, self.data.all_weights[None])
        return moments[0] if moments else None

    @lazy
    def quadratic_by_row(self) -> LinearSystem:
        A = formed(self.predictor[0], self.data.weights, self.data.fit_intercept)
        return LinearSystem(A, self._centred_b[0])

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
        """A^H b, computed as minus the gradient at x = 0 so that a fused kernel can serve.

        BLAS's threads would keep spinning after the call, and compete with those of the kernels.
        """
        A, b = self.quadratic
        return -A.gradient_and_rss(np.zeros((len(b), A.shape[1]), b.dtype), b)[0]

    def start(self, x: Array, products: Operator | None = None) -> QuadraticState:
        A, b = self.quadratic
        if x.any():
            gradient, rss = A.gradient_and_rss(x, b)
        else:
            gradient, rss = -self.correlation, self.null_deviance
        line = np.array([(rss / 2, 0.0, 0.0)], _LINE)[0]
        return QuadraticState(products or A, A.norms.squared, gradient, np.empty_like(x), line)

    @lazy
    def _column_means(self) -> Array:
        if self._moments is not None:
            return self._moments.means
        A, shift = self.predictor
        return shift + column_means(A, self.data.weights)

    def intercept(self, x: Array) -> Array:
        if not self.data.fit_intercept:
            return super().intercept(x)
        return self._centred_b[1] - np.einsum("ij,j->i", x, self._column_means)

    def row_losses(self, x: Array) -> Array:
        data = self.data
        b = self._b_less_offset
        residuals = data.A.forward(x) - b if x.any() else -b
        if data.fit_intercept:
            residuals += self.intercept(x)[:, None]
        return np.einsum("ij,ij->j", residuals.conj(), residuals).real / 2

    def restricted(self, N: Operator) -> Self:
        A, b = self.quadratic
        return self.with_data(Data(A.with_columns(lambda B: composed(B, N)), b, self.data.targets))

    def _is_tall(self) -> bool:
        """Return whether A is stored here, and is large and tall enough to repay compression."""
        m, d = self.data.A.shape
        large = m * d > costs.COMPRESS_FROM_ENTRIES and m > costs.COMPRESS_FROM_ASPECT * d
        return large and self._moments is None and self.quadratic_by_row.A.stored is not None

    def _with_gram(self, A: Operator, gram: Array) -> Self:
        """Return this loss compressed by ``gram = A^H A``; or itself, if that loses digits."""
        short = compressed(A, gram, self._centred_b[0])
        if short is None:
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
        """Return the reweighted loss, compressed at once if A is tall and dense."""
        loss = super().reweighted(weights)
        A = self.data.A
        dense = A.stored is not None and not A.stored.is_sparse
        if not (dense and self._is_tall() and A.shape[1] <= costs.DOWNDATE_UP_TO_COLUMNS):
            return loss
        downdated = self._downdated(weights)
        return loss if downdated is None else loss._with_gram(*downdated)  # noqa: SLF001

    def _downdated(self, weights: Array) -> tuple[Operator, Array] | None:
        """Return the design for lesser weights and its Gram matrix; None if too much cancels.

        Trimming changes few rows, so their Gram matrix is subtracted from the one that is known.
        """
        design = self.quadratic_by_row.A.stored
        assert design is not None
        old_weights = self.data.all_weights
        rows = np.flatnonzero(weights != old_weights)
        lost_shares = 1 - weights[rows] / old_weights[rows]
        removed = design.matrix.take(rows, axis=0)
        removed *= np.sqrt(lost_shares)[:, None]
        gram = design.dense_gram() - removed.conj().T @ removed
        kept_shares = np.ones(weights.size)
        kept_shares[rows] -= lost_shares
        A = weighted(design, kept_shares, False)
        if self.data.fit_intercept:  # The rows that leave move the means, so centre again.
            removed_sums = np.sqrt(lost_shares * old_weights[rows]) @ removed
            gram -= np.outer(removed_sums.conj(), removed_sums) / weights.sum()
            A = Centred(A, np.sqrt(weights / weights.sum()))
        if (gram.diagonal().real < _LEAST_DOWNDATED_SHARE * design.norms.squared).any():
            return None
        return A, gram
