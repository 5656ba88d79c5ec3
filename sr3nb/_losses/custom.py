"""The loss behind `CustomLoss`: the user's own smooth function of x."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._inputs import checks
from .._kernels import vectors
from .._operators.base import Operator
from .._operators.derived import composed
from .._runtime.layout import from_rows, to_rows
from .base import Array, Data, Loss

# A function of x as rows, which returns the value and the gradient as rows.
ValueAndGradient = Callable[[Array], tuple[float, Array]]

# The finite difference for the curvature steps this share of a Newton step, or of ||x|| if that
# is longer: short enough to be local, and long enough to stay clear of rounding.
_DIFFERENCE_STEP = 1e-4
_TINY = 1e-300  # This keeps a column of zeros from dividing by zero.


def checked_function(
    value: Callable[..., Any], gradient: Callable[..., Any], data: Data
) -> ValueAndGradient:
    """Join the user's two functions into one on rows, which checks what they return.

    Outside the domain the value is inf and the gradient NaN, and `gradient` is not called.
    """

    def function(rows: Array) -> tuple[float, Array]:
        x = from_rows(rows, (-1, *data.targets))
        number = checks.numeric("the value of loss", value(x.copy()))
        if number.size != 1 or number.dtype.kind == "c":
            raise ValueError(f"the value of loss must be one real number, got {number}")
        if not np.isfinite(number):
            return np.inf, np.full_like(rows, np.nan)
        slopes = checks.array("the gradient of loss", gradient(x.copy()), real=True)
        if slopes.shape != x.shape:
            raise ValueError(f"the gradient of loss has shape {slopes.shape}, but x has {x.shape}")
        return float(number.item()), to_rows(slopes)

    return function


class FunctionLoss(Loss):
    """Any smooth function of x, which does not depend on `data`.

    A^H A only stands in for the Hessian in the preconditioner, and b gives the number of targets.
    """

    has_rows = False
    sums_over_rows = False
    null_deviance = 0.0  # x = 0 may lie outside the domain, so it sets no scale.

    def __init__(self, data: Data, function: ValueAndGradient, convex: bool) -> None:
        super().__init__(data, function=function, convex=convex)
        self._function = function
        self.convex = convex

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("a CustomLoss is not supported with complex data")

    def start(self, x: Array, products: Operator | None = None) -> "_FunctionState":
        return _FunctionState(self._function, self.design, x)

    def value_at(self, x: Array) -> float:
        return self._function(x)[0]

    def restricted(self, N: Operator) -> Self:
        def function(y: Array) -> tuple[float, Array]:
            value, gradient = self._function(N.forward(y))
            return value, N.adjoint(gradient) if value < np.inf else np.full_like(y, np.nan)

        return type(self)(self.data._replace(A=composed(self.data.A, N)), function, self.convex)


class _FunctionState:
    """The `LossState` of a `FunctionLoss`. Each trial step calls the function once."""

    def __init__(self, function: ValueAndGradient, A: Operator, x: Array) -> None:
        self._function = function
        self._A = A
        self._x = x.copy()
        self._value, self.gradient = function(x)
        if self._value == np.inf:
            raise ValueError("the value of loss is NaN or inf at the start; give another w0")

    def value(self) -> float:
        return self._value

    half_deviance = value

    def scale(self) -> float:
        return abs(self._value)

    def curvature(self) -> float:
        """Return the ratio of the loss's curvature to that of ||A x||^2 / 2, or 1 if unknown.

        Both are taken along the diagonally scaled gradient p; the loss's by a finite difference.
        """
        squared_norms = self._A.norms.squared
        p = self.gradient * (squared_norms > 0) / np.maximum(squared_norms, _TINY)
        modelled = vectors.dot(p, self._A.gram(p))
        if not modelled > 0:
            return 1.0
        newton_step = vectors.dot(p, self.gradient) / modelled
        step_as_long_as_x = np.sqrt(vectors.dot(self._x, self._x) / vectors.dot(p, p))
        t = _DIFFERENCE_STEP * max(newton_step, step_as_long_as_x)
        measured = vectors.dot(p, self.gradient - self._function(self._x - t * p)[1]) / t
        return float(abs(measured) / modelled) if abs(measured) > 0 else 1.0

    def set_direction(self, p: Array) -> None:
        self._p = p.copy()

    def predict_slope(self, t: float) -> float:
        return np.nan

    def evaluate_along(self, t: float) -> tuple[float, float]:
        self._trial = self._function(self._x + t * self._p)
        value, gradient = self._trial
        return value - self._value, vectors.dot(gradient, self._p)

    def move(self, t: float) -> None:
        self._x += t * self._p
        self._value, self.gradient = self._trial
