"""`Solver`, the interface of a way to solve with H, and the inverses that solvers return.

A solver makes an `Inverse` for each new envelope curvature, which `Solver` defines. The classes at
the end of this file build one inverse from others: block-diagonal over the targets, scaled, or
updated by a term of low rank.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._operators.base import Operator, StoredOperator
from .._runtime import lapack
from .._runtime.lazy import lazy

# Floors on 1 / weight in `LowRankUpdate`, and on the denominator in `_RankOneDowndate`. Below them,
# the subtractions in those formulas would leave only the rounding error of the inner inverse.
_LEAST_INVERSE_WEIGHT = 1e-9  # as a share of r^T M^-1 r, for a row r of the update
_LEAST_DENOMINATOR = 1e-10


class Inverse(Protocol):
    """A positive definite approximation to the inverse of a matrix."""

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        """Return a new array that holds the inverse times each row of `rhs`."""


class FactorTooLarge(Exception):
    """A factorisation needs more memory, or larger indices, than its library has."""


class Solver(ABC):
    """A way to invert ``A^H A + kappa C^H diag(envelope_curvature) C``.

    The envelope curvature is one minus the derivative of the prox. Where it is 1 throughout, the
    matrix is H. An inverse is only ever a preconditioner, so rounding or a shift in it costs
    steps and not accuracy.

    Attributes
    ----------
    name, factorization
        The labels by which the result reports this solver. No behaviour may depend on them.
    direct : bool
        Whether `inverse_of_h` is exact, so that a solve with H takes a step or two.
    exact : bool
        Whether `inverse` is exact for any envelope curvature.
    exact_at_low_curvature : bool
        Whether `inverse` stays exact even for an envelope curvature near zero.
    holds_gram : bool
        Whether the solver has formed A^H A as a dense matrix.
    A : Operator
        The given A, or an equal operator whose products with A^H A are cheaper.
    apply_cost, build_cost, setup_cost : float
        Nominal nanoseconds to apply an inverse, to make one, and to be `rebuilt`.
    """

    name: str
    factorization: str | None = None
    direct = True
    exact = False
    exact_at_low_curvature = False
    holds_gram = False
    apply_cost: float
    build_cost: float

    def __init__(self, A: Operator, C: Operator, kappa: float, *arguments: Any) -> None:
        """`arguments` are the subclass's further arguments, which `rebuilt` passes to it again."""
        self.A = A
        self.C = C
        self.kappa = kappa
        self.setup_cost = 2 * A.cost
        self._arguments = arguments

    @abstractmethod
    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        """Return the inverse for this curvature, which has one entry for each row of C."""

    @lazy
    def inverse_of_h(self) -> Inverse:
        return self.inverse(np.ones(self.C.shape[0]))

    def rebuilt(self, A: Operator) -> Self:
        """Return a solver of this kind for an A that differs only in the weights of its rows."""
        return type(self)(A, self.C, self.kappa, *self._arguments)


class Factorable(NamedTuple):
    """Stored entries B with ``A^H A = B^H B - means means^H``. `means` is None if uncentred."""

    B: StoredOperator
    means: np.ndarray | None

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return A^H A, or its block on `columns`, which must be in increasing order."""
        gram = self.B.dense_gram(columns)
        if self.means is None:
            return gram
        means = self.means if columns is None else self.means[columns]
        return gram - np.outer(means, means.conj())


def factorable(A: Operator) -> Factorable | None:
    """Return what a factorisation needs of A, or None if A has no stored entries."""
    B, means = A.structure.uncentred or (A, None)
    return None if B.stored is None else Factorable(B.stored.for_factoring or B.stored, means)


def entries_of(A: Operator) -> Factorable:
    """Return ``factorable(A)`` for an operator that is known to have stored entries."""
    found = factorable(A)
    assert found is not None
    return found


def gram_matrix(A: Operator) -> np.ndarray:
    """Return A^H A, from the entries of A wherever they lie, or else from its products."""
    if entries := factorable(A):
        return entries.dense_gram()
    B, means = A.structure.uncentred or (A, np.zeros(A.shape[1]))
    if B.remote:
        return B.remote.gram_matrix() - np.outer(means, means.conj())
    return A.gram(np.eye(A.shape[1])).T


def positive(diagonal: np.ndarray) -> np.ndarray:
    """Return a diagonal with its zeros replaced by its largest entry, so that it can be inverted.

    The zeros belong to unknowns on which nothing depends.
    """
    if diagonal.min() > 0:
        return diagonal
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)


class PerTarget:
    """A block-diagonal inverse, made of one inverse for each target."""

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


class ScaledInverse:
    """An inverse times a factor for each target.

    The factor may be 0 for single unknowns, which holds those unknowns fixed.
    """

    def __init__(self, inverse: Inverse, factor: np.ndarray) -> None:
        self._inverse = inverse
        self._factor = factor
        self._mask = factor != 0

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse.apply(rhs * self._mask) * self._factor


class LowRankUpdate:
    """The inverse of ``M + R^T diag(weights) R``, given that of M and the `rows` R.

    By the Woodbury identity it is ``M^-1 - Z^T (diag(1 / weights) + Z R^T)^-1 Z``, for Z = R M^-1.
    """

    def __init__(self, inverse: Inverse, rows: np.ndarray, weights: np.ndarray) -> None:
        self._inverse = inverse
        self._images = np.array([inverse.apply(row).ravel() for row in rows])
        inner = lapack.product(self._images, rows.reshape(len(rows), -1).T)
        inverse_weights = np.maximum(1 / weights, _LEAST_INVERSE_WEIGHT * inner.diagonal())
        self._core = lapack.inv(inner + np.diag(inverse_weights))

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        correction = self._core @ (self._images @ rhs.ravel()) @ self._images
        return self._inverse.apply(rhs) - correction.reshape(rhs.shape)


class _RankOneDowndate:
    """The inverse of ``M - v v^H``, given that of M.

    By the Sherman-Morrison formula it is ``M^-1 + z z^H / (1 - v^H z)``, for z = M^-1 v.
    """

    def __init__(self, inverse: Inverse, v: np.ndarray) -> None:
        self._inverse = inverse
        self._z = inverse.apply(v[None])[0]
        self._denominator = max(1 - np.vdot(v, self._z).real, _LEAST_DENOMINATOR)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        along = np.einsum("ij,j->i", rhs, self._z.conj()) / self._denominator
        return self._inverse.apply(rhs) + along[:, None] * self._z


def centred(inverse: Inverse, means: np.ndarray | None) -> Inverse:
    """Return the inverse of ``M - means means^H`` from that of M, as `Factorable` calls for."""
    return inverse if means is None else _RankOneDowndate(inverse, means)
