"""What a Cholesky factor of a Gram matrix B^H B would cost, found before paying for it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._kernels import triangular
from .._runtime import costs
from . import factors

_SPARSE_BYTES = 60  # for each entry of a factor: L and U, their copies, and work space


class FillEstimate(NamedTuple):
    """Nominal nanoseconds and bytes. `order` is None for a dense factor."""

    size: int
    cost: float
    apply_cost: float
    memory: float
    order: np.ndarray | None = None


def dense_forecast(size: int) -> FillEstimate:
    return FillEstimate(
        size, factors.factor_cost(size), 2 * costs.READ * size**2, 4 * 8.0 * size**2
    )


def _sparse_forecast(entries: float, flops: float, order: np.ndarray) -> FillEstimate:
    per_flop = 0.08 if factors.cholmod() else 0.3
    cost = 1e6 + 500.0 * order.size + 40 * entries + per_flop * flops
    return FillEstimate(
        order.size, cost, 1.5 * entries + 10 * order.size, _SPARSE_BYTES * entries, order
    )


def banded_forecast(*blocks: Any) -> FillEstimate:
    """A bound from the bandwidth alone, for B given as CSR blocks. It reads two entries a row."""
    size = blocks[0].shape[1]
    width = 1.0 + max(triangular.widest_row(block.indptr, block.indices) for block in blocks)
    return _sparse_forecast(size * width, size * width**2, np.arange(size))


def pairs(B: Any) -> float:
    """The multiplications that form B^H B."""
    return float((np.diff(B.indptr).astype(float) ** 2).sum())


def _in_order(B: Any, columns: Any, order: np.ndarray) -> FillEstimate:
    """The forecast for one order, without forming B^H B. `columns` is the transpose of B.

    A row of B links all its columns; linking each to the earliest of them gives the same factor.
    """
    order, filled = order.astype(np.int64), np.diff(B.indptr) > 0
    earliest = np.zeros(B.shape[0], np.int64)
    earliest[filled] = order[
        np.minimum.reduceat(np.argsort(order)[B.indices], B.indptr[:-1][filled])
    ]
    counts = triangular.column_counts(
        columns.indptr, earliest[columns.indices], order, 1 + order.size // 500
    )
    return _sparse_forecast(counts.sum(), (counts**2).sum(), order)


def study(B: Any, memory: float) -> FillEstimate:
    """Look at ever dearer evidence, and stop as soon as a sparse factor is seen not to pay."""
    size = B.shape[1]
    full, large = dense_forecast(size), size > costs.STUDY_FILL_UP_TO_COLUMNS

    def hopeless(entries: float) -> FillEstimate | None:
        if entries > 0.15 * size**2 / 2 and large:
            return full
        if _SPARSE_BYTES * entries > memory:
            return full._replace(memory=min(full.memory, _SPARSE_BYTES * entries))
        return None

    if B.nnz == 0:
        return _sparse_forecast(size, size, np.arange(size))
    if verdict := hopeless(float(np.diff(B.indptr).max()) ** 2 / 2):
        return verdict
    B = sp.csr_array((np.ones(B.nnz, bool), B.indices, B.indptr), shape=B.shape)
    stride = 1 + size // 200
    columns = sp.csr_array(B.T)
    if pairs(B) > 1e7 and (
        verdict := hopeless(stride * (columns[stride // 2 :: stride] @ B).nnz / 2)
    ):
        return verdict
    # Where neither quick order leaves a sparse factor, the graph has no small separators, and
    # minimum degree would take minutes to say the same.
    by_degree = np.argsort(columns @ np.diff(B.indptr).astype(float), kind="stable")
    by_levels = reverse_cuthill_mckee(
        sp.block_array([[None, columns], [B, None]], format="csr"), True
    )
    quick = [_in_order(B, columns, order) for order in (by_degree, by_levels[by_levels < size])]
    if large and min(guess.memory for guess in quick) > _SPARSE_BYTES * 0.15 * size**2 / 2:
        return full
    options = [*quick, _in_order(B, columns, factors.fill_reducing_order(columns @ B)), full]
    fitting = [option for option in options if option.memory <= memory]
    if not fitting:
        return min(options, key=lambda option: option.memory)
    return min(fitting, key=lambda option: option.cost + 30 * option.apply_cost)
