"""The preconditioner of CG: the diagonal of H, with an exact block on a few heavy columns."""

import numpy as np

from .._kernels import vectors
from .._operators.base import Operator
from .._operators.weighting import sampled_rows
from .._runtime import costs
from . import factors
from .base import Inverse, Solver, factorable, positive

_HEAVY = 5  # times its relaxation term, from which a column may join the block
_GIANT = 100  # times that term and the mean column, from which it calls for a block
_BLOCK_PRODUCTS = 12  # with A: the most that forming the block may cost


class DiagonalPlusMeans:
    """The inverse of a diagonal plus a rank-one term, for columns that are not centred."""

    def __init__(self, diagonal: np.ndarray, means: np.ndarray) -> None:
        self._root = 1 / np.sqrt(positive(diagonal))
        scaled = means * self._root
        squares = vectors.dot(scaled, scaled)
        self._axis, self._damping = scaled / np.sqrt(squares), 1 / (1 + squares)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return vectors.damp_axis(rhs, self._root, self._axis, self._damping)


def simple_inverse(A: Operator, relaxation: np.ndarray) -> Inverse:
    """Roughly (A^H A + diag(relaxation))^-1, from the columns' norms and means alone."""
    if (means := A.norms.means) is None:
        return factors.diagonal_inverse(A.norms.squared + relaxation)
    return DiagonalPlusMeans(means.squares + relaxation, means.means)


def _wants_block(A: Operator, relaxation: np.ndarray) -> bool:
    """Whether a few columns dwarf the rest, and matter more than the means, which a block drops."""
    squares = A.norms.squared
    giants = squares > _GIANT * np.maximum(relaxation, squares.mean())
    if not giants.any() or (means := A.norms.means) is None:
        return bool(giants.any())
    return not means.is_dominant and means.shares[~giants].sum() < 20


def _heavy_block(A: Operator, relaxation: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A few heavy columns of a sparse A, and their Gram matrix, if that is wanted and cheap.

    In one-hot designs such columns nearly cancel each other, which a diagonal cannot see.
    """
    entries = factorable(A) if _wants_block(A, relaxation) else None
    if entries is None or not entries.B.is_sparse:
        return None
    squares = entries.B.norms.squared
    columns = np.flatnonzero(squares > _HEAVY * relaxation)
    # This size keeps a solve with the block well below a product.
    size = min(int(0.4 * np.sqrt(entries.B.matrix.nnz)), costs.HEAVY_BLOCK_UP_TO_COLUMNS)
    columns = columns[np.argsort(-squares[columns], kind="stable")[:size]]
    sample = sampled_rows(entries.B, None, 200)
    while columns.size > 1:
        per_row = np.diff(sample[:, columns].indptr).astype(float)
        if (per_row**2).sum() <= _BLOCK_PRODUCTS * max(sample.nnz, 1):
            columns = np.sort(columns)
            return columns, entries.dense_gram(columns)
        columns = columns[: columns.size // 2]
    return None


class Jacobi(Solver):
    name, direct = "cg", False

    def __init__(self, A: Operator, C: Operator, kappa: float) -> None:
        super().__init__(A, C, kappa)
        relaxation = kappa * C.norms.squared
        heavy = _heavy_block(A, relaxation)
        columns, block = heavy or (np.empty(0, np.int64), np.empty((0, 0)))
        # The block is factored once, as for H: refreshing it costs more than it saves.
        diagonal = block.diagonal().real + relaxation[columns]
        self._columns, self._L = columns, factors.cholesky(block, diagonal) if heavy else block
        self.apply_cost = 0.5 * A.shape[1] + 2 * costs.READ * block.size
        # A fresh diagonal saves few steps, so it gets a small share of the time.
        self.build_cost = 5 * (3.0 * sum(C.shape) + C.cost + 5e4)
        self.setup_cost = A.cost * (3 if A.norms.exact and not heavy else 2 * _BLOCK_PRODUCTS)

    def inverse(self, envelope_curvature: np.ndarray) -> Inverse:
        relaxation = self.kappa * self.C.gram_diagonal(envelope_curvature)
        if self._columns.size == 0:
            return simple_inverse(self.A, relaxation)
        return factors.Block(
            1 / positive(self.A.norms.squared + relaxation), self._columns, self._L
        )
