"""`Encoding`: the terms of a model, and the sparse matrix that they make of a table.

A term is a column of the table, or an interaction of several. It has a column of the matrix for
each combination of its factors' levels that occurs, and its entries are the product of its numeric
columns, or 1 if it has none. So each row has at most one entry for each term. A table of factors
gives rows of equally many ones, for which `SparseOperator` has its fastest kernels.

Fitted estimators hold an `Encoding`, so its classes must stay in this module for their pickles.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.lazy import lazy
from ..._runtime.warnings import warn
from .columns import Table, changed, in_order, kinds_of, main_kind

Array = np.ndarray
FEW_ROWS = 20  # So few rows may all be distinct, or all new, by chance.
_KEYS_PER_ROW = 8  # With at most so many possible keys for each row, counting beats sorting.


def _ranks(keys: Array, limit: int) -> tuple[Array, int]:
    """Return each key's rank among the distinct keys, which are below `limit`, and their number."""
    if limit > _KEYS_PER_ROW * keys.size:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, distinct.size
    occurs = np.zeros(limit, bool)
    occurs[keys] = True
    return (np.cumsum(occurs) - 1)[keys], int(np.count_nonzero(occurs))


def _distinct(codes: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, Array]:
    """Return the distinct combinations of codes as sorted columns, and each row's index in them.

    The codes of each factor are below its entry of `sizes`.
    """
    keys, limit = codes[0].astype(np.int64), sizes[0]
    for more, size in zip(codes[1:], sizes[1:], strict=True):
        if limit * size > _KEYS_PER_ROW * keys.size:  # Renumbering keeps the keys from overflowing.
            keys, limit = _ranks(keys, limit)
        keys, limit = keys * size + more, limit * size
    ranks, count = _ranks(keys, limit)
    examples = np.empty(count, np.int64)
    examples[ranks] = np.arange(ranks.size)
    return np.array([each[examples] for each in codes], np.int32), ranks


class Factor:
    """The `levels` of a column, in sorted order. None, for a missing value, comes last."""

    def __init__(self, values: set[Any]) -> None:
        self.levels = in_order(values)

    def __getstate__(self) -> dict[str, Any]:
        return {"levels": self.levels}

    @lazy
    def _places(self) -> dict[Any, int]:
        return {level: place for place, level in enumerate(self.levels)}

    def places(self, values: Sequence[Any]) -> Array:
        """Return each value's index among the levels. A new value gets the number of levels."""
        unknown = itertools.repeat(len(self.levels))
        return np.fromiter(map(self._places.get, values, unknown), np.int64, len(values))

    def codes(self, table: Table, name: Any) -> Array:
        """Return the `places` of a column's rows."""
        found = table.levels(name)
        places = self.places(found.values)
        if (is_new := places == len(self.levels)).any():
            then, now = kinds_of(self.levels), kinds_of(found.values)
            if then and now and then.isdisjoint(now):
                raise changed(name, str(main_kind(self.levels)), str(main_kind(found.values)))
            if now and len(table) > FEW_ROWS and is_new.all():
                warn(
                    f"column {name!r} of X has no level that fit saw, so it has no effect; check "
                    f"the type and spelling of {found.values[0]!r} beside {self.levels[0]!r}",
                    UserWarning,
                )
        return places[found.codes]

    @property
    def labels(self) -> list[str]:
        """The levels as text. A whole float is written as an integer, which it may have been."""
        missing = "<missing>" if "missing" in self._places else "missing"

        def label(level: Any) -> str:
            is_whole = isinstance(level, float) and level.is_integer()
            return missing if level is None else str(int(level) if is_whole else level)

        return [label(level) for level in self.levels]


class Term(NamedTuple):
    """The names of a term's `columns` in the table, and of the `factors` among them.

    `combinations` has a row for each factor, with its level in each of the term's matrix columns.
    """

    columns: tuple[Any, ...]
    factors: tuple[Any, ...]
    combinations: Array

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def numeric(self) -> list[Any]:
        return [name for name in self.columns if name not in self.factors]

    @property
    def width(self) -> int:
        return self.combinations.shape[1]


class Layout(NamedTuple):
    """What a fit needs to know of the terms: their `names`, `widths`, and which hold numbers."""

    names: list[str]
    widths: Array
    is_numeric: Array
    has_factor: bool

    def sums(self, values: Array) -> Array:
        """Return each term's sum of values, given one for each column of the matrix."""
        return np.add.reduceat(values, np.cumsum(self.widths) - self.widths)

    def spread(self, values: Array) -> Array:
        """Return a value for each column of the matrix, given one for each term."""
        return np.repeat(values, self.widths)


class Encoding:
    """The `factors` of a table by name, and the `terms`: its columns, then the interactions."""

    def __init__(self, factors: dict[Any, Factor], terms: list[Term]) -> None:
        self.factors = factors
        self.terms = terms

    def __getstate__(self) -> dict[str, Any]:
        return {"factors": self.factors, "terms": self.terms}

    @classmethod
    def of(
        cls, table: Table, factors: Sequence[Any], interactions: Sequence[tuple[Any, ...]]
    ) -> tuple["Encoding", list[Array]]:
        """Return a table's encoding, and for each term the rows' indices among its columns."""
        found = {name: Factor(set(table.levels(name).values)) for name in factors}
        codes = {name: factor.codes(table, name) for name, factor in found.items()}
        encoding, places = cls(found, []), []
        for columns in [*((name,) for name in table.names), *interactions]:
            own = tuple(name for name in columns if name in found)
            combinations, ranks = np.empty((0, 1), np.int32), np.zeros(len(table), np.int32)
            if own:
                combinations, ranks = encoding._distinct(own, [codes[name] for name in own])
            encoding.terms.append(Term(columns, own, combinations))
            places.append(ranks)
        return encoding, places

    @classmethod
    def merged(cls, *parts: "Encoding") -> "Encoding":
        """Return the encoding of all the rows, given those of some parts with the same terms."""
        factors = {}
        for name in parts[0].factors:
            levels = [part.factors[name].levels for part in parts]
            factors[name] = Factor(set().union(*levels))
        renumbered = [
            {name: factors[name].places(own.levels) for name, own in part.factors.items()}
            for part in parts
        ]
        whole = cls(factors, [])
        for terms in zip(*(part.terms for part in parts), strict=True):
            term, pairs = terms[0], list(zip(renumbered, terms, strict=True))
            codes = [
                np.concatenate([new[name][own.combinations[row]] for new, own in pairs])
                for row, name in enumerate(term.factors)
            ]
            if codes:
                term = term._replace(combinations=whole._distinct(term.factors, codes)[0])
            whole.terms.append(term)
        return whole

    def _distinct(self, factors: Sequence[Any], codes: Sequence[Array]) -> tuple[Array, Array]:
        return _distinct(codes, [len(self.factors[name].levels) + 1 for name in factors])

    @property
    def columns(self) -> list[Any]:
        """The names of the table's columns."""
        return [term.columns[0] for term in self.terms if len(term.columns) == 1]

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    @property
    def layout(self) -> Layout:
        names, widths = [term.name for term in self.terms], [term.width for term in self.terms]
        is_numeric = np.array([bool(term.numeric) for term in self.terms])
        return Layout(names, np.array(widths), is_numeric, bool(self.factors))

    @lazy
    def names(self) -> Array:
        """The name of each column of the matrix, such as "origin[JFK]:distance"."""
        labelled = {
            name: np.array([f"{name}[{label}]" for label in factor.labels], object)
            for name, factor in self.factors.items()
        }

        def of_term(term: Term) -> Array:
            levels = dict(zip(term.factors, term.combinations, strict=True))
            first, *rest = (
                labelled[name][levels[name]] if name in levels else np.array([str(name)], object)
                for name in term.columns
            )
            return sum((":" + part for part in rest), first)

        return np.concatenate([of_term(term) for term in self.terms])

    def require_columns(self, names: Sequence[Any]) -> None:
        """Raise a ValueError if a table with these names lacks a column. It may have others."""
        present = set(names)
        if absent := [name for name in self.columns if name not in present]:
            raise ValueError(f"X has no column {absent[0]!r}, which fit saw; add it or rename it")

    def _places(self, term: Term, codes: dict[Any, Array], rows: int) -> Array:
        """Return each row's index among a term's columns, or their number for a new combination."""
        if len(term.factors) < 2:
            return codes[term.factors[0]] if term.factors else np.zeros(rows, np.int32)
        pairs = zip(term.combinations, term.factors, strict=True)
        distinct, ranks = self._distinct(term.factors, [np.r_[old, codes[f]] for old, f in pairs])
        places = np.full(distinct.shape[1], term.width)
        places[ranks[: term.width]] = np.arange(term.width)
        return places[ranks[term.width :]]

    def matrix(self, table: Table, places: Sequence[Array] | None = None) -> sp.csr_array:
        """Return the matrix of a table. `places` come from `of`, if that has seen this table."""
        self.require_columns(table.names)
        m, count = len(table), len(self.terms)
        if places is None:
            codes = {name: factor.codes(table, name) for name, factor in self.factors.items()}
            places = [self._places(term, codes, m) for term in self.terms]
        numbers = {name: _numbers(table, name) for name in self.columns if name not in self.factors}

        index_type = np.int32 if max(m * count, self.width) < 2**31 - 1 else np.int64
        indices, entries = np.empty((count, m), index_type), np.ones((m, count))
        start, has_zeros = 0, bool(numbers)
        for j, (term, own) in enumerate(zip(self.terms, places, strict=True)):
            np.add(own, start, out=indices[j], casting="unsafe")
            if term.numeric:
                entries[:, j] = math.prod(numbers[name] for name in term.numeric)
            if (is_new := own == term.width).any():
                indices[j, is_new], entries[is_new, j], has_zeros = start, 0, True
            start += term.width
        indptr = np.arange(0, m * count + 1, count).astype(index_type)
        X = sp.csr_array((entries.ravel(), indices.T.ravel(), indptr), shape=(m, start))
        if has_zeros:
            X.eliminate_zeros()
        return X


def _numbers(table: Table, name: Any) -> Array:
    """Return a column that held numbers in `fit`."""
    held = table.holds(name)
    if held in ("text", "categories", "dates"):
        raise changed(name, "numbers", held)
    return table.numbers(name)
