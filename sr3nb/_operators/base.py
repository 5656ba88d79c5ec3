"""`Operator`, the interface through which the solver uses the matrices A and C.

Vectors are the rows of C-ordered arrays, with one row for each target. So an operator of shape
(m, d) takes x of shape (targets, d) to ``x @ A.T``, of shape (targets, m).

Writing an operator
-------------------
Subclass `Operator`, set `shape`, `is_complex` and `cost`, and define the two products:

>>> class CumulativeSum(Operator):
...     def __init__(self, size):
...         self.shape = (size, size)
...         self.is_complex = False
...         self.cost = 2.0 * size
...
...     def _forward(self, x):
...         return np.cumsum(x, axis=1)
...
...     def _adjoint(self, y):
...         return np.cumsum(y[:, ::-1], axis=1)[:, ::-1].copy()
>>> CumulativeSum(3).gram(np.array([[1.0, 0.0, 0.0]])).tolist()
[[3.0, 2.0, 1.0]]

The products receive float64 arrays if the operator is real, and complex128 arrays if it is
complex. They return C-ordered arrays of the same type, leave their argument unchanged, and may be
called from several threads at once. `convert.WrappedOperator` makes the result acceptable to
`Problem`; `sr3nb.operators` has examples.

Everything else has a default. Override a member where the operator can do better:

=========================== ==============================================================
`_gram`, `gradient_and_rss` fused products, which are the work of each least-squares step
`norms`, `gram_diagonal`    exact column norms, for the default kappa and preconditioners
`structure`                 a form of A^H A that allows a direct solve with H
`stored`                    the entries, for factorisations (subclass `StoredOperator`)
`remote`                    work that row blocks in other processes can do by themselves
`record`                    the form that compiled loops take
=========================== ==============================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from .._kernels import vectors
from .._runtime.lazy import lazy
from .compiled import IDENTITY, CompiledMatrix
from .norms import Norms, ProbedNorms

_GRAM_ENTRY_COST = 4.0  # nanoseconds to allocate and fill one entry of a dense Gram matrix


class Spectrum(NamedTuple):
    """The eigenvalues of A^H A, shaped like the grid, in the basis "fourier" or "cosine".

    A multiple of the identity is diagonal in every basis. It has one value, and the basis "any".
    """

    basis: str
    values: np.ndarray


class Structure(NamedTuple):
    """What is known about an operator beyond its products. The defaults claim nothing.

    Attributes
    ----------
    identity : bool
        Whether A is the identity.
    diagonal_gram : bool
        Whether A^H A is diagonal.
    spectrum : Spectrum, optional
        The eigenvalues of A^H A, if a fast transform diagonalises it.
    fused_tasks : int
        The number of tasks whose pairwise differences the operator takes, if it takes any.
    uncentred : (Operator, ndarray), optional
        B and v, if A^H A is ``B^H B - v v^H``.
    real_linear : bool
        Whether the operator is linear over the reals only, as conjugation is. It has no matrix.
    real_domain : bool
        Whether a real-linear operator takes real vectors only.
    grid : tuple of int, optional
        The shape of the array that x flattens, if the operator declares one.
    """

    identity: bool = False
    diagonal_gram: bool = False
    spectrum: Spectrum | None = None
    fused_tasks: int = 0
    uncentred: "tuple[Operator, np.ndarray] | None" = None
    real_linear: bool = False
    real_domain: bool = False
    grid: tuple[int, ...] | None = None


def diagonal_structure(diagonal: np.ndarray) -> Structure:
    """Return the structure of an operator whose Gram matrix is ``diag(diagonal)``."""
    spectrum = Spectrum("any", np.array(diagonal[0])) if np.ptp(diagonal) == 0 else None
    return Structure(diagonal_gram=True, spectrum=spectrum)


class Remote(Protocol):
    """Operations on a distributed A that run on the workers that hold its blocks of rows."""

    def scaled(self, factors: np.ndarray) -> "Operator":
        """Return ``diag(factors) A``."""

    def minus_shifts(self, shifts: np.ndarray) -> "Operator":
        """Return the operator with ``shifts[j]`` subtracted from every entry of column j."""

    def columns(self, chosen: np.ndarray, factors: np.ndarray) -> "Operator":
        """Return the operator of the chosen columns, each times its factor."""

    def gram_matrix(self) -> np.ndarray:
        """Return A^H A."""

    def moments(self, b: np.ndarray, weights: np.ndarray) -> Any:
        """Return one `Moments` for each row of `weights`.

        Return None if the columns are too many, or if the operator comes from `scaled`.
        """


class Operator(ABC):
    """A linear operator that acts on each row of its argument.

    A product may return its argument, so callers do not write into the result.

    Attributes
    ----------
    shape : (int, int)
        The numbers of rows and columns, m and d.
    is_complex : bool
        Whether the entries are complex. A real operator still accepts complex vectors.
    cost : float
        Nominal nanoseconds for one product with A^H A, at the prices in `_runtime.costs`.
    precision : float
        The relative rounding error of a product.
    """

    shape: tuple[int, int]
    is_complex: bool
    cost: float
    precision = float(np.finfo(float).eps)

    @abstractmethod
    def _forward(self, x: np.ndarray) -> np.ndarray:
        """Return A x, for x of the operator's own type."""

    @abstractmethod
    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return A^H y, for y of the operator's own type."""

    def _gram(self, x: np.ndarray) -> np.ndarray:
        """Return A^H A x, for x of the operator's own type."""
        return self._adjoint(self._forward(x))

    def _apply(self, product: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        """Return ``product(v)``. A real operator takes Re v and Im v as separate targets."""
        if self.is_complex:
            return product(v.astype(complex, copy=False))
        if v.dtype.kind != "c":
            return product(v)
        parts = product(np.concatenate([v.real, v.imag]))
        return parts[: len(v)] + 1j * parts[len(v) :]

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return A x."""
        return self._apply(self._forward, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return A^H y."""
        return self._apply(self._adjoint, y)

    def gram(self, x: np.ndarray) -> np.ndarray:
        """Return A^H A x."""
        return self._apply(self._gram, x)

    def gradient_and_rss(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
        """Return A^H (A x - b) and ||A x - b||^2."""
        residual = self.forward(x) - b if x.any() else -b
        return self.adjoint(residual), vectors.dot(residual, residual)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return the diagonal of ``A^H diag(weights) A``.

        This default replaces the weights by their mean. An operator that overrides it with the
        exact diagonal says so in `norms.exact_when_weighted`.
        """
        return self.norms.squared * weights.mean()

    def density(self) -> np.ndarray:
        """Return the share of each column's entries that are stored: 1, unless A is sparse."""
        return np.ones(self.shape[1])

    def entries_from_products(self) -> np.ndarray:
        """Return A as an m x d array, at the price of min(m, d) products."""
        m, d = self.shape
        return self.forward(np.eye(d)).T if d <= m else self.adjoint(np.eye(m)).conj()

    def with_columns(self, change: "Callable[[Operator], Operator]") -> "Operator":
        """Return ``change(self)``, where `change` multiplies an operator from the right.

        Such a change commutes with weighting and centring the rows. The operators that do those
        apply it to the operator that they wrap, which keeps a sparse matrix sparse.
        """
        return change(self)

    @lazy
    def norms(self) -> Norms:
        """The norms of the columns, by default estimated from random products."""
        return ProbedNorms(self)

    @lazy
    def structure(self) -> Structure:
        return Structure()

    @property
    def stored(self) -> "StoredOperator | None":
        """This operator with its entries at hand, or None if it has only products."""
        return None

    @property
    def remote(self) -> Remote | None:
        """Access to row blocks in other processes, or None if the operator is local."""
        return None

    @lazy
    def record(self) -> CompiledMatrix | None:
        """The form that compiled loops take, or None if the loop must run in Python."""
        return None


class StoredOperator(Operator):
    """An operator whose entries are at hand. A subclass sets `is_sparse` and provides `matrix`."""

    is_sparse: bool
    threads = 1

    @property
    def stored(self) -> "StoredOperator":
        return self

    @lazy
    def matrix(self) -> Any:
        """The entries, as a NumPy array or a CSR array."""
        raise NotImplementedError

    @lazy
    def for_factoring(self) -> "StoredOperator | None":
        """A copy in a form that is faster to factor, or None if this form is the best."""
        return None

    @property
    def gram_cost(self) -> float:
        """Nominal nanoseconds for `dense_gram`, which are 0 if its result is already cached."""
        return _GRAM_ENTRY_COST * self.shape[1] ** 2

    def dense_gram(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return A^H A, or its block on `columns`, which must be in increasing order.

        The result may be cached, so callers do not write into it.
        """
        part = self.matrix if columns is None else self.matrix[:, columns]
        return (part.conj().T @ part).toarray()


class IdentityOperator(StoredOperator):
    """The identity, whose products return their argument without a copy."""

    is_sparse = True
    is_complex = False
    cost = 0.0

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        spectrum = Spectrum("any", np.array(1.0))
        self.structure = Structure(identity=True, diagonal_gram=True, spectrum=spectrum)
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
