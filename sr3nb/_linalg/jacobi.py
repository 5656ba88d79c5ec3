"""The Jacobi preconditioner for CG: the inverse of the diagonal of H.

Either of two corrections may be added. Columns with large means get a rank-one term. Or a few
heavy columns of a sparse A get an exact block: in a one-hot design the frequent categories nearly
cancel each other, which a diagonal cannot capture.

Throughout, `relaxation` is the diagonal of the term kappa C^H C.
"""

import numpy as np

from .._kernels import vectors
from .._operators.base import Operator
from .._operators.weighting import sampled_rows
from .._runtime import costs
from . import factors
from .base import Inverse, Solver, factorable, positive

# A column is heavy, and may join the block, if its squared norm exceeds `_HEAVY` times its entry of
# `relaxation`. It is giant if its squared norm exceeds `_GIANT` times both that entry and the mean
# squared norm of all columns. A block is made only if some column is giant.
_HEAVY = 5
_GIANT = 100

# After diagonal scaling, the columns' means add an eigenvalue of about the sum of their
# `ColumnMeans.shares`. A block is made only if that sum, without the giant columns, is below this.
_MOST_MEAN_SHARES = 20
# The block has at most this times sqrt(nnz) columns, so a solve with it costs less than a product.
_BLOCK_SIZE = 0.4
_BLOCK_PRODUCTS = 12  # Forming the block may cost at most this many products with A.
_SAMPLED_ROWS = 200  # That cost is estimated from this many rows of A.

# Nominal nanoseconds to rebuild the diagonal: a cost for each row and column of C, and a fixed one.
# A new diagonal saves few steps, so its cost is overstated to keep rebuilding it rare.
_BUILD_ENTRY_COST = 3.0
_BUILD_OVERHEAD = 5e4
_BUILD_OVERSTATEMENT = 5


class DiagonalPlusMeans:
    """The inverse of ``D + v v^H``, for the diagonal D and the scaled means v.

    With s = D^(-1/2) v, it is D^(-1/2) P D^(-1/2), where P scales the direction of s by
    1 / (1 + ||s||^2) and leaves all others alone.
    """

    def __init__(self, diagonal: np.ndarray, means: np.ndarray) -> None:
        self._root = 1 / np.sqrt(positive(diagonal))
        scaled = means * self._root
        squared_norm = vectors.dot(scaled, scaled)
        self._axis = scaled / np.sqrt(squared_norm)
        self._damping = 1 / (1 + squared_norm)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return vectors.damp_axis(rhs, self._root, self._axis, self._damping)


def simple_inverse(A: Operator, relaxation: np.ndarray) -> Inverse:
    """Approximate (A^H A + diag(relaxation))^-1 from the columns' norms and means alone."""
    means = A.norms.means
    if means is None:
        return factors.diagonal_inverse(A.norms.squared + relaxation)
    return DiagonalPlusMeans(means.centred_norms + relaxation, means.means)


def _wants_block(A: Operator, relaxation: np.ndarray) -> bool:
    """Return whether giant columns matter more than the means, which a block cannot correct."""
    squared_norms = A.norms.squared
    giants = squared_norms > _GIANT * np.maximum(relaxation, squared_norms.mean())
    if not giants.any():
        return False
    means = A.norms.means
    if means is None:
        return True
    return not means.is_dominant and means.shares[~giants].sum() < _MOST_MEAN_SHARES


def _heavy_block(A: Operator, relaxation: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the heaviest columns of a sparse A and their Gram matrix, or None for no block.

    The number of columns is halved until the Gram matrix is cheap to form.
    """
    entries = factorable(A) if _wants_block(A, relaxation) else None
    if entries is None or not entries.B.is_sparse:
        return None
    squared_norms = entries.B.norms.squared
    columns = np.flatnonzero(squared_norms > _HEAVY * relaxation)
    size = min(int(_BLOCK_SIZE * np.sqrt(entries.B.matrix.nnz)), costs.HEAVY_BLOCK_UP_TO_COLUMNS)
    columns = columns[np.argsort(-squared_norms[columns], kind="stable")[:size]]
    sample = sampled_rows(entries.B, None, _SAMPLED_ROWS)
    while columns.size > 1:
        per_row = np.diff(sample[:, columns].indptr).astype(float)
        if (per_row**2).sum() <= _BLOCK_PRODUCTS * max(sample.nnz, 1):
            columns = np.sort(columns)
            return columns, entries.dense_gram(columns)
        columns = columns[: columns.size // 2]
    return None


class Jacobi(Solver):
    name = "cg"
    direct = False

    def __init__(self, A: Operator, C: Operator, kappa: float) -> None:
        super().__init__(A, C, kappa)
        relaxation = kappa * C.norms.squared
        self.apply_cost = factors.DIAGONAL_SOLVE_COST * A.shape[1]
        diagonal_cost = _BUILD_ENTRY_COST * sum(C.shape) + C.cost + _BUILD_OVERHEAD
        self.build_cost = _BUILD_OVERSTATEMENT * diagonal_cost

        # The block is factored once, for H itself: refreshing it costs more than it saves.
        self._block: tuple[np.ndarray, np.ndarray] | None = None  # its columns, and its factor
        if heavy := _heavy_block(A, relaxation):
            columns, gram = heavy
            L = factors.cholesky(gram, gram.diagonal().real + relaxation[columns])
            self._block = columns, L
            self.apply_cost += 2 * costs.READ * gram.size

        # Exact norms take a few passes over A. Probed norms, or a block, take many more.
        self.setup_cost = A.cost * (3 if A.norms.exact and not heavy else 2 * _BLOCK_PRODUCTS)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        relaxation = self.kappa * self.C.gram_diagonal(envelope_curvature)
        if self._block is None:
            return simple_inverse(self.A, relaxation)
        return factors.BlockInverse(1 / positive(self.A.norms.squared + relaxation), *self._block)
