"""One fold of a search: paths on its training rows, scored on the rest."""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._solve import homotopy, path, refit
from .._solve.monitor import Monitor
from .._solve.task import Outcome, Task
from . import subsets
from .grid import Grid, Settings
from .samples import HeldOut, Sample

# The rows of a path's table. SHRUNK is the error of w, or of x where that is what predicts.
REFITTED, SHRUNK, SUBSET, NONZEROS, SUBSET_SIZE, CONVERGED = range(6)
_FIRST_NONZEROS = 120  # to which an exact path is followed at first; it is doubled as needed


class Plan(NamedTuple):
    """What to do for one kappa.

    Attributes
    ----------
    points : ndarray
        The places of the alphas to visit, in order.
    at_least, patience, rise
        After so many of them the path may stop, once `patience` in a row are above its best error
        by the share `rise`.
    subset_at, subset_up_to
        The place from which a subset search starts, or else the last before it that the path
        reaches. There is none if the best refit has more nonzeros.
    """

    points: np.ndarray
    refit: bool
    at_least: int = 0
    patience: int = 4
    rise: float = 0.02
    subset_at: int | None = None
    subset_up_to: float = np.inf

    def has_turned(self, errors: np.ndarray, counts: np.ndarray) -> bool:
        """Whether errors along the points so far have clearly passed their best."""
        best = int(errors.argmin())
        if len(errors) <= max(best + self.patience, self.at_least):
            return False
        clearly = errors[best] + max(self.rise * errors[best], 1e-12 * errors[0])
        return bool(
            errors[-self.patience :].min() > clearly and counts[-1] > 1.5 * counts[best] + 5
        )

    def may_stop(self, table: np.ndarray, done: int) -> bool:
        seen = table[:, self.points[:done]]
        return self.has_turned(np.fmin(seen[REFITTED], seen[SHRUNK]), seen[NONZEROS])


class Fold:
    """`likely` scores the columns for `homotopy.follow`. Other folds may have seen to it: it only
    tells where to look first, and never changes a path."""

    def __init__(
        self, settings: Settings, sample: Sample, held_out: HeldOut, likely: np.ndarray
    ) -> None:
        self._settings, self._sample, self._held_out = settings, sample, held_out
        self._grid, self._likely = Grid(settings, sample), likely
        self._by_x = "dense" in settings.kinds or sample.how.options["C"] is not None

    def _error(self, coefficients: np.ndarray) -> float:
        return float(self._held_out.errors(self._sample, coefficients).mean())

    def _exactly(
        self, form: homotopy.Form, row: int, plan: Plan, table: np.ndarray
    ) -> np.ndarray | None:
        """Fill the table by the homotopy, and return the x for the subset; None if it fails."""
        sample, kappa = self._sample, self._grid.kappas[row] * self._sample.total
        pull = homotopy.null_pull(form, kappa)
        lams = self._grid.from_pull(pull)[plan.points] * sample.total
        if not lams[-1] > 0:
            return None
        np.maximum(self._likely, abs(pull) / (2 * abs(pull).max() or 1.0), out=self._likely)
        most, checked = _FIRST_NONZEROS, 0
        while (points := homotopy.follow(form, kappa, lams, most, self._likely)) is not None:
            done = plan.points[: len(points.w)]
            if self._by_x:
                table[SHRUNK, done] = self._held_out.errors(sample, points.x(kappa))
            else:
                table[SHRUNK, done] = self._held_out.errors(sample, points.w, points.columns)
            if plan.refit:
                fits = homotopy.refits(form, points)
                table[REFITTED, done] = self._held_out.errors(sample, fits, points.columns)
            table[NONZEROS, done], table[CONVERGED, done] = np.count_nonzero(points.w, axis=1), 1
            counts = range(checked + 1, done.size + 1)
            end = next((n for n in counts if n == lams.size or plan.may_stop(table, n)), None)
            if end is not None:
                table[:, plan.points[end:]] = np.nan
                return points.x(kappa)[:end][done[:end] <= (plan.subset_at or 0)][-1:]
            if most >= pull.size:
                break
            most, checked = 2 * most, done.size
        table[:] = np.nan
        return None

    def _refitted(self, task: Task, outcome: Outcome) -> np.ndarray:
        with suppress(_checks.Undefined):
            return refit.refit(task, self._settings.R, outcome.x, outcome.w)
        return outcome.x if self._by_x else outcome.w

    def _by_steps(self, row: int, plan: Plan, table: np.ndarray) -> np.ndarray:
        """Fill the table by the loop in x, and return the x for the subset."""
        settings, task = self._settings, self._grid.task(row)
        linear = refit.is_linear(task, settings.R) and settings.kinds != (False,)
        tol = settings.support_tol if linear else settings.tol
        alphas, first = self._grid.from_task(task, tol)
        lams = (alphas[plan.points] * self._sample.total).tolist()
        known = [first] if first is not None and plan.points[0] == 0 else []
        rest = path.follow(
            task,
            settings.R,
            lams[len(known) :],
            "auto",
            tol,
            lambda: Monitor(task.shape, settings.max_iter),
            first,
        )
        outcomes = itertools.chain(known, (outcome for outcome, _ in rest))
        refitting, support, fit, for_subset = plan.refit, None, None, task.zeros(0)
        for done, (point, outcome) in enumerate(zip(plan.points, outcomes, strict=True), 1):
            table[SHRUNK, point] = self._error(outcome.x if self._by_x else outcome.w)
            table[NONZEROS, point] = np.count_nonzero(outcome.w)
            table[CONVERGED, point] = outcome.residual <= tol
            if refitting and not linear:
                error = self._error(self._refitted(task, outcome))
            elif refitting and (support is None or ((outcome.w != 0) != support).any()):
                start = outcome.x if fit is None else np.where(fit != 0, fit, outcome.x)
                fit = refit.warm_fit(task, (support := outcome.w != 0), start, tol / 10)
                error = self._error(fit)
            if refitting:
                table[REFITTED, point], seen = error, table[:, plan.points[:done]]
                refitting = not plan.has_turned(seen[REFITTED], seen[NONZEROS])
            for_subset = outcome.x if point <= (plan.subset_at or 0) else for_subset
            if plan.may_stop(table, done):
                break
        return for_subset

    def _score_subset(self, start: np.ndarray, plan: Plan, table: np.ndarray) -> None:
        if plan.refit and table[NONZEROS, np.nanargmin(table[REFITTED])] > plan.subset_up_to:
            return
        found = subsets.from_solution(
            self._sample.system, self._sample.observations, self._settings.R, start
        )
        table[SUBSET, plan.subset_at] = self._error(found)
        table[SUBSET_SIZE, plan.subset_at] = np.count_nonzero(found)

    def path(self, row: int, plan: Plan) -> np.ndarray:
        """The table for one kappa, with a column for each alpha, and NaN where none was found."""
        table, form = np.full((CONVERGED + 1, self._settings.shape[1]), np.nan), self._grid.form
        start = None if form is None else self._exactly(form, row, plan, table)
        if start is None:
            start = self._by_steps(row, plan, table)
        if plan.subset_at is not None:
            self._score_subset(start, plan, table)
        return table
