"""The solvers that use a Cholesky factor: of H itself, dense or sparse, or of Woodbury's matrix.

Woodbury's matrix is m x m, and serves if m < d and C^H C is diagonal. With S the inverse of the
diagonal term kappa C^H C, the Woodbury identity gives

    H^-1 = S - S A^H (I + A S A^H)^-1 A S.

Costs are nominal nanoseconds.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from .._kernels import vectors
from .._kernels.jit import record
from .._operators.base import Operator
from .._operators.dense import GramOperator
from .._operators.derived import with_stored_entries
from .._operators.sparse import SparseOperator
from .._runtime import costs, lapack
from .._runtime.threads import interruptible
from . import base, factors
from .base import Inverse, Solver, entries_of, positive
from .fill import FillEstimate, gram_multiplications

_SPARSE_MULTIPLICATION_COST = 8  # in SciPy's product of two sparse matrices
_SCATTERED_MULTIPLICATION_COST = 2  # in a product of sparse matrices that has a dense result
_SCALING_COST = 1.0  # of scaling one entry of a dense matrix
_WEIGHTED_GRAM_OVERHEAD = 3e5  # of SciPy's calls that form C^H diag(weights) C
_SETUP_PRODUCTS = 5  # with A^H A: the cost of forming and measuring A with new weights

# The Woodbury identity subtracts nearly equal terms where the diagonal term is far below A^H A.
# So that term is raised to at least this share of the diagonal of A^H A.
_LEAST_DIAGONAL_SHARE = 1e-7


def weighted_gram(B: Any, weights: np.ndarray) -> Any:
    """Return B^H diag(weights) B, which is sparse if B is."""
    if sp.issparse(B):
        return B.conj().T @ (sp.diags_array(weights) @ B)
    scaled = B * np.sqrt(weights)[:, None]
    return lapack.product(scaled.conj().T, scaled)


def dense_forming_cost(A: Operator, C: Operator) -> float:
    """Return the cost of forming H as a dense matrix."""
    relaxation = 0 if C.structure.diagonal_gram else entries_of(C).B.gram_cost
    return entries_of(A).B.gram_cost + relaxation


def sparse_forming_cost(A: Operator) -> float:
    """Return the cost of forming A^H A as a sparse matrix."""
    return _SPARSE_MULTIPLICATION_COST * gram_multiplications(entries_of(A).B.matrix)


class _FromEntries(Solver):
    """A solver that needs the entries of A."""

    name = "cholesky"

    def rebuilt(self, A: Operator) -> Self:
        return super().rebuilt(A if base.factorable(A) else with_stored_entries(A))


class DenseCholesky(_FromEntries):
    """A dense factor of H. The stored A^H A also serves for products, if that is cheaper."""

    factorization = "dense"
    holds_gram = True

    def __init__(self, A: Operator, C: Operator, kappa: float, estimate: FillEstimate) -> None:
        entries = entries_of(A)
        self._gram = entries.dense_gram()
        gram_is_cheaper = costs.READ * self._gram.size < A.cost
        super().__init__(GramOperator(A, self._gram) if gram_is_cheaper else A, C, kappa, estimate)
        self.exact = self.exact_at_low_curvature = C.stored is not None
        self.apply_cost = estimate.apply_cost
        self.build_cost = estimate.cost
        if not C.structure.diagonal_gram:
            self.build_cost += entries_of(C).B.gram_cost + _WEIGHTED_GRAM_OVERHEAD
        # A cached Gram matrix reports no cost, but new weights would need a new one.
        gram_cost = entries.B.gram_cost or costs.FLOP * A.shape[0] * self._gram.size
        self.setup_cost = _SETUP_PRODUCTS * A.cost + gram_cost

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        C = self.C
        weights = self.kappa * envelope_curvature
        if C.structure.diagonal_gram:
            H = self._gram.copy()
            np.fill_diagonal(H, H.diagonal() + C.gram_diagonal(weights))
        else:
            H = np.asarray(self._gram + weighted_gram(entries_of(C).B.matrix, weights))
        return factors.dense_factor(H)


class SparseCholesky(_FromEntries):
    """A sparse factor of H, in the estimate's order. Centring is a rank-one correction to it."""

    exact = True
    exact_at_low_curvature = True

    def __init__(self, A: Operator, C: Operator, kappa: float, estimate: FillEstimate) -> None:
        super().__init__(A, C, kappa, estimate)
        assert estimate.order is not None
        self._order = estimate.order
        self.factorization = factors.backend()
        self.apply_cost = estimate.apply_cost
        self.build_cost = estimate.cost
        self.setup_cost = sparse_forming_cost(A)
        B, self._means = entries_of(A)
        self._gram = interruptible(lambda: B.matrix.conj().T @ B.matrix, estimate.cost)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        def build() -> Inverse:
            relaxation = weighted_gram(entries_of(self.C).B.matrix, self.kappa * envelope_curvature)
            return factors.sparse_factor(self._gram + relaxation, self._order)

        return base.centred(interruptible(build, self.build_cost), self._means)


@record
class WoodburyInverse(NamedTuple):
    """The inverse ``S - S A^H inner A S``, where S = diag(scale) and inner = (I + A S A^H)^-1."""

    A: Any
    scale: np.ndarray
    inner: Any

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        out = vectors.scale_columns(rhs, self.scale)
        correction = self.A.adjoint(self.inner.apply(self.A.forward(out)))
        vectors.add(out, -1.0, vectors.scale_columns(correction, self.scale))
        return out


def outer_gram_cost(A: Operator) -> float:
    """Return the cost of forming A S A^H."""
    B = entries_of(A).B
    if B.is_sparse:
        column_counts = np.bincount(B.matrix.indices).astype(float)
        return _SCATTERED_MULTIPLICATION_COST * float((column_counts**2).sum())
    return (costs.FLOP * A.shape[0] + _SCALING_COST) * B.matrix.size


class Woodbury(_FromEntries):
    """A dense or sparse factor of the m x m matrix I + A S A^H."""

    factorization = "woodbury"

    def __init__(self, A: Operator, C: Operator, kappa: float, estimate: FillEstimate) -> None:
        super().__init__(A, C, kappa, estimate)
        self._B, self._means = entries_of(A)
        self._order = estimate.order
        self._forming_cost = outer_gram_cost(A)
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # the first S, and its A S A^H
        self.exact = C.stored is not None
        self.apply_cost = estimate.apply_cost + A.cost
        self.setup_cost = self._forming_cost + _SETUP_PRODUCTS * A.cost
        if self._B.is_sparse:
            self.build_cost = estimate.cost + self._forming_cost
        else:  # `_outer_gram` updates about m of the d columns
            self.build_cost = estimate.cost + self._forming_cost * A.shape[0] / A.shape[1]

    def _outer_gram(self, scale: np.ndarray) -> np.ndarray:
        """Return A diag(scale) A^H as a new dense matrix.

        For a dense A, later calls update the first result by the columns whose scale has grown.
        Those are the few columns that have entered the support.
        """
        A = self._B.matrix
        if self._B.is_sparse:
            return SparseOperator("A", sp.diags_array(np.sqrt(scale)) @ A.conj().T, 1).dense_gram()
        if self._first is None:
            self._first = scale, weighted_gram(A.conj().T, scale)
        first_scale, gram = self._first
        if (scale < first_scale).any():  # subtracting could lose digits
            return weighted_gram(A.conj().T, scale)
        changed = np.flatnonzero(scale != first_scale)
        return gram + weighted_gram(A[:, changed].conj().T, (scale - first_scale)[changed])

    def _inner_inverse(self, scale: np.ndarray) -> Inverse:
        """Return the inverse of I + A diag(scale) A^H."""
        if self._order is not None:
            outer = weighted_gram(self._B.matrix.conj().T, scale)
            return factors.sparse_factor(outer + sp.eye_array(self.A.shape[0]), self._order)
        inner = self._outer_gram(scale)
        np.fill_diagonal(inner, inner.diagonal() + 1)
        return factors.dense_factor(inner)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        diagonal = self.C.gram_diagonal(self.kappa * envelope_curvature)
        scale = 1 / positive(np.maximum(diagonal, _LEAST_DIAGONAL_SHARE * self._B.norms.squared))
        cost = self.build_cost + self._forming_cost
        inner = interruptible(lambda: self._inner_inverse(scale), cost)
        return base.centred(WoodburyInverse(self._B, scale, inner), self._means)
