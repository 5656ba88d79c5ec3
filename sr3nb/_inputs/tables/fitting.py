"""Decide which columns of a training table are factors, and warn of those that look mistaken."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.warnings import warn
from .columns import Table, as_number, main_kind, unusable
from .encoding import FEW_ROWS, Encoding

# A number as people write it: with separators, and perhaps a currency, brackets, % or a unit.
_WRITTEN_NUMBER = re.compile(
    r"[\s(+\-\u2212$€£¥<>~']*\d[\d\s.,']*([eE][+-]?\d+)?([\s)%$€£¥\-]*|(?<=\d)\s[^\W\d]{1,3})"
)
_MOSTLY = 0.5  # Text looks like numbers if more than this share of its levels do.
_SAMPLED_LEVELS = 1000  # So many levels tell that share well enough.
_NEARLY_EVERY_ROW = 0.9  # A factor with this many levels for each row is taken for an identifier.


class Plan(NamedTuple):
    """The columns to read as `factors`, those of them that only hold `text`, and `interactions`."""

    factors: list[Any]
    text: list[Any]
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
        if (name := ":".join(map(str, each))) in names:
            raise ValueError(f"interactions gives the term {name!r}; rename that column of X")
        seen.add(frozenset(each))
    return interactions


def plan_for(table: Table, categorical: Any, interactions: Any) -> Plan | None:
    """Return the plan for a table and the user's arguments; None if it holds only numbers."""
    names = table.names
    declared = _checked_names("categorical", [] if categorical is None else categorical, names)
    crossed = _checked_interactions([] if interactions is None else interactions, names)
    factors, text = [], []
    for name in names:
        held = table.holds(name)
        if held == "other" or (held == "dates" and name not in declared):
            raise unusable(name, held)
        if held != "numbers" or name in declared:
            factors.append(name)
        if held in ("text", None) and name not in declared:
            text.append(name)
    return Plan(factors, text, crossed) if factors or crossed else None


def reads_as_numbers(plan: Plan, levels: dict[Any, list[Any]]) -> bool:
    """Tell whether all the factors are text that reads as numbers, and nothing interacts.

    Such a table is read as scikit-learn reads it. `levels` has those of each factor.
    """
    if plan.interactions or plan.factors != plan.text:
        return False
    return all(as_number(level) is not None for name in plan.text for level in levels[name])


def _suspicion(levels: list[Any], is_text: bool, rows: int) -> str | None:
    """Return what seems wrong with a factor, to follow the words "column 'name'"."""
    if levels == [None]:
        return "has no values; drop it"
    if is_text and main_kind(levels) == "text":
        words = [str(level) for level in levels if level is not None]
        sample = words[:: 1 + len(words) // _SAMPLED_LEVELS]
        numeric = [word for word in sample if _WRITTEN_NUMBER.fullmatch(word)]
        if len(numeric) > _MOSTLY * len(sample):
            odd = next((word for word in reversed(words) if as_number(word) is None), numeric[0])
            return (
                f"holds text that looks like numbers. It has the value {odd!r}, and is fitted as "
                f"a factor of {len(levels):,} levels; convert it, or list it in categorical"
            )
        known = set(words)
        for word in words:
            if (bare := word.strip()) != word and bare in known:
                return (
                    f"has the levels {bare!r} and {word!r}, which differ only in spaces; strip "
                    "them, or list it in categorical"
                )
    if rows > FEW_ROWS and len(levels) > _NEARLY_EVERY_ROW * rows:
        return (
            f"has {len(levels):,} levels in {rows:,} rows, so it can tell nothing of new rows; "
            "drop it if it is an identifier, or convert it if it holds numbers or dates"
        )
    return None


def warn_of_mistakes(plan: Plan, encoding: Encoding, rows: int) -> None:
    """Warn of each factor that is probably not meant to be one, and of a column with no name."""
    for name in encoding.columns:
        if re.fullmatch(r"\s*|Unnamed: \d+", str(name)):
            message = "has no name of its own; drop it if it numbers the rows, or else rename it"
            warn(f"column {name!r} of X {message}", UserWarning)
    for name, factor in encoding.factors.items():
        if suspicion := _suspicion(factor.levels, name in plan.text, rows):
            warn(f"column {name!r} of X {suspicion}", UserWarning)


def encoded(native: Any, categorical: Any, interactions: Any) -> tuple[Encoding | None, Any]:
    """Return a training table's encoding and matrix; or None and the table, if it is numbers."""
    table = Table(native)
    plan = plan_for(table, categorical, interactions)
    if plan is None or reads_as_numbers(plan, {n: table.levels(n).values for n in plan.text}):
        return None, native
    encoding, places = Encoding.of(table, plan.factors, plan.interactions)
    X = encoding.matrix(table, places)
    warn_of_mistakes(plan, encoding, len(table))
    return encoding, X
