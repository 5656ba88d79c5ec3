"""The data terms other than least squares, as the loop in x uses them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._kernels import losses as kernels
from .._kernels import vectors
from .._linear.system import System
from ..operators._maps.base import Map
from ..regularizers.base import from_rows, to_rows


@dataclass
class Pointwise:
    """A weighted sum over the entries of A x."""

    kind: int
    delta: float
    b: np.ndarray
    weights: np.ndarray
    convex = True

    def evaluate(self, u: np.ndarray, t: float, du: np.ndarray) -> tuple[Any, ...]:
        values, slopes = np.empty_like(u), np.empty_like(u)
        sums = kernels.evaluate(
            self.kind, self.delta, self.b, self.weights, u, t, du, values, slopes
        )
        return *sums, values, slopes

    def by_row(self, u: np.ndarray) -> np.ndarray:
        return self.evaluate(u, 0.0, u)[3].sum(axis=0)

    def without(self, rows: np.ndarray) -> "Pointwise":
        return replace(self, weights=self.weights * ~rows)

    @cached_property
    def size(self) -> float:
        return 2 * float(self.by_row(np.zeros_like(self.b)).sum())

    def constant(self, outliers: np.ndarray | None) -> float:
        """What the kernels leave out so that the loss is zero at its best."""
        if self.kind != kernels.POISSON:
            return 0.0
        counts = self.b if outliers is None else self.b * ~outliers
        return float((self.weights * counts * (1 - np.log(np.where(counts > 0, counts, 1)))).sum())

    def start(self, system: System, x: np.ndarray) -> "_PointwiseFit":
        return _PointwiseFit(self, system.A, x)


class _PointwiseFit:
    def __init__(self, loss: Pointwise, A: Map, x: np.ndarray) -> None:
        self._loss, self._A, self._u = loss, A, A.forward(x).copy()
        self._du, self._t = np.zeros_like(self._u), np.nan
        self.move(0.0)

    def value(self) -> float:
        return self._value

    def curvature(self) -> float:
        return max(self._curvature, 1e-12)

    def aim(self, p: np.ndarray) -> None:
        self._du, self._t = self._A.forward(p), np.nan

    def _at(self, t: float) -> tuple[Any, ...]:
        if t != self._t:
            self._t, self._last = t, self._loss.evaluate(self._u, t, self._du)
        return self._last

    def along(self, t: float) -> tuple[float, float]:
        value, slope = self._at(t)[:2]
        return value - self._value, slope

    def move(self, t: float) -> None:
        self._value, _, self._curvature, _, slopes = self._at(t)
        vectors.add(self._u, t, self._du)
        self.gradient = self._A.adjoint(slopes)


@dataclass
class Smooth:
    """The user's function of x. `targets` is the trailing shape of x."""

    function: Callable[[np.ndarray], Any]
    derivative: Callable[[np.ndarray], Any]
    convex: bool
    targets: tuple[int, ...]
    size = 0.0

    def evaluate(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """An infinite value, outside the function's domain, comes with no gradient."""
        x = from_rows(rows, (-1, *self.targets))
        value = _checks.numeric("the value of loss", self.function(x.copy()))
        if value.size != 1 or value.dtype.kind == "c":
            raise ValueError(f"the value of loss must be one real number, got {value}")
        if not np.isfinite(value):
            return np.inf, np.full_like(rows, np.nan)
        gradient = _checks.array("the gradient of loss", self.derivative(x.copy()), real=True)
        if gradient.shape != x.shape:
            raise ValueError(
                f"the gradient of loss has shape {gradient.shape}, but x has {x.shape}"
            )
        return float(value.item()), to_rows(gradient)

    def start(self, system: System, x: np.ndarray) -> "_SmoothFit":
        return _SmoothFit(self, system.A, x)


class _SmoothFit:
    def __init__(self, loss: Smooth, A: Map, x: np.ndarray) -> None:
        self._loss, self._A, self._x = loss, A, x.copy()
        self._value, self.gradient = loss.evaluate(x)
        if self._value == np.inf:
            raise ValueError("the value of loss is NaN or inf at the start; give another w0")

    def value(self) -> float:
        return self._value

    def curvature(self) -> float:
        """Measured against that of ||A x||^2 / 2, by a short step along the gradient."""
        p = vectors.scale_columns(self.gradient, 1 / np.maximum(self._A.squares, 1e-300))
        p *= self._A.squares > 0
        model, rate = vectors.dot(p, self._A.gram(p)), vectors.dot(p, self.gradient)
        if not model > 0:
            return 1.0
        t = 1e-4 * max(rate / model, np.sqrt(vectors.dot(self._x, self._x) / vectors.dot(p, p)))
        bend = vectors.dot(p, self.gradient - self._loss.evaluate(self._x - t * p)[1]) / t
        return abs(bend) / model if abs(bend) > 0 else 1.0

    def aim(self, p: np.ndarray) -> None:
        self._p = p.copy()

    def along(self, t: float) -> tuple[float, float]:
        self._last = self._loss.evaluate(self._x + t * self._p)
        return self._last[0] - self._value, vectors.dot(self._last[1], self._p)

    def move(self, t: float) -> None:
        """To the point that was last looked at, as the line search always does."""
        self._x += t * self._p
        self._value, self.gradient = self._last
