"""Labels: the values that name classes, groups, strata and the levels of a factor.

Two labels are one if they have the same `key`: text that differs only in surrounding spaces or in
Unicode form, or one number or time in two types. A new value that matches no label in this way
takes the only one that differs from it in case or type, if there is such a one.

Python loops run over the distinct values alone.
"""

import datetime
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from .._runtime.warnings import listed, warn
from . import checks, containers, dask_frames

Array = np.ndarray
_DATES = datetime.date | np.datetime64
_DURATIONS = (
    datetime.time | datetime.timedelta | np.timedelta64
)  # A clock tells one since midnight.
# A whole number or a day, with the zeros that a round trip through a file may add or drop.
_PADDED = re.compile(r"0*(?P<whole>\d+)(\.0*)?|(?P<day>\d{4}-\d\d-\d\d)[t ]00:00:00")
_EPOCH = datetime.datetime(1970, 1, 1)


class Levels(NamedTuple):
    """Some distinct `values`, and each row's index among them."""

    values: list[Any]
    codes: Array


def kind_of(of: type) -> str:
    """Return whether the values of a type are "numbers", "dates", "durations" or "text"."""
    if issubclass(of, _DATES | _DURATIONS):
        return "dates" if issubclass(of, _DATES) else "durations"
    return "numbers" if issubclass(of, numbers.Number | np.bool_) else "text"


def kinds_of(values: Iterable[Any]) -> set[str]:
    """Return the kinds of the values. None has no kind."""
    return set(map(kind_of, set(map(type, values)) - {type(None)}))


def nanoseconds(time: Any) -> int:
    """Return the time since 1970 in UTC, the time since midnight, or the length of a duration."""
    if isinstance(time, np.datetime64 | np.timedelta64):
        # Nanoseconds overflow after three centuries, so microseconds carry the bulk.
        coarse = time.astype(f"{time.dtype.kind}8[us]")
        return 1000 * int(coarse.astype(np.int64)) + int((time - coarse) / np.timedelta64(1, "ns"))
    if isinstance(time, datetime.time):
        time = datetime.datetime.combine(_EPOCH, time)
    if isinstance(time, datetime.datetime):
        time = time - _EPOCH.replace(tzinfo=time.tzinfo and datetime.UTC)
    elif isinstance(time, datetime.date):
        time = time - _EPOCH.date()
    finer = getattr(time, "nanoseconds", 0)  # pandas' durations have them.
    return 1000 * ((time.days * 86_400 + time.seconds) * 10**6 + time.microseconds) + finer


def tidied(label: Any) -> Any:
    """Return a label in its plainest form, which for a missing or blank one is None."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label).strip() or None
    try:
        if label is None or label != label:
            return None
    except TypeError:  # pandas' NA has no truth value.
        return None
    if isinstance(label, Decimal) and Decimal(repr(float(label))) == label:
        return float(label)
    if isinstance(label, np.datetime64 | np.timedelta64):
        # It becomes one of Python's own types, unless that would lose nanoseconds.
        plain = label if label.dtype == "M8[D]" else label.astype(f"{label.dtype.kind}8[us]")
        if plain == label:
            return plain.item()
    return label


def key(label: Any) -> Any:
    """Return what decides whether two labels are one. Keys of one kind sort as their labels do."""
    label = tidied(label)
    return ("time", nanoseconds(label)) if isinstance(label, _DATES | _DURATIONS) else label


def as_text(label: Any) -> str:
    """Return a label as it is shown. A float has no more digits than it was probably typed with."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if isinstance(label, float) and float(np.float32(label)) == label:
        # A decimal of up to six digits survives single precision.
        short = f"{label:.6g}"
        return short if np.float32(short) == np.float32(label) else str(label)
    return str(label)


def _likeness(label: Any) -> Any:
    """Return what labels share if they differ only in case, width, type or single precision."""
    label = tidied(label)
    if isinstance(label, float) and not label.is_integer():
        label = float(np.float32(label))
    if label is None:
        return None
    text = unicodedata.normalize("NFKC", as_text(label)).casefold()
    plain = _PADDED.fullmatch(text)
    return (plain["whole"] or plain["day"]) if plain else text


class Index:
    """Finds values among some known labels."""

    def __init__(self, known: Sequence[Any]) -> None:
        self._known = known
        self._exact = dict(zip(known, itertools.count()))
        self._by_form: dict[Any, dict[Any, int]] = {}

    def _places_by(self, form: Callable[[Any], Any]) -> dict[Any, int]:
        """Return the labels' indices by their `form`. A form that several share counts as new."""
        if form not in self._by_form:
            found: dict[Any, int] = {}
            for place, each in enumerate(map(form, self._known)):
                found[each] = len(self._known) if each in found else place
            self._by_form[form] = found
        return self._by_form[form]

    def places(self, values: Sequence[Any]) -> Array:
        """Return each value's index among the labels. A new value gets `len(known)`.

        A value matches itself, or else a label with its key, or else the only label like it.
        """
        new = len(self._known)
        found = np.fromiter(map(self._exact.get, values, itertools.repeat(new)), np.int64)
        for form in key, _likeness:
            if unmatched := np.flatnonzero(found == new).tolist():
                places = self._places_by(form)
                found[unmatched] = [places.get(form(values[index]), new) for index in unmatched]
        return found


def warn_of_lookalikes(owner: str, labels: Sequence[Any]) -> None:
    """Warn if labels differ only in case or type. Case can carry meaning, so they stay apart."""
    if "text" not in kinds_of(labels):
        return
    seen: dict[Any, Any] = {}
    for label in labels:
        if (other := seen.setdefault(_likeness(label), label)) is not label:
            message = f"{owner} has both {other!r} and {label!r}, which are kept apart"
            warn(f"{message}; if they mean the same, spell them alike", UserWarning)
            return


def as_array(name: str, given: Any) -> Array:
    """Return an argument that has a value for each row as an array, with no null lost."""
    given = dask_frames.gathered(name, given, quietly=True)
    checks.unmasked(name, given)
    if containers.is_instance(given, "pyarrow", "Array", "ChunkedArray") and given.null_count:
        given = given.to_pylist()  # NumPy would read a dictionary's null as one of its values.
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    is_all_text = isinstance(given, list | tuple) and set(map(type, given)) == {str}
    if array.dtype.kind == "U" and isinstance(given, list | tuple) and not is_all_text:
        return np.array(given, object)  # NumPy has made text of the numbers, and of NaN.
    return array


def factorized(values: Array | Sequence[Any]) -> Levels:
    """Return the levels of a vector or a list, compared exactly, in the order they appear."""
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        if (
            values.dtype.kind in "iu"
            and values.size
            and 0 <= values.min() <= values.max() < values.size
        ):
            codes = (np.cumsum(np.bincount(values.astype(np.int64)) > 0) - 1)[values]
        else:
            codes = np.unique(values, return_inverse=True)[1]
        first = np.full(codes.max(initial=-1) + 1, values.size)
        np.minimum.at(first, codes, np.arange(values.size))
        distinct, codes = values[np.sort(first)], np.argsort(np.argsort(first))[codes]
        return Levels(list(distinct) if values.dtype.kind in "mM" else distinct.tolist(), codes)
    values = list(values)  # Each NaN then stays one object, by which a dictionary finds it.
    index = {value: code for code, value in enumerate(dict.fromkeys(values))}
    return Levels(list(index), np.fromiter(map(index.__getitem__, values), np.int64, len(values)))


def are_missing(values: Array) -> Array:
    """Return the mask of an array's entries that are NaN, None, null or blank."""
    if values.dtype.kind not in "OU":
        return values != values
    distinct, codes = factorized(values.ravel())
    return np.array([tidied(each) is None for each in distinct], bool)[codes].reshape(values.shape)


def refuse_missing(name: str, is_missing: Array, noun: str = "label") -> None:
    if is_missing.any():
        where = listed("row", np.flatnonzero(is_missing))
        raise ValueError(
            f"{name} contains NaN or a missing {noun} in {where}; fill or drop those rows"
        )


def encoded(name: str, given: Any, rows: int) -> Levels:
    """Return the levels of an argument that has a label for each of so many rows.

    Each level has its tidy spelling if that occurs, and otherwise the first that does.
    """
    if isinstance(given, str):
        raise ValueError(f"{name} must have one label for each row; pass the column {given!r}")
    if not isinstance(given, list | tuple):  # A list may hold tuples as labels.
        given = as_array(name, given)
        if given.ndim == 0 or given.shape[1:] not in ((), (1,)):
            raise ValueError(f"{name} must have one label for each row, got shape {given.shape}")
        given = given.ravel()
    if len(given) != rows:
        raise ValueError(f"{name} has {len(given)} labels, but X has {rows} rows")
    try:
        spellings, codes = factorized(given)
    except TypeError as error:
        raise TypeError(f"{name} must hold labels such as numbers or strings: {error}") from None
    if isinstance(given, np.ndarray) and given.dtype.kind in "biu":  # These have one spelling.
        return Levels(spellings, codes)
    keys, merged = factorized([key(each) for each in spellings])
    codes = merged[codes]
    if None in keys:
        refuse_missing(name, codes == keys.index(None))
    shown: dict[int, Any] = {}
    for code, spelling in zip(merged.tolist(), spellings, strict=True):
        if not isinstance(spelling, str):
            shown.setdefault(code, tidied(spelling))
        elif code not in shown or spelling == keys[code]:
            shown[code] = spelling
    return Levels(list(shown.values()), codes)


def classes(name: str, given: Array) -> tuple[Array, Array]:
    """Return the sorted classes of an array of labels, and each row's index among them."""
    if given.dtype.kind in "fc":
        refuse_missing(name, np.isnan(given.ravel()))
        checks.array(name, given, real=True)
    values, codes = encoded(name, given, given.size)
    if len(kinds := kinds_of(values)) > 1:
        raise ValueError(f"{name} mixes {' and '.join(sorted(kinds))}; give labels of one type")
    if fractions := [each for each in values if isinstance(each, float) and each % 1]:
        raise ValueError(f"{name} must hold labels, but has continuous values, as {fractions[0]}")
    warn_of_lookalikes(name, values)
    has_numbers_as_objects = kinds == {"numbers"} and given.dtype.kind == "O"
    found = np.array(values, None if has_numbers_as_objects else given.dtype)
    order = np.argsort(found)
    return found[order], np.argsort(order)[codes]


def are_text(given: Array) -> bool:
    """Tell whether an array holds any text."""
    return given.dtype.kind == "U" or (given.dtype.kind == "O" and "text" in kinds_of(given.flat))
