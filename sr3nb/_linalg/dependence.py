"""Rewrite a linear combination of columns so that it uses only independent ones.

A pivoted Cholesky factorisation of the Gram matrix finds the dependent columns. If the columns are
too many for that, one solve by CG first finds those that take part in any dependence: it gives a
random vector of the null space, which is zero in all the others.
"""

import numpy as np

from .._operators.base import IdentityOperator, Operator
from .._operators.weighting import columns
from .._runtime import costs, lapack
from .base import gram_matrix, positive
from .system import System

Array = np.ndarray

# A column is dependent if the others leave less than this share of its squared norm. That is all
# that a Gram matrix resolves, so the result is then checked against the columns themselves.
_LEAST_PIVOT = 1e-11
_SAME_FIT = 1e-8  # The share of its norm by which the rewritten combination may differ.
# Earlier columns count as longer by up to this share, so that of two copies the first is kept
# whatever the rounding.
_PREFERENCE = 1e-6
_ROUNDING = 1e-9  # A smaller coefficient of one unit column in another is zero.
_PROBE_RIDGE = 1e-12  # Of the least squared norm. It only makes the probe's matrix invertible.
_PROBE_TOL = 1e-8
# A larger entry of the null vector, from a standard normal probe, is nonzero.
_IN_NULL_SPACE = 1e-4
_MOST_COLUMNS = 8000  # More suspects would take over a gigabyte, so x is then returned unchanged.


def _suspects(A: Operator) -> Array:
    """Return the columns that may depend on others."""
    d = A.shape[1]
    if d <= costs.RANK_BY_GRAM_UP_TO_COLUMNS:
        return np.arange(d)
    squared_norms = positive(A.norms.squared)
    lengths = np.sqrt(squared_norms)
    probe = np.random.default_rng(0).standard_normal((1, d)) / lengths
    system = System(A, IdentityOperator(d), _PROBE_RIDGE * squared_norms.min(), "cg", 1)
    explained, _ = system.solve(A.gram(probe), _PROBE_TOL)
    return np.flatnonzero(abs(probe - explained)[0] * lengths > _IN_NULL_SPACE)


def on_independent_columns(A: Operator, x: Array) -> Array:
    """Return a vector y with A y = A x whose nonzeros are in independent columns of A.

    If no columns depend exactly on others, that is x itself.
    """
    suspects = _suspects(A)
    if not 0 < suspects.size <= _MOST_COLUMNS:
        return x
    gram = gram_matrix(A if suspects.size == x.size else columns(A, suspects))
    preferences = np.linspace(1 + _PREFERENCE, 1, suspects.size)
    scale = preferences / np.sqrt(positive(gram.diagonal()))
    R, order = lapack.pivoted_cholesky(gram * scale * scale[:, None], _LEAST_PIVOT)
    rank = len(R)
    if rank == suspects.size:
        return x

    # Each dependent column is the kept ones times a column of `combinations`.
    combinations = lapack.solve(R[:, :rank], R[:, rank:])
    combinations[abs(combinations) < _ROUNDING] = 0
    kept, dependent = order[:rank], order[rank:]
    y = x.copy()
    y[suspects[kept]] += scale[kept] * (combinations @ (x[suspects[dependent]] / scale[dependent]))
    y[suspects[dependent]] = 0
    before, change = np.linalg.norm(A.forward(np.array([x, y - x])), axis=1)
    return y if change <= _SAME_FIT * before else x
