"""The rows of a library and of its derivatives, and means of neighbouring rows.

Such means obey the same model as the rows, and the noise of finite differences cancels in them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .library import Array

_ROWS_PER_TERM, _KEPT_SHARE = 10, 0.9  # that averaging must leave, and of each column's variance


class Record(NamedTuple):
    """The library's rows, the derivatives, and the rows' weights."""

    theta: Array
    y: Array
    weights: Array


def block_means(record: Record, length: int) -> Record:
    """Return the weighted mean of each run of `length` rows. Rows of weight zero are left out."""
    rows = np.flatnonzero(record.weights)
    starts = np.append(np.arange(0, rows.size, length), rows.size)
    sums = sp.csr_array((record.weights[rows], rows, starts), (starts.size - 1, len(record.y)))
    totals = sums.sum(axis=1)
    return Record(sums @ record.theta / totals[:, None], sums @ record.y / totals[:, None], totals)


def averaged(record: Record) -> Record:
    """Return means over runs as long as the terms change little in.

    Rows that are not in the order of time are left as they are.
    """
    if len(record.y) < (shortest := 2 * _ROWS_PER_TERM * max(record.theta.shape[1], 10)):
        return record
    mean = np.average(record.theta, axis=0, weights=record.weights)
    rounding = 1e-24 * record.weights.sum() * abs(mean) ** 2

    def variances(rows: Record) -> Array:
        return rows.weights @ abs(rows.theta - mean) ** 2

    least = _KEPT_SHARE * variances(record) - rounding
    while (
        len(record.y) >= shortest and (variances(halved := block_means(record, 2)) >= least).all()
    ):
        record = halved
    return record
