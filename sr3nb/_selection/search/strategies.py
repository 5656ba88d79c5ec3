"""Which points of the grid a search visits, and on which folds."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._runtime.warnings import warn
from .cross_validation import COARSE, SUBSET_UP_TO, Search
from .plans import REFITTED, SHRUNK, DeviancePlan, Plan, level
from .rules import TABLE_ROW, DevianceJudge

_PLENTY = 2000  # held-out rows, from which one fold ranks the models about as all of them would
_SINGLE_FOLDS = 3  # that run one by one, so that a kind that has lost is dropped soon
_NEARLY_ALL = 0.85  # of the columns


class SquaresSearch(Search):
    def _cut_short(self) -> dict[int, Plan]:
        """The paths to lengthen. A fold stops by its own errors, maybe too soon for the mean."""
        rows = [TABLE_ROW[kind] for kind in self._kinds if kind != "subset"]
        means, plans = np.fmin.reduce(self._scores[rows] @ self._sizes), {}
        least = float(np.nanmin(means))
        unit = level(least, float(np.nanmax(means[:, 0])), self._is_score)
        for row, mean in enumerate(means):
            reached = int(np.isfinite(mean).sum())
            promising = reached and np.nanmin(mean) <= least + 0.1 * unit
            if promising and reached < mean.size and np.nanargmin(mean) >= reached - 2:
                plans[row] = self._plan(self._points, True in self._kinds, at_least=reached + 8)
        return plans

    def _on_every_fold(self) -> None:
        """Each path until it has passed its best. The other kappas have only to rival a subset."""
        plan, rows = self._plan(self._points, True in self._kinds), range(self._settings.shape[0])
        if "subset" in self._kinds and self._settings.is_own_grid:
            first = self._settings.subset_point[0]
            self._to_their_ends(self._with_subset({first: plan}, SUBSET_UP_TO))
            if not self._judge(self._folds).subset_leads():
                self._to_their_ends({row: plan for row in rows if row != first})
        else:
            self._to_their_ends(self._with_subset(dict.fromkeys(rows, plan), SUBSET_UP_TO))

    def _to_their_ends(self, plans: dict[int, Plan]) -> None:
        while plans:
            self._visit(plans, self._folds)
            plans = self._cut_short()

    def _explore(self) -> None:
        plenty = self._counts[0] >= _PLENTY
        may_skip = self._settings.is_own_grid and self._points.size > 2 * COARSE
        if may_skip and (plenty or "dense" in self._kinds):
            self._from_coarse_to_fine([0] if plenty else self._folds)
        else:
            self._on_every_fold()


class DevianceSearch(Search):
    """The path at the largest kappa comes first, since it has the best w.

    The refit and the subset are dropped once w has beaten them beyond doubt. Smaller kappas are
    tried where a refit is chosen, and there is no subset to give a truer support.
    """

    _plan_type, _judge_type = DeviancePlan, DevianceJudge

    def _whole_path(self, **options: Any) -> Plan:
        sparing = self._settings.is_own_grid and False in self._kinds and self._points.size >= 20
        return self._plan(self._points, True in self._kinds, refit_every=1 + sparing, **options)

    def _cut_off_at(self, kind: int, row: int) -> int | None:
        """The first place that some fold has not reached, if the mean is best just before."""
        means = self._scores[[REFITTED, SHRUNK]] @ self._sizes
        own, least = self._scores[kind, row] @ self._sizes, float(np.nanmin(means))
        margin = 0.02 * level(least, float(np.nanmax(means[..., 0])), self._is_score)
        last = int(np.flatnonzero(np.isfinite(own))[-1])
        following = last + (self._whole_path().refit_every if kind == REFITTED else 1)
        promising = np.nanargmin(own) == last and own[last] <= least + margin
        return following if promising and following < own.size else None

    def _lengthen(self, row: int) -> None:
        """A fold stops by its own errors, maybe too soon for the mean. Those that did, go on."""
        for kind in [TABLE_ROW[kind] for kind in self._kinds if kind != "subset"]:
            while place := self._cut_off_at(kind, row):
                plan = replace(self._whole_path(at_least=place + 4), refit=kind == REFITTED)
                short = np.flatnonzero(np.isnan(self._scores[kind, row, place]))
                self._visit({row: plan}, short.tolist())

    def _warn_of_a_shallow_grid(self) -> None:
        best = self._judge(self._folds).pick(self._kinds[:1] if len(self._kinds) == 1 else (False,))
        errors = self._scores[TABLE_ROW[best.kind], best.row] @ self._sizes
        if best.least == errors.size - 1 > 3 and errors[-4] > 1.02 * errors[-1] > 0.05 * errors[0]:
            warn("the deviance still falls at the last alpha; lower eps", UserWarning)

    def _on_every_fold(self, rows: list[int], subset: bool) -> None:
        plans = dict.fromkeys(rows, self._whole_path())
        self._visit(self._with_subset(plans, SUBSET_UP_TO) if subset else plans, self._folds)
        for row in rows:
            self._lengthen(row)

    def _race(self, row: int) -> None:
        seen, count = 0, len(self._folds)
        # Where the best refit has nearly all the columns, a subset has little to leave out.
        most = min(SUBSET_UP_TO, _NEARLY_ALL * self._likely.size)
        while seen < count:
            folds = range(
                seen, seen + 1 if seen < _SINGLE_FOLDS and len(self._kinds) > 1 else count
            )
            best = self._judge(range(seen)).pick((False,)).least if seen else 0
            self._visit(self._with_subset({row: self._whole_path(at_least=best + 2)}, most), folds)
            seen = folds.stop
            if seen < count and not self._is_score:
                judge, rows = self._judge(range(seen)), self._counts.sum()
                self._kinds = tuple(kind for kind in self._kinds if not judge.has_lost(kind, rows))
        self._lengthen(row)

    def _explore(self) -> None:
        settings = self._settings
        *others, largest = range(settings.shape[0])
        if "dense" in self._kinds and settings.is_own_grid and self._points.size > 2 * COARSE:
            self._from_coarse_to_fine([0] if self._counts[0] >= _PLENTY else self._folds)
        elif not settings.is_own_grid or len(self._kinds) == 1:
            self._on_every_fold([*others, largest], subset=True)
        else:
            self._race(largest)
            refits = self._judge(self._folds).pick(self._kinds).kind is True
            if refits and "subset" not in settings.kinds:
                self._on_every_fold(others, subset=False)
        if settings.is_own_grid and not self._is_score:
            self._warn_of_a_shallow_grid()
