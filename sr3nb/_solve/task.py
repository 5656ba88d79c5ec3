"""What a method is given, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._kernels import vectors
from .._kernels.jit import record
from .._linear.system import System
from ..regularizers.base import Prox, Regularizer, Shape

# Below this nominal cost of a step, in nanoseconds, Python's overhead shows and the loop is
# compiled whole. Above it the loop runs in Python, where it can use threads and BLAS.
COMPILE_BELOW = 1e5


class Fit(Protocol):
    """The data term at the current x, and along a line from there."""

    @property
    def gradient(self) -> np.ndarray: ...

    def value(self) -> float: ...

    def curvature(self) -> float:
        """The c for which c A^H A is near the Hessian."""

    def aim(self, p: np.ndarray) -> None:
        """Prepare to move along p."""

    def along(self, t: float) -> tuple[float, float]:
        """The change in value at x + t p, and the slope there."""

    def move(self, t: float) -> None: ...


_VALUE, _SLOPE, _CURVATURE = range(3)


@record
class Quadratic(NamedTuple):
    """The `Fit` of least squares. It needs one product with A^H A a step, and no m-vector."""

    A: Any
    squares: np.ndarray
    gradient: np.ndarray
    image: np.ndarray
    numbers: np.ndarray

    def value(self) -> float:
        return self.numbers[_VALUE]

    def curvature(self) -> float:
        return 1.0

    def aim(self, p: np.ndarray) -> None:
        self.aim_at(p, self.A.gram(p))

    def aim_at(self, p: np.ndarray, image: np.ndarray) -> None:
        slope, curvature, size = vectors.keep_image(
            self.image, image, p, self.gradient, self.squares
        )
        # Along a null vector of A, slope and curvature are both rounding; keep their ratio sane.
        self.numbers[_SLOPE], self.numbers[_CURVATURE] = slope, max(curvature, 1e-15 * size)

    def along(self, t: float) -> tuple[float, float]:
        slope, curvature = self.numbers[_SLOPE], self.numbers[_CURVATURE]
        return t * (slope + t * curvature / 2), slope + t * curvature

    def move(self, t: float) -> None:
        self.numbers[_VALUE] += self.along(t)[0]
        vectors.add(self.gradient, t, self.image)


class LeastSquares:
    """Every loss has these members. `size` is twice its value at x = 0; `start` gives a `Fit`."""

    convex = True

    def __init__(self, b: np.ndarray) -> None:
        self.b, self.size = b, vectors.dot(b, b)

    def by_row(self, u: np.ndarray) -> np.ndarray:
        return (abs(u - self.b) ** 2).sum(axis=0) / 2

    def without(self, rows: np.ndarray) -> "LeastSquares":
        return LeastSquares(self.b * ~rows)

    def start(self, system: System, x: np.ndarray) -> Quadratic:
        gradient, squares = system.A.misfit(x, self.b)
        numbers = np.array([squares / 2, 0.0, 0.0])
        return Quadratic(system.solver.A, system.A.squares, gradient, np.empty_like(x), numbers)


@dataclass
class Task:
    """A problem without its regularizer. Arrays have one row a target.

    `shape` is that of the user's w, `trim` the number of rows to set aside, and `free` a mask of
    the unknowns that may move, if not all.
    """

    system: System
    loss: Any
    shape: Shape
    dtype: np.dtype
    constraints: Any = None
    trim: int = 0
    free: np.ndarray | None = None
    null_solutions: dict[Regularizer, "Outcome"] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem, in which x(w) is a solve with H."""
        return isinstance(self.loss, LeastSquares) and self.constraints is None and not self.trim

    def outcome(self, x: np.ndarray, w: np.ndarray, penalty: float) -> "Outcome":
        """The pair (x, w) with its objective, given lam R(w). The residual is yet to be set."""
        fit, distance = self.loss.start(self.system, x), self.system.C.forward(x) - w
        objective = fit.value() + penalty + self.system.kappa * vectors.dot(distance, distance) / 2
        return Outcome(x, w, float(objective), np.inf, fit)

    def zeros(self, length: int) -> np.ndarray:
        return np.zeros((int(np.prod(self.shape[1:])), length), self.dtype)

    def bind(self, regularizer: Regularizer) -> Prox:
        return regularizer._bind(self.shape, self.dtype)

    @cached_property
    def correlation(self) -> np.ndarray:
        """A^H b."""
        return self.system.A.adjoint(self.loss.b)

    def right_side(self, w: np.ndarray) -> np.ndarray:
        return self.correlation + self.system.kappa * self.system.C.adjoint(w)

    def floor(self, objective: float, x: np.ndarray | None = None) -> float:
        """What is added to an objective to measure progress against, as it may be zero."""
        size, system = self.loss.size, self.system
        if size == 0 and x is not None and hasattr(self.loss, "b"):  # b = 0 sets no scale; x does
            size = vectors.weighted_squares(x, system.A.squares + system.kappa * system.C.squares)
        return 1e-7 * (size or abs(objective)) + 1e-300


class Outcome(NamedTuple):
    """A point with its exact objective. `fit` is the data term there."""

    x: np.ndarray
    w: np.ndarray
    objective: float
    residual: float
    fit: Any
    outliers: np.ndarray | None = None
