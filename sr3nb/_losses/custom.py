"""The user's own smooth function of x."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._inputs import checks
from .._kernels import vectors
from .._operators.base import Operator
from .._operators.derived import composed
from .._runtime.layout import from_rows, to_rows
from .base import Array, Data, Loss

# From x with one row a target, to the value and the gradient.
Function = Callable[[Array], tuple[float, Array]]


def checked(value: Callable[..., Any], gradient: Callable[..., Any], data: Data) -> Function:
    """An infinite value, outside the function's domain, comes with no gradient."""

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


class Smooth(Loss):
    has_rows, can_trim, null_deviance = False, False, 0.0

    def __init__(self, data: Data, function: Function, convex: bool) -> None:
        super().__init__(data, function=function, convex=convex)
        self._function, self.convex = function, convex

    def check(self) -> None:
        if self.data.b.dtype.kind == "c":
            raise ValueError("a CustomLoss is not supported with complex data")

    def start(self, x: Array, products: Operator | None = None) -> "_CustomState":
        return _CustomState(self._function, self.design, x)

    def value_at(self, x: Array) -> float:
        return self._function(x)[0]

    def restricted(self, N: Operator) -> Self:
        def function(y: Array) -> tuple[float, Array]:
            value, gradient = self._function(N.forward(y))
            return value, N.adjoint(gradient) if value < np.inf else np.full_like(y, np.nan)

        return type(self)(self.data._replace(A=composed(self.data.A, N)), function, self.convex)


class _CustomState:
    def __init__(self, function: Function, A: Operator, x: Array) -> None:
        self._function, self._A, self._x = function, A, x.copy()
        self._value, self.gradient = function(x)
        if self._value == np.inf:
            raise ValueError("the value of loss is NaN or inf at the start; give another w0")

    def value(self) -> float:
        return self._value

    half_deviance = value

    def scale(self) -> float:
        return abs(self._value)

    def curvature(self) -> float:
        """Measured against that of ||A x||^2 / 2, by a short step along the gradient."""
        squares = self._A.norms.squared
        p = self.gradient * (squares > 0) / np.maximum(squares, 1e-300)
        model, rate = vectors.dot(p, self._A.gram(p)), vectors.dot(p, self.gradient)
        if not model > 0:
            return 1.0
        t = 1e-4 * max(rate / model, np.sqrt(vectors.dot(self._x, self._x) / vectors.dot(p, p)))
        bend = vectors.dot(p, self.gradient - self._function(self._x - t * p)[1]) / t
        return float(abs(bend) / model) if abs(bend) > 0 else 1.0

    def set_direction(self, p: Array) -> None:
        self._p = p.copy()

    def evaluate_along(self, t: float) -> tuple[float, float]:
        self._last = self._function(self._x + t * self._p)
        return self._last[0] - self._value, vectors.dot(self._last[1], self._p)

    def move(self, t: float) -> None:
        self._x += t * self._p
        self._value, self.gradient = self._last
