"""Find the columns that depend on others, and rewrite a linear combination without them.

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
_ENTRY_ERROR = 4 * np.finfo(float).eps  # The relative error of an entry after a few operations.
_PROBE_RIDGE = 1e-12  # Of the least squared norm. It only makes the probe's matrix invertible.
_PROBE_TOL = 1e-8
# A larger entry of the null vector, from a standard normal probe, is nonzero.
_IN_NULL_SPACE = 1e-4
_MOST_COLUMNS = 8000  # More suspects would take over a gigabyte, so none is then examined.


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


def _dependence(A: Operator) -> tuple[Array, Array, Array]:
    """Return columns `kept` and `dependent`, and M such that A[:, dependent] is A[:, kept] @ M."""
    suspects = _suspects(A)
    if not 0 < suspects.size <= _MOST_COLUMNS:
        return suspects[:0], suspects[:0], np.empty((0, 0))
    gram = gram_matrix(A if suspects.size == A.shape[1] else columns(A, suspects))
    preferences = np.linspace(1 + _PREFERENCE, 1, suspects.size)
    scale = preferences / np.sqrt(positive(gram.diagonal()))
    R, order = lapack.pivoted_cholesky(gram * scale * scale[:, None], _LEAST_PIVOT)
    kept, dependent = np.split(order, [len(R)])
    M = lapack.solve(*np.split(R, [len(R)], axis=1)) if dependent.size else R[:, :0]
    M[abs(M) < _ROUNDING] = 0
    return suspects[kept], suspects[dependent], M * scale[kept, None] / scale[dependent]


def on_independent_columns(A: Operator, x: Array) -> Array:
    """Return a vector y with A y = A x whose nonzeros are in independent columns of A.

    If no columns depend exactly on others, that is x itself.
    """
    kept, dependent, M = _dependence(A)
    if not dependent.size:
        return x
    y = x.copy()
    y[kept] += M @ x[dependent]
    y[dependent] = 0
    before, change = np.linalg.norm(A.forward(np.array([x, y - x])), axis=1)
    return y if change <= _SAME_FIT * before else x


def rounded_copies(A: Operator, shifts: Array) -> Array:
    """Return the columns that only rounding keeps from depending on the others.

    A column from which a large constant was subtracted keeps the rounding errors of that constant's
    size. `shifts` has the norm of what was subtracted from each column.
    """
    kept, dependent, M = _dependence(A)
    errors = _ENTRY_ERROR * (shifts[dependent] + shifts[kept] @ abs(M))
    copies = []
    for column, combination, error in zip(dependent, M.T, errors, strict=True):
        x = np.zeros((1, A.shape[1]))
        x[0, kept], x[0, column] = combination, -1
        floor = _ROUNDING * np.sqrt(A.norms.squared[column])
        if error and np.linalg.norm(A.forward(x)) <= error + floor:
            copies.append(column)
    return np.array(copies, int)
