"""Decide how each column of a training table is read, and warn of those that look mistaken."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.warnings import warn
from .. import labels
from . import text
from .columns import Table
from .encoding import FEW_ROWS, Encoding, margins, name_of_term

_NEARLY_EVERY_ROW = 0.9  # A factor with this many levels for each row is taken for an identifier.


class Request(NamedTuple):
    """The user's arguments, and whether the numbers in an interaction are to be `centred`."""

    categorical: Any
    interactions: Any
    centred: bool


class Plan(NamedTuple):
    """The interactions, and each column's kind as `Table.storage` or `text` names it."""

    kinds: dict[Any, str]
    interactions: list[tuple[Any, ...]]


def _checked_names(argument: str, given: Any, names: Sequence[Any]) -> list[Any]:
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    for name in listed:
        if name not in names:
            shown = ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)
            raise ValueError(
                f"{argument} names {name!r}, which is not a column of X; choose among {shown}"
            )
    return [names[names.index(name)] for name in listed]


def _checked_interactions(given: Any, names: Sequence[Any]) -> list[tuple[Any, ...]]:
    is_list = isinstance(given, list | tuple)
    if not is_list or not all(isinstance(each, tuple | list) and len(each) > 1 for each in given):
        raise TypeError(
            "interactions must be a list of tuples of two or more column names, such as "
            f"[('origin', 'hour')]; got {given!r}"
        )
    interactions = [tuple(_checked_names("interactions", each, names)) for each in given]
    seen = set()
    for each in interactions:
        if len(set(each)) < len(each) or frozenset(each) in seen:
            raise ValueError(f"interactions repeats a column or a term in {each!r}; list it once")
        if (name := name_of_term(each)) in names:
            raise ValueError(f"interactions gives the term {name!r}; rename that column of X")
        seen.add(frozenset(each))
    return interactions


def plan_for(table: Table, request: Request) -> Plan:
    """Return the plan as far as the columns' types tell it. Some kinds may still be "objects"."""
    categorical = [] if request.categorical is None else request.categorical
    interactions = [] if request.interactions is None else request.interactions
    kinds = {name: table.storage(name) for name in table.names}
    kinds |= dict.fromkeys(_checked_names("categorical", categorical, table.names), "factor")
    return Plan(kinds, _checked_interactions(interactions, table.names))


def settled(plan: Plan, levels_of: Callable[[Any], Sequence[Any]], centred: bool) -> Plan:
    """Return the plan with a kind for each column of objects, given those columns' levels.

    Centring a number moves part of its interaction into the margins, so these become terms too.
    """
    kinds = dict(plan.kinds)
    for name in [name for name in kinds if kinds[name] == "objects"]:
        kinds[name] = text.kind_of_column(name, list(map(labels.tidied, levels_of(name))))
    if not centred:
        return Plan(kinds, plan.interactions)
    terms = {frozenset(columns): columns for columns in plan.interactions}
    for columns in plan.interactions:
        for margin in margins(columns, [name for name in columns if kinds[name] != "factor"]):
            if len(margin) > 1:
                terms.setdefault(frozenset(margin), margin)
    return Plan(kinds, list(terms.values()))


def warn_of_mistakes(encoding: Encoding, rows: int) -> None:
    """Warn of each column that is probably not meant as it was read."""
    for name in encoding.used_columns:
        if re.fullmatch(r"\s*|Unnamed: \d+", str(name)):
            message = "has no name of its own; drop it if it numbers the rows, or else rename it"
            warn(f"column {name!r} of X {message}", UserWarning)
    for name, factor in encoding.factors.items():
        labels.warn_of_lookalikes(f"column {name!r} of X", factor.levels)
        if rows > FEW_ROWS and len(factor.levels) > _NEARLY_EVERY_ROW * rows:
            warn(
                f"column {name!r} of X has {len(factor.levels):,} levels in {rows:,} rows, so it "
                "can tell nothing of new rows; drop it if it is an identifier, or convert it if it "
                "holds numbers or dates",
                UserWarning,
            )


def is_sparse_matrix(table: Table, plan: Plan) -> bool:
    """Tell whether a table is numbers alone, with sparse columns. It is read as a matrix."""
    return (
        table.has_sparse_columns and not plan.interactions and {*plan.kinds.values()} == {"numbers"}
    )


def encoded(native: Any, request: Request, weights: np.ndarray) -> tuple[Encoding | None, Any]:
    """Return a training table's encoding and matrix; or None and the table, if it is a matrix."""
    table = Table(native)
    plan = settled(
        plan_for(table, request), lambda name: table.levels(name).values, request.centred
    )
    if is_sparse_matrix(table, plan):
        return None, native
    encoding, places = Encoding.of(table, *plan, weights)
    encoding = encoding.completed()
    warn_of_mistakes(encoding, len(table))
    return encoding, encoding.matrix(table, request.centred, places)
