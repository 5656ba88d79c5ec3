"""One fold of a search: fits on its training rows, and their scores on its test rows."""

from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.warnings import held_back
from .evidence import Score
from .grid import Grid
from .held_out import HeldOutScore, Parts
from .samples import Fit
from .settings import Candidate, Settings, needs_refit
from .sources import Source
from .walks import Walk


class Report(NamedTuple):
    """What a fold has found. It holds its warnings, since it may have run in another process."""

    parts: Parts
    scores: dict[Candidate, Score]
    alphas: dict[int, np.ndarray]  # for each rung
    unconverged: int
    warnings: list[tuple[str, type[Warning]]]


class Fold:
    """The fold of this `number`. It keeps its solutions, so later requests start from near ones.

    `priority` is as in `homotopy.follow`. It may come from other folds, and changes only speed.
    """

    def __init__(
        self, settings: Settings, source: Source, number: int, priority: np.ndarray
    ) -> None:
        self._settings = settings
        with held_back() as self._warnings:
            self._sample, self._held_out = source.fold(number)
        if settings.scorers is not None:
            self._held_out = HeldOutScore(settings.scorers[number], self._held_out.parts.total)
        settings = settings.for_share(self._sample.total / source.whole.total)
        self._grid = Grid(settings, self._sample, priority)
        self._walks: dict[int, Walk] = {}

    def _open(self, rung: int, last: int) -> None:
        """Begin a walk, of which the places up to `last` are wanted now."""
        walk = self._grid.walk(rung)
        if last:  # A request for the first place alone begins a descent of unknown length.
            walk.expect(last)
        if self._walks:
            walk.learn_from(self._walks[min(self._walks, key=lambda other: abs(other - rung))])
        self._walks[rung] = walk

    def _size(self, w: np.ndarray) -> int:
        """Return the number of nonzeros. The classes of a multinomial pay for a column once."""
        return int(np.count_nonzero(w.any(axis=0) if self._sample.has_classes else w))

    def _scores(self, first: Fit, second: Fit, shares: list[float], w: np.ndarray) -> list[Score]:
        scaled = first.scaled(self._sample.scale)
        other = scaled if second is first else second.scaled(self._sample.scale)
        size = self._size(w)
        found = self._held_out.errors(scaled, other, shares)
        return [Score(error, size, losses) for error, losses in found]

    def _score_point(self, walk: Walk, candidates: list[Candidate]) -> dict[Candidate, Score]:
        """Score candidates that share the point at which the walk stands."""
        found: dict[Candidate, Score] = {}
        if blends := [each for each in candidates if not isinstance(each.refit, str)]:
            shrunk = walk.dense() if self._sample.how.options["C"] is not None else walk.sparse()
            wanted = any(needs_refit(each.refit) for each in blends)
            refit = (walk.refit() if wanted else None) or shrunk
            shares = [float(each.refit) for each in blends]
            found |= dict(zip(blends, self._scores(shrunk, refit, shares, walk.w), strict=True))
        for each in candidates:
            if each.refit == "dense":
                fit = walk.dense()
                (found[each],) = self._scores(fit, fit, [0], walk.w)
            elif each.refit == "subset":
                fit = self._sample.subset(self._settings.R, walk.x, roughly=True)
                (found[each],) = self._scores(fit, fit, [0], fit.coefficients)
        return found

    def score(self, candidates: list[Candidate]) -> Report:
        """Score these candidates, in the order of falling alpha for each kappa."""
        scores: dict[Candidate, Score] = {}
        unconverged, point = 0, attrgetter("point")
        with held_back() as warnings:
            for (rung, place), sharing in groupby(sorted(candidates, key=point), point):
                if rung not in self._walks:
                    self._open(rung, max(each.place for each in candidates if each.rung == rung))
                unconverged += not self._walks[rung].go_to(place)
                scores |= self._score_point(self._walks[rung], list(sharing))
        warnings, self._warnings = self._warnings + warnings, []
        alphas = {rung: walk.alphas for rung, walk in self._walks.items()}
        return Report(self._held_out.parts, scores, alphas, unconverged, warnings)


def score_afresh(candidates: list[Candidate], *arguments: Any) -> Report:
    """Score candidates on a new `Fold` with these arguments, whose rows are freed on return."""
    return Fold(*arguments).score(candidates)
