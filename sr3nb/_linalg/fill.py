"""Estimates of the fill-in, time and memory of the Cholesky factor of a Gram matrix B^H B.

`dense_estimate` and `banded_estimate` cost almost nothing. `study` looks for a fill-reducing
order, and counts the entries of the factor symbolically.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._kernels import triangular
from .._runtime import costs
from . import factors

# Bytes for each entry of a factor.
_SPARSE_BYTES = 60  # L and U, their copies, and work space
_DENSE_BYTES = 4 * 8.0  # the Gram matrix, H, its factor and a copy

# Nominal nanoseconds to make a sparse factor, and to solve with it.
_SPARSE_OVERHEAD = 1e6
SPARSE_COLUMN_COST = 500.0
_SPARSE_ENTRY_COST = 40
_CHOLMOD_FLOP_COST = 0.08
_SUPERLU_FLOP_COST = 0.3
_SOLVE_COLUMN_COST = 10
_SOLVE_ENTRY_COST = 1.5

_DENSE_FROM_FILL = 0.15  # of the triangle; a fuller factor is faster as a dense one
_SOLVES = 30  # expected with one factor, when its cost is weighed against that of a solve
_SAMPLED_FACTOR_ROWS = 500  # whose entries are counted, to estimate those of the whole factor
_SAMPLED_GRAM_ROWS = 200  # that are formed, to estimate the entries of the whole Gram matrix
_SAMPLE_GRAM_FROM = 1e7  # multiplications; with fewer, forming all of the Gram matrix is cheap


class FillEstimate(NamedTuple):
    """The predicted price of the Cholesky factor of a matrix with `size` rows.

    `cost` to make it and `apply_cost` to solve with it are nominal nanoseconds, and `memory` is in
    bytes. `order` is the order of the unknowns in a sparse factor, and None for a dense factor.
    """

    size: int
    cost: float
    apply_cost: float
    memory: float
    order: np.ndarray | None = None


def dense_estimate(size: int) -> FillEstimate:
    apply_cost = 2 * costs.READ * size**2
    return FillEstimate(size, factors.factor_cost(size), apply_cost, _DENSE_BYTES * size**2)


def _sparse_estimate(entries: float, flops: float, order: np.ndarray) -> FillEstimate:
    size = order.size
    per_flop = _CHOLMOD_FLOP_COST if factors.cholmod() else _SUPERLU_FLOP_COST
    cost = _SPARSE_OVERHEAD + SPARSE_COLUMN_COST * size + _SPARSE_ENTRY_COST * entries
    apply_cost = _SOLVE_ENTRY_COST * entries + _SOLVE_COLUMN_COST * size
    return FillEstimate(size, cost + per_flop * flops, apply_cost, _SPARSE_BYTES * entries, order)


def banded_estimate(*blocks: Any) -> FillEstimate:
    """Return a bound from the bandwidth alone, for B given as CSR blocks of its rows.

    Only the first and the last index of each row are read.
    """
    size = blocks[0].shape[1]
    width = 1.0 + max(triangular.widest_row(block.indptr, block.indices) for block in blocks)
    return _sparse_estimate(size * width, size * width**2, np.arange(size))


def gram_multiplications(B: Any) -> float:
    """Return the number of multiplications that form B^H B, for B in CSR form."""
    return float((np.diff(B.indptr).astype(float) ** 2).sum())


def _estimate_for_order(B: Any, transposed: Any, order: np.ndarray) -> FillEstimate:
    """Return the estimate for one order, without forming B^H B.

    In the graph of B^H B, a row of B links all its columns to each other. Linking each of them
    only to the earliest in the order gives the same factor.
    """
    order = order.astype(np.int64)
    positions = np.argsort(order)
    nonempty = np.diff(B.indptr) > 0
    earliest = np.zeros(B.shape[0], np.int64)
    earliest[nonempty] = order[np.minimum.reduceat(positions[B.indices], B.indptr[:-1][nonempty])]
    stride = 1 + order.size // _SAMPLED_FACTOR_ROWS
    counts = triangular.column_counts(
        transposed.indptr, earliest[transposed.indices], order, stride
    )
    return _sparse_estimate(counts.sum(), (counts**2).sum(), order)


def _quick_orders(B: Any, transposed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns by increasing degree, and in reverse Cuthill-McKee order.

    The second comes from the bipartite graph of columns and rows, so that B^H B is not formed.
    """
    by_degree = np.argsort(transposed @ np.diff(B.indptr).astype(float), kind="stable")
    bipartite = sp.block_array([[None, transposed], [B, None]], format="csr")
    nodes = reverse_cuthill_mckee(bipartite, symmetric_mode=True)
    return by_degree, nodes[nodes < B.shape[1]]


def study(B: Any, memory: float) -> FillEstimate:
    """Return the cheapest factor of B^H B that fits in `memory` bytes, or else the smallest.

    B is in CSR form. The evidence is taken in order of its cost, and the study stops as soon as it
    shows that a sparse factor does not pay.
    """
    size = B.shape[1]
    if B.nnz == 0:
        return _sparse_estimate(size, size, np.arange(size))
    dense = dense_estimate(size)
    is_large = size > costs.STUDY_FILL_UP_TO_COLUMNS
    dense_from_entries = _DENSE_FROM_FILL * size**2 / 2

    def verdict_from(least_entries: float) -> FillEstimate | None:
        """Return the final estimate, if a factor with so many entries should not be sparse."""
        if is_large and least_entries > dense_from_entries:
            return dense
        if _SPARSE_BYTES * least_entries > memory:
            return dense._replace(memory=min(dense.memory, _SPARSE_BYTES * least_entries))
        return None

    # 1. The longest row of B makes a dense block in the factor.
    if verdict := verdict_from(float(np.diff(B.indptr).max()) ** 2 / 2):
        return verdict

    # 2. The factor has at least the entries of a triangle of B^H B, whose rows can be sampled.
    B = sp.csr_array((np.ones(B.nnz, bool), B.indices, B.indptr), shape=B.shape)
    transposed = sp.csr_array(B.T)
    if gram_multiplications(B) > _SAMPLE_GRAM_FROM:
        stride = 1 + size // _SAMPLED_GRAM_ROWS
        sample = transposed[stride // 2 :: stride] @ B
        if verdict := verdict_from(stride * sample.nnz / 2):
            return verdict

    # 3. If neither quick order leaves a sparse factor, the graph has no small separators, and
    # minimum degree would take minutes to say the same.
    quick = [_estimate_for_order(B, transposed, order) for order in _quick_orders(B, transposed)]
    if is_large and min(each.memory for each in quick) > _SPARSE_BYTES * dense_from_entries:
        return dense

    # 4. Find a fill-reducing order.
    reduced = _estimate_for_order(B, transposed, factors.fill_reducing_order(transposed @ B))
    options = [*quick, reduced, dense]
    fitting = [option for option in options if option.memory <= memory]
    if not fitting:
        return min(options, key=lambda option: option.memory)
    return min(fitting, key=lambda option: option.cost + _SOLVES * option.apply_cost)
