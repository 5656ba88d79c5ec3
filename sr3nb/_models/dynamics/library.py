"""A library of candidate terms: its rows along a trajectory, and the layout of its columns.

`Record` holds the rows, with the derivatives. Means of neighbouring rows obey the same model as the
rows do, and the noise of finite differences cancels in them. `Library` recognises the columns of a
polynomial library of degree 1 or 2, in PySINDy's order.
"""

from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._inputs import memory
from ..._runtime import limits

Array = np.ndarray
Pairs = list[tuple[int, int]]

# Averaging must leave at least ``_ROWS_PER_TERM * max(terms, _LEAST_TERMS)`` rows, and the share
# `_KEPT_VARIANCE` of each column's variance.
_ROWS_PER_TERM = 10
_LEAST_TERMS = 10
_KEPT_VARIANCE = 0.9
_VARIANCE_ROUNDING = 1e-24  # as a share of a column's squared mean
_PRODUCT_TOL = 1e-5  # relative; loose enough for a library that was formed in single precision


class Record(NamedTuple):
    """The library's rows, the states' derivatives, and the rows' weights."""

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
    """Return the means of the longest runs of rows over which the terms change little.

    Pairs of rows are merged for as long as every column keeps most of its variance. Rows that are
    not in the order of time fail that test at once, and are left as they are.
    """
    fewest_to_halve = 2 * _ROWS_PER_TERM * max(record.theta.shape[1], _LEAST_TERMS)
    if len(record.y) < fewest_to_halve:
        return record
    mean = np.average(record.theta, axis=0, weights=record.weights)

    def variation(rows: Record) -> Array:
        return rows.weights @ abs(rows.theta - mean) ** 2

    rounding = _VARIANCE_ROUNDING * record.weights.sum() * abs(mean) ** 2
    least = _KEPT_VARIANCE * variation(record) - rounding
    while len(record.y) >= fewest_to_halve:
        halved = block_means(record, 2)
        if not (variation(halved) >= least).all():
            break
        record = halved
    return record


def require_memory(name: str, states: int, terms: int, floats: float, remedy: str) -> None:
    """Refuse a library whose fit by the optimizer `name` would hold too many `floats` at once."""
    needed = 8.0 * floats
    limit = limits.memory_limit()
    if needed > limit:
        raise memory.TooLarge(
            f"{states:,} states with a library of {terms:,} terms are too many for {name}: it "
            f"needs about {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} "
            f"GB; {remedy}"
        )


def _are_products(columns: Array, states: Array, pairs: Pairs) -> bool:
    return columns.shape[1] == len(pairs) and all(
        abs(column - states[:, j] * states[:, k]).max() <= _PRODUCT_TOL * abs(column).max()
        for column, (j, k) in zip(columns.T, pairs, strict=True)
    )


def _find_pairs(columns: Array, states: Array) -> Pairs | None:
    """Return the two states whose product each column is, or None for an unknown layout."""
    n = states.shape[1]
    layouts: tuple[Pairs, ...] = (
        list(combinations_with_replacement(range(n), 2)),  # all the products
        list(combinations(range(n), 2)),  # no squares
        [(j, j) for j in range(n)],  # only squares
        [],  # degree 1
    )
    return next((pairs for pairs in layouts if _are_products(columns, states, pairs)), None)


class Library:
    """The layout of the columns `theta` for n states: an optional constant, the states, products.

    The energy is half the sum of the states' squares. The quadratic terms of a model conserve it if
    they add nothing to its rate ``state @ W @ terms(state)``, that is, if the coefficients of each
    cubic monomial in that rate sum to zero.

    Attributes
    ----------
    shape : tuple
        The shape of W: (states, terms).
    linear : slice
        The states' columns.
    states : ndarray, shape (rows, states)
        The trajectory.
    pairs : list
        For each column after the states', the two states whose product it is.
    diagonal : ndarray of bool, shape (states, terms)
        Marks the coefficient of each state in its own equation.
    second_derivatives : ndarray, shape (states, terms, states)
        Entry (j, t, k) is the derivative of term t by the states j and k.
    """

    def __init__(self, theta: Array, n: int) -> None:
        d = theta.shape[1]
        has_constant = d > n and (theta[:, 0] == 1).all()
        first = 1 if has_constant else 0
        self.shape = n, d
        self.linear = slice(first, first + n)
        self.states = theta[:, self.linear]
        pairs = _find_pairs(theta[:, first + n :], self.states) if d >= n else None
        if pairs is None:
            full = n * (n + 3) // 2
            raise ValueError(
                f"the library must be PolynomialLibrary of degree 1 or 2, with no control input: "
                f"for {n} states, {n} or {full} columns, after a constant if there is one. "
                f"These {d} columns are not the states and then their products, all and in order"
            )
        self.pairs = pairs
        self.diagonal = np.eye(n, d, first, dtype=bool)
        self.second_derivatives = np.zeros((n, d, n))
        monomials: dict[tuple[int, ...], list[int]] = {}
        for column, (j, k) in enumerate(pairs, first + n):
            self.second_derivatives[j, column, k] += 1
            self.second_derivatives[k, column, j] += 1
            for i in range(n):
                monomials.setdefault(tuple(sorted((i, j, k))), []).append(i * d + column)
        # For each cubic monomial of the energy's rate, its coefficients' indices in W.ravel().
        self._monomials = [np.array(indices) for indices in monomials.values()]

    def is_quadratic(self, W: Array) -> bool:
        """Tell whether the model W uses any product of states."""
        return bool(W[:, self.linear.stop :].any())

    def terms(self, state: Array) -> Array:
        """Return the library's row at a state."""
        products = [state[j] * state[k] for j, k in self.pairs]
        return np.concatenate([np.ones(self.linear.start), state, products])

    def jacobian(self, state: Array) -> Array:
        """Return the Jacobian of the terms at a state. That of the model is W times it."""
        return self.diagonal.T + np.tensordot(state, self.second_derivatives, 1)

    def energy_constraints(self) -> Array:
        """Return the matrix E for which ``E @ W.ravel() = 0`` if W's products conserve energy."""
        rows = np.zeros((len(self._monomials), self.diagonal.size))
        for row, indices in zip(rows, self._monomials, strict=True):
            row[indices] = 1
        return rows

    def basis(self, support: Array) -> Array:
        """Return columns that span ``W.ravel()`` for the W on a support that conserve energy.

        A constant or linear term has a unit vector. The coefficients of one monomial must sum to
        zero, so each of them but the first has a column that trades it against the first.
        """
        unconstrained = np.flatnonzero(support & (np.arange(self.shape[1]) < self.linear.stop))
        kept = [indices[support.ravel()[indices]] for indices in self._monomials]
        trades = [(indices[0], other) for indices in kept for other in indices[1:]]
        basis = np.zeros((support.size, unconstrained.size + len(trades)))
        basis[unconstrained, np.arange(unconstrained.size)] = 1
        for column, (first, other) in enumerate(trades, unconstrained.size):
            basis[[first, other], column] = 1, -1
        return basis
