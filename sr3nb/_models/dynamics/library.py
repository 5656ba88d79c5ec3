"""The layout of a polynomial library of degree 1 or 2, in PySINDy's order.

The rows of a library and of its derivatives, and means of neighbouring rows.

Such means obey the same model as the rows, and the noise of finite differences cancels in them.
"""

from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

Array = np.ndarray
Pairs = list[tuple[int, int]]


def _are_products(columns: Array, states: Array, pairs: Pairs) -> bool:
    return columns.shape[1] == len(pairs) and all(
        abs(column - states[:, j] * states[:, k]).max() <= 1e-5 * abs(column).max()
        for column, (j, k) in zip(columns.T, pairs, strict=True)
    )


class Library:
    """The constant if there is one, the states, and products of two of them.

    Attributes
    ----------
    linear : slice
        The states' columns.
    bends : ndarray, shape (states, terms, states)
        The terms' second derivatives.
    """

    def __init__(self, theta: Array, n: int) -> None:
        d = theta.shape[1]
        first = int(d > n and (theta[:, 0] == 1).all())
        self.linear = slice(first, first + n)
        states, rest = theta[:, self.linear], theta[:, first + n :]
        layouts: tuple[Pairs, ...] = (
            list(combinations_with_replacement(range(n), 2)),
            list(combinations(range(n), 2)),
            [(j, j) for j in range(n)],
            [],
        )
        found = [pairs for pairs in layouts if d >= n and _are_products(rest, states, pairs)]
        if not found:
            full = n * (n + 3) // 2
            raise ValueError(
                f"the library must be PolynomialLibrary of degree 1 or 2, with no control input: "
                f"for {n} states, {n} or {full} columns, after a constant if there is one. "
                f"These {d} columns are not the states and then their products, all and in order"
            )
        self.pairs, self.shape, self.states = found[0], (n, d), states
        self.diagonal = np.eye(n, d, first, dtype=bool)
        self.bends = np.zeros((n, d, n))
        monomials: dict[tuple[int, ...], list[int]] = {}
        for column, (j, k) in enumerate(self.pairs, first + n):
            self.bends[j, column, k] += 1
            self.bends[k, column, j] += 1
            for i in range(n):
                monomials.setdefault(tuple(sorted((i, j, k))), []).append(i * d + column)
        self._monomials = [np.array(places) for places in monomials.values()]

    def terms(self, state: Array) -> Array:
        products = [state[j] * state[k] for j, k in self.pairs]
        return np.concatenate([np.ones(self.linear.start), state, products])

    def slopes(self, state: Array) -> Array:
        """W times these is the Jacobian at a state."""
        return self.diagonal.T + np.tensordot(state, self.bends, 1)

    def energy(self) -> Array:
        """Rows whose products with W.ravel() are the cubic terms of the energy's rate."""
        rows = np.zeros((len(self._monomials), self.diagonal.size))
        for row, places in zip(rows, self._monomials, strict=True):
            row[places] = 1
        return rows

    def basis(self, support: Array) -> Array:
        """Columns that span each W.ravel() on a support that conserves energy."""
        plain = np.flatnonzero(support & (np.arange(self.shape[1]) < self.linear.stop))
        kept = [places[support.ravel()[places]] for places in self._monomials]
        pairs = [(places[0], other) for places in kept for other in places[1:]]
        basis = np.zeros((support.size, plain.size + len(pairs)))
        basis[plain, np.arange(plain.size)] = 1
        for column, (first, other) in enumerate(pairs, plain.size):
            basis[[first, other], column] = 1, -1
        return basis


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
