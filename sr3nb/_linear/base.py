"""What a way to solve with H offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np

from ..operators._maps.base import Map


class Inverse(Protocol):
    """A positive definite approximation to the inverse of a matrix."""

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        """A new array, with one row for each row of `rhs`."""


class Solver(ABC):
    """Makes inverses of ``A^H A + kappa C^H diag(stiffness) C``; H has stiffness 1.

    An inverse is only ever a preconditioner, so rounding or a shift in it costs steps, not
    accuracy.

    Attributes
    ----------
    name, factorization
        What the result reports.
    exact : bool
        Whether an inverse is that of the very matrix, for any stiffness.
    A : Map
        The form of A whose products with A^H A are the cheapest.
    apply_cost, build_cost : float
        Nominal nanoseconds to use an inverse, and of steps to take before making another.
    """

    name: str
    exact = False
    factorization: str | None = None
    apply_cost: float
    build_cost: float

    def __init__(self, A: Map, C: Map, kappa: float) -> None:
        self.A, self.C, self.kappa = A, C, kappa

    @abstractmethod
    def inverse(self, stiffness: np.ndarray) -> Inverse: ...

    @cached_property
    def inverse_of_h(self) -> Inverse:
        return self.inverse(np.ones(self.C.shape[0]))


class PerTarget:
    """One inverse for each target."""

    def __init__(self, inverses: list[Inverse]) -> None:
        self._inverses = inverses

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        pairs = zip(self._inverses, rhs, strict=True)
        return np.concatenate([inverse.apply(row[None]) for inverse, row in pairs])


class Scaled:
    """An inverse times a number, or times a mask that keeps some unknowns still."""

    def __init__(self, inverse: Inverse, factor: float | np.ndarray) -> None:
        self._inverse, self._factor, self._mask = inverse, factor, factor != 0

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs * self._mask) * self._factor


class LowRankUpdate:
    """The inverse once ``weights[j] * outer(rows[j], rows[j])`` is added for each j (Woodbury)."""

    def __init__(self, inverse: Inverse, rows: np.ndarray, weights: np.ndarray) -> None:
        self._inverse = inverse
        self._images = np.array([inverse.apply(row).ravel() for row in rows])
        inner = self._images @ rows.reshape(len(rows), -1).T
        diagonal = inner.diagonal()
        # Past this the subtraction in `apply` would leave nothing but rounding.
        inner = inner + np.diag(np.maximum(1 / weights, 1e-9 * diagonal))
        self._core = np.linalg.inv(inner)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        correction = self._core @ (self._images @ rhs.ravel()) @ self._images
        return self._inverse.apply(rhs) - correction.reshape(rhs.shape)


def positive(diagonal: np.ndarray) -> np.ndarray:
    """Fill the zeros of a diagonal. They belong to unknowns on which nothing depends."""
    if diagonal.min() > 0:
        return diagonal
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


# A pivot this far below its diagonal entry is rounding: the matrix is singular, and is shifted.
LEAST_PIVOT = 1e-14
SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
