"""A race among candidates (Maron and Moore, 1994): drop the losers, and add folds until one leads.

Every candidate that is still in the race has been scored on all the folds in use, so any two can be
compared row by row. With many rows one fold settles the choice, and with few all are used.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from ..._runtime.warnings import warn
from . import rule
from .evidence import Evidence, Table
from .folds import Fold, Report, score_afresh
from .settings import Candidate, Settings
from .sources import Source

# Calls a function with each tuple of arguments, perhaps at once, and gives the results in order.
Runner = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]
Filter = Callable[[Candidate], bool]

_BEYOND_DOUBT = 3  # In standard errors: a candidate that is so far behind has lost.
# With few rows no gap is significant, so a path also ends at this share above the least error.
_CLEAR_RISE = 0.1
# A gain in error is worth having if it exceeds half of `rule.CAP`, or this share of the error.
_WORTH_HAVING = 0.01
_PROMISING = 0.125  # Of `rule.CAP`. A few more steps of this size could add up to such a gain.
_SURE = 2  # In standard errors: how sure it must be that no rival leads by a gain worth having.
# The standard errors of the gaps are trusted once the least error itself is known to this share,
# which takes about 800 rows of Gaussian noise.
_KNOWN_LEVEL = 0.05


def worth_having(table: Table, share_of_cap: float = 0.5) -> float:
    """Return the least gain in error that a search spends more work on."""
    return min(share_of_cap * rule.CAP * table.unit, _WORTH_HAVING * table.level) + table.rounding


def contenders(table: Table, name: str) -> list[Candidate]:
    """Return the leader, the rule's choice, and those that could yet take the place of either."""
    gaps = table.errors - table.errors[table.best]
    least_gaps = gaps - _BEYOND_DOUBT * table.gap_se(table.best)
    contends = least_gaps < -worth_having(table)
    if name != "min":
        allowance = rule.CAP * table.unit if name == "capped" else np.inf
        contends |= (least_gaps <= allowance) & (table.sizes <= table.sizes[table.best])
    contends[[table.best, table.choice(name)]] = True
    return [table.candidates[index] for index in np.flatnonzero(contends)]


def shortfall(table: Table, name: str) -> float:
    """Return the factor by which the test rows must grow to settle the rule's choice."""
    chosen = table.choice(name)
    # What the rule gives up for a sparser model is no loss that more rows would undo.
    margins = np.maximum(table.errors - table.errors[chosen], 0) + worth_having(table)
    doubts = np.append(_SURE * table.gap_se(chosen), table.least_error_se)
    with np.errstate(all="ignore"):
        ratios = doubts / np.append(margins, _KNOWN_LEVEL * table.level)
        # A standard error is proportional to 1 / sqrt(rows).
        return float(np.nan_to_num(ratios.max() ** 2, nan=np.inf))


class Race:
    """The candidates of one search that are still `alive`, and the `evidence` on all of them.

    `priority` ranks the columns for the working set of `homotopy.follow`. The folds update it in
    place for each other, and it changes only their speed.
    """

    def __init__(self, settings: Settings, source: Source, run: Runner) -> None:
        self._settings, self._source, self._run = settings, source, run
        self.priority = np.zeros(source.whole.scale.size)
        self.evidence = Evidence(source.whole.observations, is_score=settings.scorers is not None)
        self.alive: list[Candidate] = []
        self.alphas: dict[int, np.ndarray] = {}  # Each rung's, on the first fold.
        self._unconverged = 0
        # The first fold is kept for as long as it is the only one, so that it can be asked about
        # one point at a time. Later, each request sets its folds up afresh, to save memory.
        self._scout: Fold | None = Fold(settings, source, 0, self.priority)

    @property
    def folds(self) -> int:
        """The number of folds in use."""
        return max(len(self.evidence.parts), 1)

    def _score(self, candidates: list[Candidate], folds: range) -> Iterator[int]:
        """Score the candidates on these folds, and yield each fold's number when it is done."""
        reports: Iterable[Report]
        if self._scout is not None:
            reports = [self._scout.score(candidates)]
        else:
            shared = candidates, self._settings, self._source
            reports = self._run(score_afresh, [(*shared, each, self.priority) for each in folds])
        for number, report in zip(folds, reports, strict=True):
            self.evidence.add(number, report.parts, report.scores)
            self.alphas = report.alphas | self.alphas
            self._unconverged += report.unconverged
            for warning in report.warnings:
                warn(*warning)
            yield number

    def enter(self, candidates: list[Candidate]) -> None:
        """Score new candidates on the folds in use."""
        list(self._score(candidates, range(self.folds)))
        self.alive += candidates

    def add_folds(self, count: int, keeps: Filter) -> Iterator[int]:
        """Keep some candidates, and score them up to so many folds. Yield each fold's number."""
        self.alive = list(filter(keeps, self.alive))
        self._scout = None
        return self._score(self.alive, range(self.folds, count))

    def finish(self) -> None:
        """Free the first fold's rows, and warn of any solves that did not converge."""
        self._scout = None
        if self._unconverged:
            warn(
                f"the search did not converge in {self._unconverged} of its fits; "
                "raise max_iter or search_tol, or scale the columns alike"
            )

    def table(self, keeps: Filter = lambda _: True) -> Table:
        return self.evidence.table(sorted(filter(keeps, self.alive), key=attrgetter("point")))

    def leader(self, keeps: Filter = lambda _: True) -> Candidate:
        """Return the candidate of least error, among those that the filter keeps."""
        return min(filter(keeps, self.alive), key=self.evidence.error)

    def _gap(self, candidate: Candidate, other: Candidate) -> tuple[float, float, Table]:
        """Return how far a candidate is behind another, the standard error, and their table."""
        pair = self.evidence.table([candidate, other])
        return pair.errors[0] - pair.errors[1] - pair.rounding, pair.gap_se(1)[0], pair

    def has_lost(self, candidate: Candidate, other: Candidate) -> bool:
        """Return whether a candidate is behind another beyond doubt."""
        gap, doubt, _ = self._gap(candidate, other)
        return gap > _BEYOND_DOUBT * doubt

    def is_clearly_behind(self, candidate: Candidate, other: Candidate) -> bool:
        """Return whether a candidate has lost to another, or is behind by much of the error."""
        gap, doubt, pair = self._gap(candidate, other)
        return gap > min(_BEYOND_DOUBT * doubt, _CLEAR_RISE * pair.level)

    def is_behind(self, candidate: Candidate, other: Candidate) -> bool:
        """Return whether a candidate is behind by enough to look further in that direction."""
        gap, _, pair = self._gap(candidate, other)
        return gap > worth_having(pair, _PROMISING)

    def folds_needed(self, name: str) -> int:
        """Return how many folds should settle the choice by the rule of this name."""
        most = self._source.folds
        if self._settings.every_fold or self.folds == most:
            return most
        return math.ceil(min(self.folds * max(shortfall(self.table(), name), 1), most))
