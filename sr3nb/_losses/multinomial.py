"""The multinomial logistic loss."""

from functools import partial
from typing import Any

import numpy as np

from .._inputs import checks, labels, memory
from .._kernels import losses as kernels
from .._runtime.lazy import lazy
from .._runtime.warnings import listed
from . import intercept
from .base import Array
from .glm import Derivatives, Evaluation, Move
from .logistic import CategoricalLoss
from .separation import PSEUDO_COUNT, RIDGE, calibration_factor
from .tweedie import log_or_zero

_SHARES_TOLERANCE = 1e-6  # A row's shares may miss a sum of 1 by this, as in single precision.
_SLOPE_ROUNDING = 1e-13  # Per unit of weight: the rounding in a sum of the slopes p - b.


class MultinomialLoss(CategoricalLoss, name="multinomial"):
    """loss(u, b) = log sum_k exp(u[k]) - sum_k b[k] u[k], over the classes k of one observation.

    The targets are the classes, and `Data.b` holds each class's share of each observation: 0 or 1
    for labels. With p = softmax(u), the gradient is p - b and the Hessian is diag(p) - p p^T.
    """

    has_classes = True

    @staticmethod
    def responses(name: str, given: Any) -> Array:
        """Return shares as they are, and labels as a column for each class, in sorted order."""
        array = labels.as_array(name, given)
        if array.ndim == 2 and array.shape[1] > 1:
            return checks.array(name, array, real=True)
        classes, codes = labels.classes(name, array)
        memory.require_classes(name, classes.size, (codes.size, 0))
        return (codes[:, None] == np.arange(classes.size)).astype(float)

    def check(self) -> None:
        b, name = self.data.b, self.data.name
        if b.dtype.kind != "c" and (
            b.min() < 0 or abs(b.sum(axis=0) - 1).max() > _SHARES_TOLERANCE
        ):
            raise ValueError(
                f"{name} must hold labels for loss='multinomial', or rows of shares that sum to 1"
            )
        # With the identity for A, the loss only scores predictions.
        if not self.data.A.structure.identity:
            memory.require_classes(name, len(b), self.data.A.shape)
        if np.count_nonzero(self._class_totals) < 2:
            raise ValueError(f"{name} has only one class with positive weight; it needs at least 2")
        super().check()

    @lazy
    def _class_totals(self) -> Array:
        return self.weigh(self.data.b).sum(axis=1)

    def why_no_intercept(self) -> str | None:
        if not self.data.fit_intercept or self._class_totals.all():
            return None
        empty = listed("place", np.flatnonzero(self._class_totals == 0))
        return f"the sorted classes have no weight at {empty}, so no intercept is best"

    def prepare(self) -> Array:
        """Return the entropy of each observation's shares: the least that its loss can be."""
        return -(self.data.b * log_or_zero(self.data.b)).sum(axis=0)

    @lazy
    def _ridge_centres(self) -> Array:
        """The log of each class's total weight if an intercept is fitted, and otherwise 0."""
        return self.data.fit_intercept * np.log(self._class_totals + PSEUDO_COUNT)

    def evaluate(self, move: Move, values: Array | None = None) -> Evaluation:
        """Evaluate by a kernel of its own, as the classes interact. `parameter` is the ridge."""
        shape = move.u.shape
        out = np.empty(shape), np.empty(shape), np.empty(shape)
        values = np.empty((1, shape[1])) if values is None else values
        constants = *self._constants, self.parameter, self._ridge_centres
        kernel = partial(kernels.multinomial, *constants, values, *out)
        return self._in_threads(kernel, move, Derivatives(*out))

    def best_shift(self, u: Array, known: Evaluation | None) -> tuple[Array, Evaluation]:
        negligible = _SLOPE_ROUNDING * self.data.total_weight
        return intercept.best_coupled_shift(self.at, u, known, negligible)

    def intercept(self, x: Array) -> Array:
        """Return the best intercepts. Only their differences matter, so their mean is made 0."""
        intercepts = super().intercept(x)
        return intercepts - intercepts[self._class_totals > 0].mean()

    def constant(self) -> float:
        return float(self.weigh(self.prepare()[None]).sum())

    @staticmethod
    def mean(u: Array) -> Array:
        odds = np.exp(u - u.max(axis=0))
        return odds / odds.sum(axis=0)

    @property
    def events(self) -> float:
        return min(self._count(row < 1) for row in self.data.b)

    def regularized(self) -> Any:
        return RegularizedMultinomialLoss(self.data)

    def calibration_factor(self, u: Array, parameters: Array) -> Array:
        count = parameters.sum() + len(u) - 1  # All but one of the intercepts are free.
        return np.full(len(u), calibration_factor(u, self.data.b, self.data, count))


class RegularizedMultinomialLoss(MultinomialLoss):
    """The loss plus the ridge of `RegularizedLogisticLoss`, on the differences among classes."""

    parameter = RIDGE
