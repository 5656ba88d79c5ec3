"""The interface of a linear map.

A `Operator` multiplies. What else is known of it comes in parts, each for one kind of caller:

============= ====================================================================
`norms`       the columns' sizes, for the default kappa and for preconditioners
`structure`   what makes H easy to invert
`stored`      the entries, for factorisations and for derived matrices
`remote`      what blocks in other processes can do by themselves
`record`      the form that compiled loops take
============= ====================================================================

The identity.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from .._kernels import vectors
from .._runtime.lazy import lazy
from .compiled import IDENTITY, CompiledMatrix
from .norms import Norms


class Spectrum(NamedTuple):
    """The eigenvalues of A^H A on a grid, in the basis "fourier" or "cosine".

    A multiple of the identity has one value, in the basis "any".
    """

    basis: str
    values: np.ndarray


class Structure(NamedTuple):
    """What is known of a map beyond its products.

    Attributes
    ----------
    fused_tasks : int
        How many, if the map takes their pairwise differences.
    uncentred : (Map, ndarray), optional
        B and v, if A^H A is ``B^H B - v v^H``.
    real_linear : bool
        Whether the map is linear over the reals alone, as a conjugation is. It has no matrix.
    real_domain : bool
        Whether such a map takes real vectors only.
    grid : tuple of int, optional
        The shape of the array that x flattens, if the map says.
    """

    identity: bool = False
    diagonal_gram: bool = False
    spectrum: Spectrum | None = None
    fused_tasks: int = 0
    uncentred: "tuple[Operator, np.ndarray] | None" = None
    real_linear: bool = False
    real_domain: bool = False
    grid: tuple[int, ...] | None = None


def diagonal_structure(squares: np.ndarray) -> Structure:
    """The structure of a map whose Gram matrix is this diagonal."""
    uniform = Spectrum("any", np.array(squares[0])) if np.ptp(squares) == 0 else None
    return Structure(diagonal_gram=True, spectrum=uniform)


class Remote(Protocol):
    """Work that is done where the blocks of rows are, so that no vector of rows travels."""

    def scaled(self, factors: np.ndarray) -> "Operator":
        """The map with each row times its factor."""

    def less_levels(self, levels: np.ndarray) -> "Operator":
        """The map with each column's level taken off its entries."""

    def moments(self, b: np.ndarray, weights: np.ndarray) -> Any:
        """The rows' `Moments` for each row of `weights`; None if the columns are too many."""


class Operator(ABC):
    """A linear map that acts on each row of its argument.

    A product may return its argument, so callers do not write into the result.

    Attributes
    ----------
    cost : float
        Nominal nanoseconds for one product with A^H A.
    precision : float
        The relative rounding of a product.
    """

    shape: tuple[int, int]
    is_complex: bool
    cost: float
    precision = float(np.finfo(float).eps)

    @abstractmethod
    def _forward(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _adjoint(self, y: np.ndarray) -> np.ndarray: ...

    def _gram(self, x: np.ndarray) -> np.ndarray:
        return self._adjoint(self._forward(x))

    def _apply(self, product: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        if self.is_complex:
            return product(v.astype(complex, copy=False))
        if v.dtype.kind != "c":
            return product(v)
        parts = product(np.concatenate([v.real, v.imag]))
        return parts[: len(v)] + 1j * parts[len(v) :]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._forward, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._apply(self._adjoint, y)

    def gram(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self._gram, x)

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        """A^H (A x - b) and ||A x - b||^2."""
        residual = self.forward(x) - b if x.any() else -b
        return self.adjoint(residual), vectors.dot(residual, residual)

    def with_columns(self, change: "Callable[[Operator], Operator]") -> "Operator":
        """`change(self)`, for a change to the columns alone. A wrapper of rows passes it inside."""
        return change(self)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of A^H diag(weights) A; a guess, unless `norms.weighable`."""
        return self.norms.squared * weights.mean()

    @lazy
    def norms(self) -> Norms:
        raise NotImplementedError

    @lazy
    def structure(self) -> Structure:
        return Structure()

    @property
    def stored(self) -> "StoredOperator | None":
        return None

    @property
    def remote(self) -> Remote | None:
        return None

    @lazy
    def record(self) -> CompiledMatrix | None:
        return None


class StoredOperator(Operator):
    """A map whose entries are at hand."""

    is_sparse: bool
    threads = 1

    @property
    def stored(self) -> "StoredOperator":
        return self

    @lazy
    def matrix(self) -> Any:
        """The entries, as an array or in CSR form."""
        raise NotImplementedError

    @lazy
    def for_factoring(self) -> "StoredOperator | None":
        """The same entries in another form, if a factorisation would gain from that."""
        return None

    @property
    def gram_cost(self) -> float:
        """Nominal nanoseconds for `dense_gram`; 0 once it is known."""
        return 4.0 * self.shape[1] ** 2

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        """A^H A, or its block on some columns in increasing order. Callers do not write into it."""
        part = self.matrix if columns is None else self.matrix[:, columns]
        return (part.conj().T @ part).toarray()


class IdentityOperator(StoredOperator):
    is_sparse, is_complex, cost = True, False, 0.0

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        self.structure = Structure(True, True, Spectrum("any", np.array(1.0)))
        self.record = CompiledMatrix(IDENTITY, size, size)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return x

    _adjoint = forward = adjoint = gram = _forward  # type: ignore[assignment]

    @lazy
    def norms(self) -> Norms:
        return Norms(np.ones(self.shape[0]))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return weights

    @lazy
    def matrix(self) -> Any:
        return sp.eye_array(self.shape[0], format="csr")
