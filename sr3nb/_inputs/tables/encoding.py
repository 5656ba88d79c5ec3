"""`Encoding`: the terms of a model, and the matrix that they make of a table.

A term is a column of the table, or an interaction of several. It has a column of the matrix for
each combination of its factors' levels that occurs, and its entries are the product of its numeric
columns, or 1 if it has none. So each row has at most one entry for each term. A table of factors
gives rows of equally many ones, for which `SparseOperator` has its fastest kernels.

A missing number is replaced by its column's mean, and a further term marks the rows that had none.

Fitted estimators hold an `Encoding`, so its classes must stay in this module for their pickles.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.lazy import lazy
from ..._runtime.warnings import warn
from .. import labels, memory
from .columns import Table, as_level, changed

Array = np.ndarray
FEW_ROWS = 20  # So few rows may all be distinct, or all new, by chance.
_KEYS_PER_ROW = 8  # With at most so many possible keys for each row, counting beats sorting.
_FLOATS_PER_ENTRY = 6  # A fit holds about so many for each row and term, in copies of the matrix.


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
    """The `levels` of a column: in their `declared` order, or else sorted. None comes last."""

    def __init__(self, values: Iterable[Any], declared: Iterable[Any] = ()) -> None:
        self.declared = list(dict.fromkeys(labels.tidied(as_level(each)) for each in declared))
        found = {labels.key(value): value for value in map(labels.tidied, values)}
        missing = [found.pop(None)] if None in found else []
        keys = [key for key in map(labels.key, self.declared) if key in found]
        if len(labels.kinds_of(found.values())) > 1:
            keys += sorted(found.keys() - keys, key=lambda k: (labels.kind_of(type(found[k])), k))
        else:
            keys += sorted(found.keys() - keys)
        self.levels = [found[key] for key in keys] + missing

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "index"}

    @lazy
    def index(self) -> labels.Index:
        return labels.Index(self.levels)

    def codes(self, table: Table, name: Any) -> Array:
        """Return each row's index among the levels. A new value gets the number of levels."""
        values, codes = table.levels(name)
        filled = [value for value in values if not isinstance(value, str) or value.strip()]
        then, now = labels.kinds_of(self.levels), labels.kinds_of(filled)
        if then and now and then.isdisjoint(now):
            raise changed(name, " or ".join(sorted(then)), " and ".join(sorted(now)))
        places = self.index.places(values)
        if then and now and len(table) > FEW_ROWS and (places == len(self.levels)).all():
            warn(
                f"column {name!r} of X has no level that fit saw, so it has no effect; check "
                f"the type and spelling of {values[0]!r} beside {self.levels[0]!r}",
                UserWarning,
            )
        return places[codes]

    @property
    def texts(self) -> list[str]:
        """The levels as they appear in the coefficients' names."""
        missing = "<missing>" if "missing" in self.levels else "missing"
        return [missing if level is None else labels.as_text(level) for level in self.levels]


class Measure(NamedTuple):
    """What `fit` saw of a column whose `kind` is "numbers", "dates" or "durations".

    `weight` is the total weight of the rows that have a value, and `mean` is their mean.
    """

    kind: str
    mean: float
    weight: float
    has_missing: bool

    def joined(self, other: "Measure") -> "Measure":
        """Return the measure of both sets of rows together."""
        weight = self.weight + other.weight
        mean = self.mean + (other.mean - self.mean) * (other.weight / (weight or 1))
        return Measure(self.kind, mean, weight, self.has_missing or other.has_missing)


def _measures(kinds: dict[Any, str], numbers: Array, weights: Array) -> dict[Any, Measure]:
    """Return the measures of the columns of `numbers`, which have these names and kinds."""
    if not numbers.size:
        return {name: Measure(kind, 0.0, 0.0, False) for name, kind in kinds.items()}
    with np.errstate(all="ignore"):  # The fit refuses numbers that are large enough to overflow.
        means = np.einsum("i,ij->j", weights / (weights.sum() or 1), numbers)
    totals, has_missing = np.full(len(kinds), weights.sum()), np.zeros(len(kinds), bool)
    for j in np.flatnonzero(np.isnan(means)):
        is_present = ~np.isnan(numbers[:, j])
        values, own = numbers[is_present, j], weights[is_present]
        totals[j], has_missing[j], means[j] = own.sum(), weights[~is_present].any(), 0
        if totals[j]:  # The clip keeps a constant column constant in spite of rounding.
            means[j] = np.clip(np.average(values, weights=own), values.min(), values.max())
    fields = kinds.values(), means.tolist(), totals.tolist(), has_missing.tolist()
    return dict(zip(kinds, map(Measure, *fields), strict=True))


class Term(NamedTuple):
    """The names of a term's `columns` in the table, and of the `factors` among them.

    `combinations` has a row for each factor, with its level in each of the term's matrix columns.
    A term that `marks_missing` is 1 where its one column has no number.
    """

    columns: tuple[Any, ...]
    factors: tuple[Any, ...]
    combinations: Array
    marks_missing: bool = False

    @property
    def name(self) -> str:
        return name_of_term(self.columns) + "[missing]" * self.marks_missing

    @property
    def numeric(self) -> list[Any]:
        return [n for n in self.columns if n not in self.factors and not self.marks_missing]

    @property
    def width(self) -> int:
        return self.combinations.shape[1]


def name_of_term(columns: Iterable[Any]) -> str:
    return ":".join(map(str, columns))


def margins(columns: tuple[Any, ...], numeric: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    """Yield an interaction's columns without each nonempty subset of its numeric ones."""
    for count in range(1, len(numeric) + 1):
        for dropped in itertools.combinations(numeric, count):
            yield tuple(name for name in columns if name not in dropped)


def require_columns(needed: Iterable[Any], names: Sequence[Any]) -> None:
    """Raise a ValueError if a table with these names lacks a column. It may have others."""
    present = set(names)
    if absent := [name for name in needed if name not in present]:
        raise ValueError(f"X has no column {absent[0]!r}, which fit saw; add it or rename it")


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
    """The recipe by which a table becomes a matrix.

    Attributes
    ----------
    columns : list
        The names of the table's columns, with any that were empty and so have no term.
    factors, measures : dict
        The `Factor` or the `Measure` of each column, by name.
    terms : list of Term
        The columns' own terms, and then the interactions.
    """

    def __init__(
        self,
        columns: list[Any],
        factors: dict[Any, Factor],
        measures: dict[Any, Measure],
        terms: list[Term],
    ) -> None:
        self.columns, self.factors, self.measures, self.terms = columns, factors, measures, terms

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("columns", "factors", "measures", "terms")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "measures" not in state:  # Release 0.3.0 kept no means, so it cannot fill a number.
            self.columns = [term.columns[0] for term in self.terms if len(term.columns) == 1]
            unknown = Measure("numbers", math.nan, 0.0, False)
            self.measures = {name: unknown for name in self.columns if name not in self.factors}

    @classmethod
    def of(
        cls,
        table: Table,
        kinds: dict[Any, str],
        interactions: Sequence[tuple[Any, ...]],
        weights: Array,
    ) -> tuple["Encoding", dict[tuple[Any, ...], Array]]:
        """Return the encoding of the rows that have weight, and the `_places` of the interactions.

        `kinds` has "factor" or a `Measure`'s kind for each column. The result is not `completed`.
        """
        cause = f"interactions gives {len(interactions):,} terms on {len(table):,} rows"
        memory.require_floats(
            _FLOATS_PER_ENTRY * len(table) * len(interactions), cause, "use fewer"
        )
        rows: Any = slice(None) if weights.all() else weights > 0
        factors = {}
        for name in (name for name in kinds if kinds[name] == "factor"):
            values, codes = table.levels(name)
            occurs = np.bincount(codes[rows], minlength=len(values)).tolist()
            factors[name] = Factor(itertools.compress(values, occurs), table.declared_order(name))
        numeric = {name: kind for name, kind in kinds.items() if kind != "factor"}
        measures = _measures(numeric, table.numbers(numeric), weights)

        encoding = cls(table.names, factors, measures, [])
        places: dict[tuple[Any, ...], Array] = {}
        crossed = {name for columns in interactions for name in columns if name in factors}
        levels = {name: factors[name].codes(table, name)[rows] for name in crossed}
        for columns in [*((name,) for name in table.names), *interactions]:
            own = tuple(name for name in columns if name in factors)
            if len(own) > 1:
                combinations, ranks = encoding._distinct(own, [levels[name] for name in own])
                if ranks.size == len(table):
                    places[columns] = ranks
            elif own:
                combinations = np.arange(len(factors[own[0]].levels), dtype=np.int32)[None]
            else:
                combinations = np.empty((0, 1), np.int32)
            encoding.terms.append(Term(columns, own, combinations))
        return encoding, places

    @classmethod
    def merged(cls, *parts: "Encoding") -> "Encoding":
        """Return the encoding of all the rows, given those of some parts with the same terms."""
        factors, measures = {}, dict(parts[0].measures)
        for name in parts[0].factors:
            found = [part.factors[name] for part in parts]
            levels = itertools.chain(*(each.levels for each in found))
            factors[name] = Factor(levels, itertools.chain(*(each.declared for each in found)))
        for part, name in itertools.product(parts[1:], measures):
            measures[name] = measures[name].joined(part.measures[name])
        renumbered = [
            {name: factors[name].index.places(own.levels) for name, own in part.factors.items()}
            for part in parts
        ]
        whole = cls(parts[0].columns, factors, measures, [])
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

    def completed(self) -> "Encoding":
        """Return the encoding with terms for the missing numbers.

        Empty columns are left out. So is the index that pandas saves in Parquet and Arrow.
        """
        unused = {name for name in self.columns if str(name).startswith("__index_level_")}
        unused |= {name for name, each in self.factors.items() if each.levels == [None]}
        unused |= {name for name, each in self.measures.items() if not each.weight}
        factors = {name: each for name, each in self.factors.items() if name not in unused}
        measures = {name: each for name, each in self.measures.items() if name not in unused}
        terms = []
        for term in self.terms:
            if unused.isdisjoint(term.columns):
                terms.append(term)
                is_one_number = len(term.columns) == 1 and term.numeric
                if is_one_number and measures[term.columns[0]].has_missing:
                    terms.append(term._replace(marks_missing=True))
        if not terms:
            raise ValueError("X has no column with a value in it; for a mean alone, pass ones")
        return Encoding(self.columns, factors, measures, terms)

    def _distinct(self, factors: Sequence[Any], codes: Sequence[Array]) -> tuple[Array, Array]:
        return _distinct(codes, [len(self.factors[name].levels) + 1 for name in factors])

    @property
    def has_factor_or_interaction(self) -> bool:
        return bool(self.factors) or len(self.terms[-1].columns) > 1

    @property
    def is_plain(self) -> bool:
        """Whether the matrix has just the table's own columns."""
        return not self.factors and [t.columns for t in self.terms] == [(n,) for n in self.columns]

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
            name: np.array([f"{name}[{label}]" for label in factor.texts], object)
            for name, factor in self.factors.items()
        }

        def of_term(term: Term) -> Array:
            if not term.factors:
                return np.array([term.name], object)
            levels = dict(zip(term.factors, term.combinations, strict=True))
            first, *rest = (
                labelled[name][levels[name]] if name in levels else np.array([str(name)], object)
                for name in term.columns
            )
            return sum((":" + part for part in rest), first)

        return np.concatenate([of_term(term) for term in self.terms])

    @property
    def used_columns(self) -> list[Any]:
        return [*self.factors, *self.measures]

    def references(self, totals: Array) -> Array:
        """Return the mask of the columns in which some factor has its most frequent level.

        `totals` has the sum of each column of the matrix.
        """
        by_term = np.split(totals, np.cumsum([term.width for term in self.terms])[:-1])
        pairs = zip(self.terms, by_term, strict=True)
        commonest = {t.columns[0]: own.argmax() for t, own in pairs if len(t.columns) == 1}
        masks = [
            np.equal(term.combinations.T, [commonest[name] for name in term.factors]).any(axis=1)
            for term in self.terms
        ]
        return np.concatenate(masks)

    def _places(self, term: Term, codes: dict[Any, Array]) -> Array | int:
        """Return each row's index among a term's columns. A new combination gets its width."""
        if len(term.factors) < 2:
            return codes[term.factors[0]] if term.factors else 0
        pairs = zip(term.combinations, term.factors, strict=True)
        distinct, ranks = self._distinct(term.factors, [np.r_[old, codes[f]] for old, f in pairs])
        places = np.full(distinct.shape[1], term.width)
        places[ranks[: term.width]] = np.arange(term.width)
        return places[ranks[term.width :]]

    def _entries(self, table: Table, centred: bool) -> Array:
        """Return each row's entry for each term."""
        numbers = table.numbers({name: each.kind for name, each in self.measures.items()})
        is_missing = np.isnan(numbers)
        means = np.array([each.mean for each in self.measures.values()])
        if is_missing.any():
            numbers = np.where(is_missing, means, numbers)
            table.refuse(np.isnan(numbers), list(self.measures), "a missing number (NaN)")
        if self.is_plain:
            return numbers
        index = {name: j for j, name in enumerate(self.measures)}
        entries = np.ones((len(table), len(self.terms)))
        for column, term in zip(entries.T, self.terms, strict=True):
            if term.marks_missing:
                column[:] = is_missing[:, index[term.columns[0]]]
            for j in map(index.__getitem__, term.numeric):
                column *= numbers[:, j] - (means[j] if centred and len(term.columns) > 1 else 0)
        return entries

    def matrix(
        self,
        table: Table,
        centred: bool = False,
        places: dict[tuple[Any, ...], Array] | None = None,
    ) -> Any:
        """Return the matrix of a table: CSR if there is a factor, and otherwise an array.

        If it is `centred`, the numbers in an interaction are measured from their means. `places`
        come from `of`, if that has seen this table.
        """
        require_columns(self.used_columns, table.names)
        entries, places = self._entries(table, centred), places or {}
        if not self.factors:
            return entries
        codes = {name: factor.codes(table, name) for name, factor in self.factors.items()}
        m, count = entries.shape
        index_type = np.int32 if max(m * count, self.width) < 2**31 - 1 else np.int64
        indices = np.empty((count, m), index_type)
        start, has_zeros = 0, bool(self.measures)
        for j, term in enumerate(self.terms):
            own = places[term.columns] if term.columns in places else self._places(term, codes)
            np.add(own, start, out=indices[j], casting="unsafe")
            if np.any(is_new := own == term.width):
                indices[j, is_new], entries[is_new, j], has_zeros = start, 0, True
            start += term.width
        indptr = np.arange(0, m * count + 1, count).astype(index_type)
        X = sp.csr_array((entries.ravel(), indices.T.ravel(), indptr), shape=(m, start))
        if has_zeros:
            X.eliminate_zeros()
        return X

    def uncentred(self, coefficients: Array) -> tuple[Array, Array]:
        """Convert coefficients of the centred matrix, and return what the intercept gains too.

        Multiplied out, a centred product has a part in each of its `margins`. The last axis of
        `coefficients` runs over the columns.
        """
        found, constant = coefficients.copy(), np.zeros(coefficients.shape[:-1])
        starts = np.cumsum([0, *(term.width for term in self.terms[:-1])])
        pairs = list(zip(self.terms, starts, strict=True))
        by_columns = {frozenset(t.columns): (t, start) for t, start in pairs if not t.marks_missing}
        for term, start in pairs:
            if len(term.columns) == 1:
                continue
            for rest in margins(term.columns, term.numeric):
                factor = math.prod(-self.measures[n].mean for n in term.columns if n not in rest)
                part = factor * coefficients[..., start : start + term.width]
                if not rest:
                    constant += part[..., 0]
                    continue
                margin, first = by_columns[frozenset(rest)]
                places = self._places(
                    margin, dict(zip(term.factors, term.combinations, strict=True))
                )
                found[..., first + np.atleast_1d(places)] += part
        return found, constant
