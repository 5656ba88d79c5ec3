"""Tell from its distinct values whether a column of objects is a factor, numbers or dates.

Digits alone are codes, other plain decimals are numbers, and ISO 8601 is dates. Other spellings are
ambiguous: "1,234" and "01/02/2024" each have two readings. So they are recognised only in order to
be refused.
"""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import labels

_NANOSECONDS_PER_DAY = 86_400 * 10**9

_DECIMAL = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_ISO_8601 = re.compile(r"\d{4}-\d\d(?P<day>-\d\d([T ].+)?)?|(?P<clock>\d\d:\d\d(:\d\d(\.\d+)?)?)")
_MONTH = "(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*"
_WRITTEN_DATE = re.compile(
    r"(\d{4}[./-]\d\d?[./-]\d\d?|\d\d?[./-]\d\d?[./-](\d\d|\d{4})"
    rf"|\d\d?[ ./-]*{_MONTH}[ .,/-]*(\d\d|\d{{4}})|{_MONTH}[ .]+\d\d?,? \d{{4}})([T ].*)?",
    re.IGNORECASE,
)
# A number with separators, and perhaps a currency before it and a unit after it.
_WRITTEN_NUMBER = re.compile(
    r"[(+\-\u2212]?(?P<currency>[A-Z]{0,2}[$€£¥]|[A-Z]{3}\s)?\s?[+\-\u2212]?"
    r"(?P<number>(\d{1,3}([\s.,'\u2019]\d{2,3})+|\d+)([.,]\d+)?([eE][+-]?\d+)?|\d+(:\d\d)+)"
    r"\s?(?P<unit>[^\d\s()+]*)\)?"
)
_NEVER_IN_A_CODE = re.compile(r"\d[.,]\d|[%$€£¥]")
_LETTER_AND_DIGIT = re.compile(r"[^\W\d]\d")  # A code may begin so, and a quantity never does.

_SAMPLED_LEVELS = 1000  # So many levels show how a column is spelled.
_FEW_LEVELS = 10  # So few whole numbers, such as "36 months" and "60 months", make a good factor.
_NEARLY_ALL = 0.9  # Of the values that have digits, this share must be in at most two units.


def as_number(value: Any) -> float | None:
    """Return a number or its text as a float, NaN for a missing value, or else None."""
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError):
        return None


def as_days(value: Any, kind: str) -> float | None:
    """Return one of the "dates" or "durations", or its text in ISO 8601, as days.

    Return NaN for a missing value, and None for anything else.
    """
    if value is None:
        return np.nan
    if isinstance(value, str) and (form := _ISO_8601.fullmatch(value)):
        try:
            if form["clock"]:
                value = datetime.time.fromisoformat(value)
            else:
                value = datetime.datetime.fromisoformat(value if form["day"] else f"{value}-01")
        except ValueError:
            return None
    is_of_kind = labels.kind_of(type(value)) == kind
    return labels.nanoseconds(value) / _NANOSECONDS_PER_DAY if is_of_kind else None


def _are_measurements(words: list[str]) -> bool:
    """Tell whether most of some distinct words are quantities, and not codes that have digits."""
    numbers = [found for found in map(_WRITTEN_NUMBER.fullmatch, words) if found]
    if 2 * len(numbers) <= len(words):
        return False
    units = Counter((found["currency"], found["unit"].lower()) for found in numbers)
    with_digits = sum(any(map(str.isdigit, word)) for word in words)
    are_alike = sum(count for _, count in units.most_common(2)) >= _NEARLY_ALL * with_digits
    are_many = len(numbers) > _FEW_LEVELS
    if any(_NEVER_IN_A_CODE.search(found[0]) for found in numbers):
        return are_many or are_alike
    return are_many and are_alike and not any(map(_LETTER_AND_DIGIT.match, words))


def _is_season(value: Any) -> bool:
    """Tell whether a value is two years in a row, as "2008-09" is. It could pass for a month."""
    years = re.fullmatch(r"\d\d(\d\d)-(\d\d)", str(value))
    return bool(years and (int(years[1]) + 1) % 100 == int(years[2]))


def kind_of_column(name: Any, levels: Sequence[Any]) -> str:
    """Return "factor", "numbers", "dates" or "durations" for these tidy levels, or refuse them."""
    values = [level for level in levels if level is not None]
    if all(isinstance(value, str) and value.isdigit() for value in values):
        return "factor"
    if all(map(_is_season, values)):
        return "factor"
    if all(labels.kind_of(type(v)) == "numbers" or _DECIMAL.fullmatch(str(v)) for v in values):
        return "numbers"
    for kind in "dates", "durations":
        if all(as_days(value, kind) is not None for value in values):
            return kind

    words = [str(value) for value in values[:: 1 + len(values) // _SAMPLED_LEVELS]]
    if 2 * sum(bool(_WRITTEN_DATE.fullmatch(word)) for word in words) > len(words):
        held, odd = "dates", [value for value in values if as_days(value, "dates") is None]
    elif _are_measurements(words):
        held, odd = "numbers", [value for value in values if not _DECIMAL.fullmatch(str(value))]
    else:
        return "factor"
    raise ValueError(
        f"X has text in column {name!r} that looks like {held}, but has the value {odd[0]!r}; "
        f"convert the column to {held}, or list it in categorical"
    )
