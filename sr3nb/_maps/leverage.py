"""Which rows have entries far larger than is usual in their columns."""

import numpy as np

from .._warnings import held_back
from .base import Map
from .weighting import sampled_rows, shifted

_SAMPLED_ROWS = 500  # they give a column's usual size to about 5%
_PROBES = 8  # products, which give a row's squared norm to about 50%


def leverage(A: Map, weights: np.ndarray | None) -> np.ndarray:
    """Each row's squared norm, with each column in units of its usual nonzero entry.

    That unit is a geometric mean, since a code such as 9999 would inflate any norm enough to hide
    behind it. An operator does not show its entries, so its columns keep their own units.
    """
    with held_back():  # a column of mere rounding is of no concern here
        stored = shifted(A, weights)[0].stored
    if stored is None:
        probes = np.random.default_rng(0).standard_normal((_PROBES, A.shape[1]))
        return (abs(A.forward(probes)) ** 2).sum(axis=0)
    M, d = stored.matrix, A.shape[1]
    if stored.is_sparse:
        sizes, columns = abs(M.data), M.indices
    else:
        sizes = abs(sampled_rows(stored, weights, _SAMPLED_ROWS)).ravel()
        columns = np.tile(np.arange(d), _SAMPLED_ROWS)
    logs = np.bincount(columns, np.log(np.where(sizes > 0, sizes, 1)), d)
    counts = np.bincount(columns, sizes > 0, d)
    units = np.where(counts > 0, np.exp(2 * logs / np.maximum(counts, 1)), stored.norms.squares)
    factors = 1 / np.where(units > 0, units, np.inf)
    if stored.is_sparse:
        return abs(M).power(2) @ factors
    return np.einsum("ij,ij,j->i", M.conj() if A.is_complex else M, M, factors).real
