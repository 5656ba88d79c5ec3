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
    A : Map
        The form of A whose products with A^H A are the cheapest.
    apply_cost, build_cost : float
        Nominal nanoseconds to use an inverse, and of steps to take before making another.
    """

    name: str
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


def positive(diagonal: np.ndarray) -> np.ndarray:
    """Fill the zeros of a diagonal. They belong to unknowns on which nothing depends."""
    if diagonal.min() > 0:
        return diagonal
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


# A pivot this far below its diagonal entry is rounding: the matrix is singular, and is shifted.
LEAST_PIVOT = 1e-14
SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
