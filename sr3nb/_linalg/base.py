"""What a way to solve with H offers.

Inverses that are made of other inverses.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._operators.base import Operator, StoredOperator
from .._runtime import lapack
from .._runtime.lazy import lazy


class Inverse(Protocol):
    """A positive definite approximation to the inverse of a matrix."""

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        """A new array, with one row for each row of `rhs`."""


class TooLarge(Exception):
    """A factorisation needs more memory, or larger indices, than its library has."""


class Solver(ABC):
    """Makes inverses of ``A^H A + kappa C^H diag(stiffness) C``; H has stiffness 1.

    An inverse is only ever a preconditioner, so rounding or a shift in it costs steps, not
    accuracy.

    Attributes
    ----------
    name, factorization
        What the result reports. Nothing else may depend on them.
    direct : bool
        Whether the inverse is that of H itself, so that a solve with H takes a step or two.
    exact : bool
        Whether that holds for any stiffness.
    exact_when_soft : bool
        Whether it holds even for a stiffness near zero.
    holds_gram : bool
        Whether it has formed A^H A as a dense matrix.
    A : Map
        The form of A whose products with A^H A are the cheapest.
    apply_cost, build_cost, setup_cost : float
        Nominal nanoseconds to use an inverse, to make one, and to be `rebuilt`.
    """

    name: str
    factorization: str | None = None
    direct, exact, exact_when_soft, holds_gram = True, False, False, False
    apply_cost: float
    build_cost: float

    def __init__(self, A: Operator, C: Operator, kappa: float, *plan: Any) -> None:
        self.A, self.C, self.kappa, self._plan = A, C, kappa, plan
        self.setup_cost = 2 * A.cost

    @abstractmethod
    def inverse(self, envelope_curvature: np.ndarray) -> Inverse: ...

    @lazy
    def inverse_of_h(self) -> Inverse:
        return self.inverse(np.ones(self.C.shape[0]))

    def rebuilt(self, A: Operator) -> Self:
        """The same way to solve, for the same A with other weights on its rows."""
        return type(self)(A, self.C, self.kappa, *self._plan)


class Factorable(NamedTuple):
    """A^H A is ``B^H B - outer(means, means^H)``, with no second term if `means` is None."""

    B: StoredOperator
    means: np.ndarray | None

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        gram = self.B.dense_gram(columns)
        if self.means is None:
            return gram
        means = self.means if columns is None else self.means[columns]
        return gram - np.outer(means, means.conj())


def factorable(A: Operator) -> Factorable | None:
    """What a factorisation needs of A; None for an operator."""
    B, means = A.structure.uncentred or (A, None)
    return None if B.stored is None else Factorable(B.stored.for_factoring or B.stored, means)


def entries_of(A: Operator) -> Factorable:
    """`factorable`, for a map that is known to be so."""
    found = factorable(A)
    assert found is not None
    return found


def positive(diagonal: np.ndarray) -> np.ndarray:
    """Fill the zeros of a diagonal. They belong to unknowns on which nothing depends."""
    if diagonal.min() > 0:
        return diagonal
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


# A pivot this far below its diagonal entry is rounding: the matrix is singular, and is shifted.
LEAST_PIVOT = 1e-14
SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


class PerTarget:
    """One inverse for each target."""

    def __init__(self, inverses: list[Inverse]) -> None:
        self._inverses = inverses

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        pairs = zip(self._inverses, rhs, strict=True)
        return np.concatenate([inverse.apply(row[None]) for inverse, row in pairs])


class Flattened:
    """An inverse that acts on all the targets as one vector."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs.reshape(1, -1)).reshape(rhs.shape)


class Scaled:
    """An inverse times a number for each target; a factor of 0 keeps an unknown still."""

    def __init__(self, inverse: Inverse, factor: np.ndarray) -> None:
        self._inverse, self._factor, self._mask = inverse, factor, factor != 0

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs * self._mask) * self._factor


class LowRankUpdate:
    """The inverse once ``weights[j] * outer(rows[j], rows[j])`` is added for each j (Woodbury)."""

    def __init__(self, inverse: Inverse, rows: np.ndarray, weights: np.ndarray) -> None:
        self._inverse = inverse
        self._images = np.array([inverse.apply(row).ravel() for row in rows])
        inner = lapack.product(self._images, rows.reshape(len(rows), -1).T)
        diagonal = inner.diagonal()
        # Past this the subtraction in `apply` would leave nothing but rounding.
        inner = inner + np.diag(np.maximum(1 / weights, 1e-9 * diagonal))
        self._core = lapack.inv(inner)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        correction = self._core @ (self._images @ rhs.ravel()) @ self._images
        return self._inverse.apply(rhs) - correction.reshape(rhs.shape)


class _Centred:
    def __init__(self, inverse: Inverse, means: np.ndarray) -> None:
        self._inverse, self._image = inverse, inverse.apply(means[None])[0]
        # Below this the remainder is the inverse's own rounding.
        self._remainder = max(1 - np.vdot(means, self._image).real, 1e-10)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        along = np.einsum("ij,j->i", rhs, self._image.conj()) / self._remainder
        return self._inverse.apply(rhs) + along[:, None] * self._image


def centred(inverse: Inverse, means: np.ndarray | None) -> Inverse:
    """The inverse once ``outer(means, means^H)`` is taken off (Sherman and Morrison)."""
    return inverse if means is None else _Centred(inverse, means)
